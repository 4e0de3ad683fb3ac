"""Say what the reader of a prediction must know: leakage, dropped windows and odd outcomes."""

from collections.abc import Iterator

from omni_fm.extension.errors import listing
from omni_fm.inference.sources.recordings import RecordingSource
from omni_fm.prediction.tally import CONFIDENT, Tally

_FEWEST_WINDOWS_TO_DOUBT = 20
_NEARLY_ALL = 0.9


def prediction_notes(tally: Tally, source: RecordingSource, seen_in: list[str]) -> Iterator[str]:
    """``seen_in`` names the stages of the model's training that saw this subject."""
    settings = tally.prepared.settings
    if seen_in:
        yield (
            f"LEAKAGE: this subject was seen in {' and '.join(seen_in)}. These predictions do not "
            "show how the model does on a new one."
        )
    yield from tally.config.cautions()
    if source.dropped:
        yield (
            f"{source.dropped.total():,} windows have no prediction, and may hide events. "
            f"{fault_advice(source)}"
        )
    if tally.n_outvoted:
        yield (
            f"At {tally.n_outvoted:,} moment(s) outside the events, a channel has a probability of "
            f"{CONFIDENT} or more. A focal event can be lost in that mean; try --events-on each."
        )
    n_windows = tally.n_windows.sum()
    is_nearly_all_positive = tally.n_positive.sum() > _NEARLY_ALL * n_windows
    can_doubt = tally.config.findings.seizures and n_windows >= _FEWEST_WINDOWS_TO_DOUBT
    if can_doubt and is_nearly_all_positive:
        yield (
            "Nearly every window is called a seizure. That is more often from a filter, gain or "
            "montage that is new to the model than from the brain."
        )
    if settings.centre_on:
        yield from _event_rate_notes(tally)
    elif settings.stride > settings.window:
        yield f"The stride leaves {1 - settings.window / settings.stride:.0%} of the time unseen."
    yield from tally.prepared.warnings
    yield from source.calibration_notes()


def fault_advice(source: RecordingSource) -> str:
    """Name the faults that made windows be dropped, their channels, and what the user can do."""
    faults = sorted({fault for _, fault in source.dropped})
    channels = listing(
        channel.name
        for channel in source.prepared.inputs
        if channel.position in source.faulty_channels
    )
    remedy = "Leave a channel out with exclude=NAME"
    if keepable := [fault for fault in faults if fault != "missing"]:
        remedy += f", or keep such windows with keep={','.join(keepable)}"
    return f"The recording is partly {' or '.join(faults)} on {channels}. {remedy}."


def _event_rate_notes(tally: Tally) -> Iterator[str]:
    is_mostly_valid = tally.valid_minutes > _NEARLY_ALL * tally.prepared.duration / 60
    faulty = [
        name for name, valid in zip(tally.channels, is_mostly_valid, strict=True) if not valid
    ]
    if faulty:
        yield f"{listing(faulty)}: partly flat, missing or saturated. Rates are over the rest."
