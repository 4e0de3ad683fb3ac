"""Define the keys of a fine-tuning recipe. See also docs/recipes.md and docs/evaluation.md.

A *recipe* is a YAML file with a run's settings. The *official* split is the one that a corpus's
publishers have defined. In a *transfer*, a model is trained on some subjects (the *source*), and
adapted to and tested on others (the *target*).
"""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from omni_fm.extension.options import Choice, Names, Options
from omni_fm.recipes.schemas.common import NamedRecipe, Seed, Selection, Several, Share
from omni_fm.recipes.schemas.events import EventSearch
from omni_fm.recipes.schemas.train import Train


def _false_as_none(value: object) -> object:
    return None if value is False else value


# The ways to split the data into training, validation and test sets.
Scheme = Literal[
    "auto",
    "official",
    "hold-out",
    "k-fold",
    "leave-subject-out",
    "leave-corpus-out",
    "chronological",
    "transfer",
    "no-test",
]

_NON_NEGATIVE_NUMBER = re.compile(r"[0-9]*\.?[0-9]+(e-?[0-9]+)?")


class FinetuneData(Selection):
    """The section ``data`` of a fine-tuning recipe: the split, and the labels that are used."""

    split: Scheme = Field(
        "auto",
        description="How the test set is chosen. auto takes the official split if there is one, "
        "and else hold-out. chronological and transfer test on a subject's later time, and the "
        "others on unseen subjects. no-test fits a final model on everyone, and gives no score.",
    )
    seed: Seed = Field(
        0,
        description="The seed of the split. It is separate from the recipe's seed, so that "
        "repeated runs have the same test subjects.",
    )
    test: float = Field(
        0.2,
        gt=0,
        lt=1,
        description="The share to test on: of the subjects with split=hold-out, or of each "
        "subject's episodes (such as seizures) or time with split=chronological.",
    )
    validation: Share = Field(
        0.2,
        description="The share of the remaining subjects (in a split in time, of the remaining "
        "data) that chooses the best step and the threshold. An official validation split is "
        "used instead, if there is one.",
    )
    folds: int = Field(5, ge=2, description="The number of folds, with split=k-fold.")
    fold: int | str | None = Field(
        None,
        union_mode="left_to_right",
        description="Run only this fold: its number from 1, or the subject or corpus that it "
        "leaves out. By default, all folds.",
    )
    corpus: str = Field(
        "dataset",
        description="The column of the recordings or subjects that names the corpus, with "
        "split=leave-corpus-out.",
    )
    gap: float = Field(
        0.0,
        ge=0,
        description="With split=chronological or transfer, windows that come within this many "
        "seconds of a boundary between the sets are left out.",
    )
    target: Names = Field(
        default_factory=list,
        description="With split=transfer, the datasets or subjects to transfer to and test on, "
        "with * as a wildcard. All other selected subjects are the source.",
    )
    target_labels: Share = Field(
        0.0,
        description="With split=transfer, the earliest share of each class of each target subject "
        "that keeps its labels for fitting. 0 is unsupervised.",
    )
    target_signal: Share = Field(
        0.2,
        description="With split=transfer, the earliest share of each target subject's time that "
        "may be used in training, without labels. That time is not part of the test set.",
    )
    transductive: bool = Field(
        False,
        description="With split=transfer, let training use all the target's signal, including the "
        "test windows, but not their labels.",
    )
    background: Names | None = Field(
        None,
        description="Corpora without a seizure, with * as a wildcard. A seizure task trains and "
        "validates on them as further background, and never tests on them.",
    )
    left_out: Names | None = Field(
        None,
        description="Corpora without a seizure that no fitting uses, with * as a wildcard. The "
        "results give the false alarms on each.",
    )
    label_fraction: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of each class's windows that keep their label, in training and "
        "validation. They are taken recording by recording, in an order drawn from the recipe's "
        "seed.",
    )
    shots: int | None = Field(
        None,
        ge=1,
        description="The number of recordings for each class that keep their labels, in training "
        "and in validation. By default, all.",
    )
    shuffle_labels: bool = Field(
        False,
        description="Shuffle all labels, as a control. A score above chance then shows a fault.",
    )
    balanced: bool = Field(
        True, description="Give all classes the same weight, in sampling and in validation."
    )
    allow_leakage: bool = Field(
        False,
        description="Score the model even on subjects that it was trained on. Every result is "
        "then marked as leakage.",
    )


class FinetuneTrain(Train):
    """The section ``train`` of a fine-tuning recipe, which adds early stopping."""

    patience: int | None = Field(
        None,
        ge=1,
        description="Stop after this many validations without a lower loss. By default, all "
        "steps run.",
    )


class FinetuneRecipe(Options):
    """The settings of ``omni-fm finetune``."""

    seed: Seed = Field(
        0,
        description="The seed of new weights, batches and dropout. The split has its own seed, "
        "data.seed.",
    )
    model: dict[str, Any] | str = Field(
        default_factory=dict,
        description="With --from, changes to the few encoder options that fine-tuning may change, "
        "such as dropout. Without it, the name and options of a new encoder.",
    )
    pretraining: NamedRecipe | None = Field(
        None,
        description="Instead of --from, a recipe to pretrain in each fold, on everyone but that "
        "fold's test subjects.",
    )
    task: Choice = Field(
        description="The task plugin, which labels the windows: its name, with its options "
        "beside it."
    )
    adapter: Choice = Field(
        description="The adapter plugin, which fits the model to the task: its name, such as "
        "linear-probe, with its options beside it."
    )
    baselines: Annotated[list[Choice], Several] = Field(
        [Choice(name="features-lgbm")],
        description="The baseline plugins to score beside the model, on the same split.",
    )
    threshold: Literal["youden", "f1"] | float = Field(
        "youden",
        description="The decision threshold between two classes. youden and f1 choose the one "
        "that maximises that measure on the validation set, and a number is used as it is.",
    )
    events: Annotated[EventSearch | None, BeforeValidator(_false_as_none)] = Field(
        None,
        description="For a seizure task: choose on the validation set how probabilities become "
        "events, and store that in the model. By default, each positive window is an event.",
    )
    data: FinetuneData = Field(
        FinetuneData(), description="Which recordings to use, and how to split them."
    )
    train: FinetuneTrain = Field(FinetuneTrain(), description="The settings of the training loop.")

    @field_validator("threshold", mode="before")
    @classmethod
    def _require_a_rule_or_a_number(cls, value: object) -> object:
        if value not in ("youden", "f1") and not _NON_NEGATIVE_NUMBER.fullmatch(str(value)):
            raise ValueError("it should be youden, f1 or a number from 0")
        return value
