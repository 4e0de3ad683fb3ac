"""Define the keys of a pretraining recipe. See also docs/recipes.md.

- A *recipe* is a YAML file with a run's settings.
- A *shard set* is a folder of windows, which are stored in *blocks* from one recording.
- The *official* split is the one that a corpus's publishers have defined.
- The *objective* is the training loss. It may ask for related windows: *groups* from one recording
  or subject, or a *partner* for each window.
"""

from typing import Annotated, Literal

from pydantic import Field

from omni_fm.extension.options import Choice, Options
from omni_fm.recipes.schemas.common import NamedRecipe, Seed, Selection, Several
from omni_fm.recipes.schemas.train import Train


class PretrainData(Selection):
    """The section ``data`` of a pretraining recipe."""

    split: Literal["train", "all"] = Field(
        "train",
        description="train leaves out everyone who has a recording in an official test split. "
        "all ignores the official splits.",
    )
    validation: float = Field(
        0.1,
        ge=0,
        lt=1,
        description="The share of the subjects that is kept back for validation; 0 is allowed. "
        "An official validation split is used instead, if there is one.",
    )
    share: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of the training windows to use, drawn in blocks of up to 64. With "
        "the same seed, a larger share includes a smaller one.",
    )
    per_subject: int | None = Field(
        None,
        ge=1,
        description="The most windows of one subject in an epoch; each epoch draws others. If "
        "the objective draws groups or partners, no subject weighs more than this many windows.",
    )
    weights: Annotated[list[Annotated[float, Field(gt=0)]], Several] = Field(
        default_factory=list,
        description="One weight for each shard set, in the order of --shards. Every batch then "
        "has that mix, and a small set repeats. By default, the sets are mixed by their size.",
    )
    exclude_tasks: Annotated[list[NamedRecipe], Several] = Field(
        default_factory=list,
        description="Fine-tuning recipes whose test subjects are left out too, so that the model "
        "can later be tested on them.",
    )


class PretrainRecipe(Options):
    """The settings of ``omni-fm pretrain``."""

    seed: Seed = Field(
        0,
        description="The seed of the initial weights, batches, masks and dropout, and of the "
        "choice of validation subjects.",
    )
    model: Choice = Field(description="The encoder plugin: its name, with its options beside it.")
    objective: Choice = Field(
        description="The self-supervised objective plugin: its name, with its options beside it."
    )
    data: PretrainData = Field(PretrainData(), description="Which windows to train on.")
    train: Train = Field(Train(), description="The settings of the training loop.")
