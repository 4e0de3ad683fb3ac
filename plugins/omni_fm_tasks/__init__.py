"""Register the tasks: those of published papers, and two general ones for your own labels.

A task is a plugin that gives each window of a shard set (a folder of stored windows) a class, and
says what is scored. It never sees the signals. It works from the events and the facts, which are
the named values that describe a subject, a recording or a channel (such as ``outcome`` or ``soz``).
docs/tasks.md describes each task.

The tasks are named by strings, so listing them does not import pandas.
"""

from omni_fm.extension import Registration, hookimpl
from omni_fm_tasks.options import (
    AnatomyOptions,
    ColumnOptions,
    DischargeOptions,
    EpiNTOptions,
    EventOptions,
    IedOptions,
    IgnoreOptions,
    OutcomeOptions,
    PredictionOptions,
    RateOptions,
    SeizureOptions,
)

OMNI_FM_API = 1


@hookimpl
def omni_fm_tasks() -> list[Registration]:
    """List the tasks that this plugin offers."""
    return [
        Registration(
            name="column",
            summary="Classes from a fact of each window's channel, recording or subject",
            factory="omni_fm_tasks.column:Column",
            options=ColumnOptions,
        ),
        Registration(
            name="event",
            summary="Classes from the events that each window overlaps",
            factory="omni_fm_tasks.event:Events",
            options=EventOptions,
        ),
        Registration(
            name="onset-zone",
            summary="Whether a channel is in the seizure onset zone",
            factory="omni_fm_tasks.epint:OnsetZone",
            options=EpiNTOptions,
        ),
        Registration(
            name="seizure-prediction",
            summary="Preictal against interictal",
            factory="omni_fm_tasks.prediction:Prediction",
            options=PredictionOptions,
        ),
        Registration(
            name="discharge-detection",
            summary="Whether a window holds an interictal discharge",
            factory="omni_fm_tasks.epint:Discharges",
            options=DischargeOptions,
        ),
        Registration(
            name="seizure-detection",
            summary="Seizure against background",
            factory="omni_fm_tasks.epint:SeizureDetection",
            options=SeizureOptions,
        ),
        Registration(
            name="pathology-detection",
            summary="Pathological against physiological activity",
            factory="omni_fm_tasks.epint:Pathology",
            options=EpiNTOptions,
        ),
        Registration(
            name="omni-hfo",
            summary="Artifact, HFO, or HFO with a spike",
            factory="omni_fm_tasks.omni:Hfo",
            options=IgnoreOptions,
        ),
        Registration(
            name="omni-channel",
            summary="Pathological channels, from one-minute segments",
            factory="omni_fm_tasks.channels:ChannelsByProbability",
            options=IgnoreOptions,
        ),
        Registration(
            name="omni-channel-rate",
            summary="Pathological channels, from their rates of HFOs",
            factory="omni_fm_tasks.channels:ChannelsByEventRate",
            options=RateOptions,
        ),
        Registration(
            name="omni-anatomy",
            summary="A channel's lobe or region",
            factory="omni_fm_tasks.omni:Anatomy",
            options=AnatomyOptions,
        ),
        Registration(
            name="omni-ictal",
            summary="Whether a minute is from an ictal recording",
            factory="omni_fm_tasks.omni:Ictal",
            options=IgnoreOptions,
        ),
        Registration(
            name="omni-sleep",
            summary="Whether a minute is from sleep",
            factory="omni_fm_tasks.omni:Sleep",
            options=IgnoreOptions,
        ),
        Registration(
            name="hfo-outcome",
            summary="Pathological HFOs, judged by resection and outcome",
            factory="omni_fm_tasks.outcome:Outcome",
            options=OutcomeOptions,
        ),
        Registration(
            name="ied",
            summary="Whether a short epoch holds a discharge's mark",
            factory="omni_fm_tasks.ied:Ied",
            options=IedOptions,
        ),
    ]
