"""Define the keys of ``omni-fm explain``. See also docs/explain.md.

That command draws a *sample* of windows from a *shard set* (a folder of windows, whose *index* has
a row for each), and shows how a model represents them. The user sets the keys with *overrides*,
such as ``windows=500`` on the command line.
"""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from omni_fm.extension.options import Choice, Options
from omni_fm.recipes.schemas.common import Seed, Selection, Several


class ExplainData(Selection):
    """The section ``data`` of an explanation."""

    split: Literal["unseen", "all"] = Field(
        "unseen",
        description="unseen leaves out the subjects that the model was fine-tuned on, if enough "
        "windows remain. all shows them too.",
    )
    corpus: str = Field(
        "dataset", description="The column of the recordings or subjects that names the corpus."
    )


class ExplainRecipe(Options):
    """The settings of ``omni-fm explain``. There is no file: they come from the overrides."""

    seed: Seed = Field(0, description="The seed of the sample, and of all other random draws.")
    task: Choice | None = Field(
        None,
        description="The task plugin that gives the windows their classes; unlabelled windows "
        "are left out. By default, the model's task, if it has one.",
    )
    data: ExplainData = Field(ExplainData(), description="Which recordings to draw from.")
    compare: Annotated[list[str], Several] = Field(
        default_factory=list,
        max_length=16,
        description="Other model folders, whose embeddings are compared with this model's by "
        "linear CKA.",
    )
    windows: int = Field(2000, ge=10, le=5000, description="The most windows in the sample.")
    examples: int = Field(
        6,
        ge=0,
        le=24,
        description="The most windows whose layer outputs are plotted: one for each class.",
    )
    rows: Annotated[list[Annotated[int, Field(ge=0)]], Several] = Field(
        [],
        max_length=24,
        description="Rows of the shard set's index, to plot instead of those examples.",
    )
    attributed: int = Field(
        50,
        ge=0,
        le=5000,
        description="The number of windows for which SHAP values of the frequency bands are "
        "computed. With n bands, each window takes 2 to the power of n forward passes.",
    )
    bands: Annotated[list[Annotated[float, Field(gt=0)]], Several] = Field(
        [4, 8, 13, 30, 80, 250],
        min_length=1,
        max_length=9,
        description="The edges between those frequency bands, in Hz.",
    )
    permutations: int = Field(
        1000,
        ge=1,
        le=100_000,
        description="The number of shuffles in the test of whether the embeddings cluster by "
        "corpus.",
    )

    @field_validator("bands")
    @classmethod
    def _sort_the_edges(cls, edges: list[float]) -> list[float]:
        return sorted(set(edges))
