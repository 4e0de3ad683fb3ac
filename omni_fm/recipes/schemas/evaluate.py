"""Define the keys of ``omni-fm evaluate``, which scores a saved model. See docs/evaluation.md.

The user sets them with *overrides*, such as ``data.split=all`` on the command line. The *official*
split is the one that a corpus's publishers have defined.
"""

from typing import Literal

from pydantic import Field

from omni_fm.extension.options import Choice, Options
from omni_fm.recipes.schemas.common import Selection


class EvaluateData(Selection):
    """The section ``data`` of an evaluation."""

    split: Literal["test", "unseen", "all"] = Field(
        "test",
        description="test scores the official test split, or everything if there is none. unseen "
        "scores the subjects that the model was not trained on, and all scores everything.",
    )
    allow_leakage: bool = Field(
        False,
        description="Score the model even on subjects that it was trained on. Every result is "
        "then marked as leakage.",
    )


class EvaluateRecipe(Options):
    """The settings of ``omni-fm evaluate``. There is no file: they come from the overrides."""

    task: Choice = Field(
        description="The task plugin, which labels the windows: its name, with its options "
        "beside it. By default, the task that the model was fine-tuned on."
    )
    threshold: float | None = Field(
        None,
        ge=0,
        description="The decision threshold between two classes. By default, the model's.",
    )
    false_alarms: float | None = Field(
        None,
        ge=0,
        description="Find events at the threshold that gave at most this many false alarms an "
        "hour on the model's validation set. The baselines get theirs in the same way.",
    )
    data: EvaluateData = Field(EvaluateData(), description="Which recordings to score.")
