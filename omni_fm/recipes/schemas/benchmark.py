"""Define the keys of a benchmark recipe. See also docs/benchmarks.md.

A benchmark runs one fine-tuning, called a *cell*, for each combination of a task, a model, an
adapter, a seed, and a value of each key under ``sweep``.

A *recipe* is a YAML file with a run's settings, and an *override* changes one of its keys. An
*adapter* is a method of fitting a model to a task, such as a linear probe.
"""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from omni_fm.extension.options import Names, Options, as_list
from omni_fm.recipes.schemas.common import NamedRecipe, Seed, Several


class BenchmarkModel(Options):
    """One model of a benchmark. It may also be written as just its folder.

    It starts from a ``folder``, or from a ``pretrain`` recipe. With neither, it is an untrained
    encoder that ``set`` names.
    """

    folder: str | None = Field(None, description="The model folder to fine-tune from.")
    pretrain: NamedRecipe | None = Field(
        None,
        description="Instead of folder, a pretraining recipe. It is run once for each seed, "
        "without anyone whom the benchmark tests on.",
    )
    set: dict[str, Any] = Field(
        default_factory=dict,
        description="Overrides for this model's fine-tunings, such as {model.name: epint}.",
    )
    adapters: Names = Field(
        default_factory=list,
        description="The adapters for this model. By default, those of the benchmark.",
    )
    tasks: Names = Field(
        default_factory=list,
        description="The names of the benchmark's tasks to run this model on. By default, all.",
    )

    @model_validator(mode="before")
    @classmethod
    def _accept_a_bare_folder(cls, value: object) -> object:
        return {"folder": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _require_one_starting_point(self) -> Self:
        if (self.folder and self.pretrain) or "pretrain" in self.set:
            raise ValueError(
                "give the model `folder` or `pretrain`, not both, and put the keys of the "
                "pretraining under `pretrain.set`"
            )
        return self


class BenchmarkRecipe(Options):
    """The settings of ``omni-fm benchmark``."""

    models: dict[str, BenchmarkModel] = Field(
        default_factory=dict,
        description="The models to compare, by the names that the results show, or a list of "
        "model folders. models.NAME=null leaves one out.",
    )
    tasks: dict[str, NamedRecipe] = Field(
        default_factory=dict,
        description="The fine-tuning recipes to run, by the names that the results show, or a "
        "list of recipes. tasks.NAME=null leaves one out.",
    )
    adapters: Names = Field(
        ["linear-probe"],
        description="The adapter plugins with which each model is fine-tuned.",
    )
    seeds: Annotated[list[Seed], Several] = Field(
        [0, 1, 2],
        description="The seeds with which each fine-tuning is repeated. They share one split, "
        "unless data.seed is swept.",
    )
    set: dict[str, Any] = Field(
        default_factory=dict,
        description="Overrides for every fine-tuning, and under pretrain, for every pretraining.",
    )
    sweep: dict[str, Any] = Field(
        default_factory=dict,
        description="The same keys as in set, each with a list of values. Every combination is "
        "run.",
    )
    metric: str | None = Field(
        None,
        description="The metric by which the models are compared. By default, each task's "
        "headline metric.",
    )

    @field_validator("models", "tasks", mode="before")
    @classmethod
    def _accept_a_list_of_names(cls, value: Any) -> Any:
        if isinstance(value, dict):
            # An override sets an entry to null to remove it.
            return {name: entry for name, entry in value.items() if entry is not None}
        names = as_list(value)
        if not all(isinstance(name, str) for name in names):
            raise ValueError("it should list names, or give each entry a name as its key")
        return {name: name for name in names}
