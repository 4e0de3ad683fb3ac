"""Tasks: those of the papers, and those that a column or an event label of any table gives."""

from typing import Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension import Names, Options, Registration, hookimpl

OMNI_FM_API = 1


class IgnoreOptions(Options):
    # None and not [], so that a run from before this key existed has the same recipe.
    ignore: Names | None = None


class UnitOptions(IgnoreOptions):
    unit: Literal["window", "moment", "trace", "channel", "recording", "subject"] = "window"


class ColumnOptions(UnitOptions):
    column: str
    table: Literal["channels", "recordings", "subjects"] | None = None
    classes: Names = Field(default_factory=list)


class MarkOptions(UnitOptions):
    labels: Names = Field(min_length=1)
    overlap: float = Field(0.5, ge=0, le=1)
    unmarked: Literal["skip", "background"] = "skip"


class EventOptions(MarkOptions):
    background: str | None = "background"


class EpiNTOptions(UnitOptions):
    definition: Literal["clinical", "released"] = "clinical"


class SeizureOptions(EpiNTOptions, MarkOptions):
    labels: Names = Field(["seizure"], min_length=1)


class DischargeOptions(EpiNTOptions, MarkOptions):
    labels: Names = Field(["spike"], min_length=1)


class PredictionOptions(EpiNTOptions):
    labels: Names = Field(["seizure"], min_length=1)
    preictal: float = Field(1800, gt=0)
    horizon: float = Field(300, ge=0)
    postictal: float = Field(1800, ge=0)
    interictal_distance: float = Field(14400, gt=0)

    @model_validator(mode="after")
    def _classes_lie_apart(self) -> Self:
        if self.interictal_distance < max(self.horizon + self.preictal, self.postictal):
            raise ValueError(
                "interictal_distance should be at least horizon + preictal, and at least "
                "postictal; all are in seconds"
            )
        return self


class RateOptions(Options):
    learn_from: Literal["annotations", "channels"] = "annotations"


class OutcomeOptions(RateOptions):
    learn_from: Literal["annotations", "channels"] = "channels"


class IedOptions(IgnoreOptions):
    labels: Names = Field(["spike"], min_length=1)
    channels: Literal["marked", "all"] = "marked"


class AnatomyOptions(IgnoreOptions):
    classes: Literal[5, 12] = 5


_TASKS: list[tuple[str, str, str, type[Options]]] = [
    (
        "column",
        "Classes from a fact of each window's channel, recording or subject",
        "column:Column",
        ColumnOptions,
    ),
    ("event", "Classes from the events that each window overlaps", "event:Events", EventOptions),
    (
        "onset-zone",
        "Whether a channel is in the seizure onset zone",
        "epint:OnsetZone",
        EpiNTOptions,
    ),
    (
        "seizure-prediction",
        "Preictal against interictal",
        "prediction:Prediction",
        PredictionOptions,
    ),
    (
        "discharge-detection",
        "Whether a window holds an interictal discharge",
        "epint:Discharges",
        DischargeOptions,
    ),
    ("seizure-detection", "Seizure against background", "epint:SeizureDetection", SeizureOptions),
    (
        "pathology-detection",
        "Pathological against physiological activity",
        "epint:Pathology",
        EpiNTOptions,
    ),
    ("omni-hfo", "Artifact, HFO, or HFO with a spike", "omni:Hfo", IgnoreOptions),
    (
        "omni-channel",
        "Pathological channels, from one-minute segments",
        "channels:BySegments",
        IgnoreOptions,
    ),
    (
        "omni-channel-rate",
        "Pathological channels, from their rates of HFOs",
        "channels:ByRates",
        RateOptions,
    ),
    ("omni-anatomy", "A channel's lobe or region", "omni:Anatomy", AnatomyOptions),
    ("omni-ictal", "Whether a minute is from an ictal recording", "omni:Ictal", IgnoreOptions),
    ("omni-sleep", "Whether a minute is from sleep", "omni:Sleep", IgnoreOptions),
    (
        "hfo-outcome",
        "Pathological HFOs, judged by resection and outcome",
        "outcome:Outcome",
        OutcomeOptions,
    ),
    ("ied", "Whether a short epoch holds a discharge's mark", "ied:Ied", IedOptions),
]


@hookimpl
def omni_fm_tasks() -> list[Registration]:
    return [
        Registration(name, summary, f"{__name__}.{factory}", options)
        for name, summary, factory, options in _TASKS
    ]
