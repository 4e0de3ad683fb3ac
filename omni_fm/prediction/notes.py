"""Write the notes that go with a prediction: on leakage, dropped windows and unlikely results.

A ``Tally`` holds the totals of the recording's predictions, and a ``RecordingSource`` has cut the
recording into windows. A *fault* is a stretch that is flat, missing or saturated, and windows with
one are dropped, unless the setting ``keep`` lists it. A window is *clipped* if its signal was too
large for the equipment. *Leakage* means that the model was trained on this recording's subject.
"""

from collections.abc import Iterator

from omni_fm.extension.errors import listing
from omni_fm.inference.sources.recordings import RecordingSource
from omni_fm.prediction.event_finders import CONFIDENT
from omni_fm.prediction.tally import Tally

_FEWEST_WINDOWS_TO_DOUBT = 20  # a recording with fewer windows may well be a seizure throughout
_NEARLY_ALL = 0.9  # a share of the windows, or of the time


def prediction_notes(tally: Tally, source: RecordingSource, seen_in: list[str]) -> Iterator[str]:
    """Yield each note for the user, once all windows have been added to ``tally``.

    ``seen_in`` names the stages of training, such as pretraining, that used this subject.
    """
    settings = tally.prepared.settings
    if seen_in:
        yield (
            f"LEAKAGE: this subject was seen in {' and '.join(seen_in)}. These predictions do not "
            "show how the model does on a new subject."
        )
    yield from tally.config.cautions()
    if source.dropped:
        yield (
            f"{source.dropped.total():,} windows have no prediction, and may hide events. "
            f"{fault_advice(source)}"
        )
    if tally.clipped.n_windows:
        yield (
            f"{tally.clipped.n_windows:,} of the {tally.n_windows.sum():,} scored windows are "
            "clipped. A seizure can clip the signal, but so can an artifact. The column clipped "
            "marks them in windows.parquet and events.tsv."
        )
    if tally.finder.n_outvoted:  # single channels were confident, but their mean gave no event
        yield (
            f"At {tally.finder.n_outvoted:,} moment(s) outside the events, a channel has a "
            f"probability of {CONFIDENT} or more. A focal event can be lost in the mean over the "
            "channels; try --events-on each."
        )
    n_windows = tally.n_windows.sum()
    is_nearly_all_positive = tally.n_positive.sum() > _NEARLY_ALL * n_windows
    detects_seizures = bool(tally.config.findings.seizures)
    if detects_seizures and n_windows >= _FEWEST_WINDOWS_TO_DOUBT and is_nearly_all_positive:
        yield (
            "Nearly every window is called a seizure. That is more often from a filter, gain or "
            "montage that is new to the model than from the brain."
        )
    if settings.centre_on:  # the windows are centred on annotations, such as candidate HFOs
        yield from _event_rate_notes(tally)
    elif settings.stride > settings.window:
        yield f"The stride leaves {1 - settings.window / settings.stride:.0%} of the time unseen."
    yield from _decoding_notes(tally)
    yield from tally.prepared.warnings
    yield from source.calibration_notes()


def _decoding_notes(tally: Tally) -> Iterator[str]:
    """Say if the windows are not like those on which a decoding's false alarms were counted."""
    config, prepared = tally.config, tally.prepared
    if not config.decoding:
        return
    stride, n_channels = prepared.settings.stride, len(prepared.channel_names)
    consequence = "so its false alarms an hour do not apply."
    if stride not in {settings.stride for settings in config.preprocessing}:
        yield f"The model was not validated with a stride of {stride:g} s, {consequence}"
    if n_channels < (config.decoding.top_channels or 0):
        yield (
            f"The model scores the top {config.decoding.top_channels} channels, and this recording "
            f"gives {n_channels}, {consequence}"
        )


def fault_advice(source: RecordingSource) -> str:
    """Return a message that names the kinds of fault, their channels, and the remedy."""
    faults = sorted({fault for _, fault in source.dropped})
    channels = listing(
        channel.name
        for channel in source.prepared.inputs
        if channel.position in source.faulty_channels
    )
    remedy = "Leave a channel out with exclude=NAME"
    if keepable_faults := [fault for fault in faults if fault != "missing"]:
        # The user's `keep` replaces the present one, so it has to repeat that.
        keep = sorted({*keepable_faults, *source.prepared.settings.keep})
        remedy += f", or keep such windows with keep={','.join(keep)}"
    return f"The recording is partly {' or '.join(faults)} on {channels}. {remedy}."


def _event_rate_notes(tally: Tally) -> Iterator[str]:
    """Name the channels whose event rate covers only part of the recording, because of faults."""
    is_mostly_valid = tally.valid_minutes > _NEARLY_ALL * tally.prepared.duration / 60
    faulty_channels = [
        name for name, valid in zip(tally.channels, is_mostly_valid, strict=True) if not valid
    ]
    if faulty_channels:
        yield (
            f"{listing(faulty_channels)}: partly flat, missing or saturated. Rates are over the "
            "rest of the signal."
        )
