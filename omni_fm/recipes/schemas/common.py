"""Define the types and sections that several kinds of recipe share.

A *recipe* is a YAML file with a run's settings, and a *shipped* one comes with omni-fm or a plugin.
A *shard set* is a folder of windows that ``omni-fm shard`` wrote.
"""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from omni_fm.extension.options import Names, Options, as_list
from omni_fm.extension.recordings import Modality

Share = Annotated[float, Field(ge=0, lt=1)]  # a fraction of a whole
Seed = Annotated[int, Field(ge=0, lt=2**32)]

# Annotates a list that a user may also write as its only item, or as `a,b`.
Several = BeforeValidator(as_list)


class Selection(Options):
    """The keys under ``data`` that select which recordings of the shard sets a run may use."""

    modality: Modality | None = Field(
        None, description="Use only the recordings of this modality. By default, both."
    )
    datasets: Names = Field(
        default_factory=list,
        description="Use only these corpora, with * as a wildcard. By default, all.",
    )
    subjects: Names = Field(
        default_factory=list,
        description="Use only these subjects, written as sub-01 or dataset/sub-01, with * as a "
        "wildcard. By default, all.",
    )
    exclude_subjects: Names = Field(
        default_factory=list,
        description="Leave out these subjects, with * as a wildcard. The same people are also "
        "left out where they appear under other names.",
    )


class NamedRecipe(Options):
    """A reference from one recipe to another. It may also be written as just the name."""

    recipe: str = Field(description="The name of a shipped recipe, or the path of a YAML file.")
    set: dict[str, Any] = Field(
        default_factory=dict,
        description="Overrides of that recipe's keys, such as {train.steps: 500}.",
    )
    shards: Annotated[list[str], Several] = Field(
        default_factory=list,
        description="The shard sets for that recipe. By default, those of the command.",
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_name(cls, value: object) -> object:
        return {"recipe": value} if isinstance(value, str) else value
