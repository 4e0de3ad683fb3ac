"""Define the options of the tasks, which are the keys under ``task`` in a fine-tuning recipe.

A fact is a named value of a subject, a recording, a channel or an event, such as ``soz``. EpiNT and
Omni-iEEG are the two papers that most of the tasks come from. docs/tasks.md has examples.
"""

from typing import Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import Names, Options


class IgnoreOptions(Options):
    """The options of a task that can leave spans of time out."""

    # The default is None and not [], so that saved runs without this key have the same recipe.
    ignore: Names | None = Field(
        None,
        description="Event labels, with * as a wildcard. A window that touches such an event is "
        "neither trained on nor scored.",
    )


class UnitOptions(IgnoreOptions):
    """The options of a task that lets the user choose what is scored as one item."""

    unit: Literal["window", "moment", "trace", "channel", "recording", "subject"] = Field(
        "window",
        description="What is scored as one item, by the mean probability of its windows. A moment "
        "is all channels at one time, a trace is one channel in one recording, and a channel is "
        "one channel in all of a subject's recordings.",
    )


class ColumnOptions(UnitOptions):
    """The options of the task ``column``."""

    column: str = Field(
        description="The column of the channels, recordings or subjects whose value is a "
        "window's class. Windows without a value are left out."
    )
    table: Literal["channels", "recordings", "subjects"] | None = Field(
        None, description="The table to read, which is needed only if several have the column."
    )
    classes: Names = Field(
        default_factory=list,
        description="The values to use as classes, in order; of two, the second is the positive "
        "class. By default, all the column's values, sorted.",
    )


class OverlapOptions(UnitOptions):
    """The options of a task that labels windows by the events that they overlap."""

    labels: Names = Field(
        min_length=1,
        description="Event labels, with * as a wildcard. Each is a class, and a later one wins "
        "where events overlap.",
    )
    overlap: float = Field(
        0.5,
        ge=0,
        le=1,
        description="The fraction of a window that events must cover for it to get their class, "
        "where 0 means any overlap. A window that holds a whole event gets the class too, and "
        "other windows with less overlap are left out.",
    )
    unmarked: Literal["skip", "background"] = Field(
        "skip",
        description="What to do with a corpus that has none of these events. skip leaves it out, "
        "because it may never have been annotated, and background takes it to be free of them.",
    )


class EventOptions(OverlapOptions):
    """The options of the task ``event``."""

    background: str | None = Field(
        "background",
        description="The class of the windows that none of the events touch. null leaves those "
        "windows out.",
    )


class EpiNTOptions(UnitOptions):
    """The options of the tasks from the EpiNT paper."""

    definition: Literal["clinical", "released"] = Field(
        "clinical",
        description="clinical makes the clinical event the positive class. released labels the "
        "windows as EpiNT's released code does, for comparison with the paper's tables.",
    )


class SeizureOptions(EpiNTOptions, OverlapOptions):
    """The options of the task ``seizure-detection``."""

    labels: Names = Field(
        ["seizure"],
        min_length=1,
        description="The labels of the events that count as seizures, with * as a wildcard.",
    )
    tolerate: Names | None = Field(
        None,
        description="Labels of events, such as postictal, during which an alarm is not counted as "
        "false. Their windows are still trained on as background.",
    )


class DischargeOptions(EpiNTOptions, OverlapOptions):
    """The options of the task ``discharge-detection``."""

    labels: Names = Field(
        ["spike"],
        min_length=1,
        description="The labels of the events that count as discharges, with * as a wildcard.",
    )


class PredictionOptions(EpiNTOptions):
    """The options of the task ``seizure-prediction``."""

    labels: Names = Field(
        ["seizure"],
        min_length=1,
        description="The labels of the events that count as seizures, with * as a wildcard.",
    )
    preictal: float = Field(
        1800, gt=0, description="How long the preictal period lasts, in seconds."
    )
    horizon: float = Field(
        300, ge=0, description="How long before a seizure the preictal period ends, in seconds."
    )
    postictal: float = Field(
        1800,
        ge=0,
        description="How long after a seizure's end no window counts as preictal, in seconds.",
    )
    interictal_distance: float = Field(
        14400,
        gt=0,
        description="How far an interictal window must be from both the previous and the next "
        "seizure, in seconds.",
    )

    @model_validator(mode="after")
    def _check_that_classes_cannot_overlap(self) -> Self:
        if self.interictal_distance < max(self.horizon + self.preictal, self.postictal):
            raise ValueError(
                "interictal_distance should be at least horizon + preictal, and at least "
                "postictal; all are in seconds"
            )
        return self


class RateOptions(Options):
    """The options of the task ``omni-channel-rate``."""

    learn_from: Literal["annotations", "channels"] = Field(
        "annotations",
        description="Where the training labels come from. annotations uses the annotated events, "
        "of which an HFO with a spike is pathological, and channels gives each detected event the "
        "label of its channel.",
    )


class OutcomeOptions(RateOptions):
    """The options of the task ``hfo-outcome``."""

    learn_from: Literal["annotations", "channels"] = Field(
        "channels",
        description="Where the training labels come from. channels calls a seizure-free subject's "
        "event pathological if its channel was resected, and annotations uses the annotated "
        "events, of which an HFO with a spike is pathological.",
    )


class IedOptions(IgnoreOptions):
    """The options of the task ``ied``."""

    labels: Names = Field(
        ["spike"],
        min_length=1,
        description="The labels of the events that count as discharges, with * as a wildcard.",
    )
    channels: Literal["marked", "all"] = Field(
        "marked",
        description="The channels to train on and to score: those with a marked discharge in "
        "that recording, or all.",
    )


class AnatomyOptions(IgnoreOptions):
    """The options of the task ``omni-anatomy``."""

    classes: Literal[5, 12] = Field(
        5, description="5 classifies each channel by its lobe, and 12 by its region."
    )
