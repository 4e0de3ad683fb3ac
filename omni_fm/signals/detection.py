"""Run a rule-based event detector, such as an HFO detector, over a whole recording.

Each channel is searched at the sampling rate at which it is stored. A *segment* (a stretch of
the recording without a gap) is cut into *epochs* of equal length. The detector gets one epoch of
one channel at a time, with a margin on both sides, and sets its threshold from that epoch.

A *fault* is a stretch that is flat, missing or saturated. Samples near a fault do not count for
the threshold, and events there are dropped.

A ``PreparedRecording`` holds the recording and its settings. Its *inputs* are the channels as the
file stores them, and its *derivations* are the channels after the montage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Detector, Segment
from omni_fm.signals.montages import Derivation
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.runs import joined_runs
from omni_fm.signals.windows import read_stretch

MAX_EPOCH_SAMPLES = 2**23
FAULT_MARGIN_SECONDS = 0.5  # a filter still rings this far from a fault
MIN_VALID_SECONDS = 1.0  # an epoch with less valid signal is too short to set a threshold
_MAX_VALUES_IN_MEMORY = 2**24  # the most samples in memory at once, over all channels


@dataclass(frozen=True)
class Detected:
    """The events that a detector found in one channel.

    Attributes
    ----------
    channel : str
        The channel's name after the montage.
    events : ndarray, shape (n_events, 2)
        The onset and the end of each event, in seconds on the recording's clock.
    seconds : float
        How much valid signal was searched. Divide by it to get an event rate.
    """

    channel: str
    events: np.ndarray
    seconds: float


def accepted_sfreqs(
    prepared: PreparedRecording, detector: Detector, warnings: list[str]
) -> dict[str, float]:
    """Return the sampling rate of each channel that the detector accepts, by channel name.

    The other channels are reported in ``warnings``. If the detector rejects even the highest
    sampling rate, its ``InputError`` is raised.
    """
    sfreqs = {
        derivation.name: min(channel.header.sfreq for channel in derivation.inputs)
        for derivation in prepared.derivations
    }
    detector.check(max(sfreqs.values()))
    for sfreq in sorted(set(sfreqs.values())):
        try:
            detector.check(sfreq)
        except InputError as error:
            rejected = [name for name in sfreqs if sfreqs[name] == sfreq]
            warnings.append(f"{listing(rejected)}: left out. {error}")
            for name in rejected:
                del sfreqs[name]
    longest_segment = max(segment.duration for segment in prepared.recording.signal.segments)
    max_epoch_seconds = MAX_EPOCH_SAMPLES / max(sfreqs.values())
    if min(detector.epoch, longest_segment) > max_epoch_seconds:
        warnings.append(
            f"The detector's epochs are shortened to {max_epoch_seconds:.0f} s, "
            "to limit memory use."
        )
    return sfreqs


def detect_events(
    prepared: PreparedRecording, detector: Detector, names: Sequence[str], sfreq: float
) -> Iterator[Detected]:
    """Yield the events of each channel in ``names``. All of them are sampled at ``sfreq`` Hz."""
    epoch_seconds = min(detector.epoch, MAX_EPOCH_SAMPLES / sfreq)
    longest_segment = max(segment.duration for segment in prepared.recording.signal.segments)
    # The number of epochs is rounded, so an epoch can be up to 1.5 times as long as requested.
    seconds_in_memory = min(1.5 * epoch_seconds, longest_segment) + 2 * detector.margin
    group_size = max(1, int(_MAX_VALUES_IN_MEMORY / (seconds_in_memory * sfreq)))
    derivations = [derivation for derivation in prepared.derivations if derivation.name in names]
    for first in range(0, len(derivations), group_size):
        group = _restrict_to(prepared, derivations[first : first + group_size], sfreq)
        yield from _search_channels(group, detector, sfreq, epoch_seconds)


def _restrict_to(
    prepared: PreparedRecording, derivations: list[Derivation], sfreq: float
) -> PreparedRecording:
    """Return a copy that reads only these derivations, at this sampling rate."""
    used_positions = {
        channel.position for derivation in derivations for channel in derivation.inputs
    }
    needs_all_channels = prepared.settings.montage == "average"
    inputs = []
    for channel in prepared.inputs:
        if needs_all_channels or channel.position in used_positions:
            inputs.append(channel)
        else:
            # `left_out` holds the reason why a channel is not used, and is None if it is used.
            inputs.append(replace(channel, left_out="searched with another group"))
    notch_is_below_nyquist = (prepared.notch or 0) < sfreq / 2 - 1
    return replace(
        prepared,
        settings=prepared.settings.model_copy(update={"sfreq": sfreq}),
        inputs=inputs,
        derivations=derivations,
        notch=prepared.notch if notch_is_below_nyquist else None,
    )


def _search_channels(
    prepared: PreparedRecording, detector: Detector, sfreq: float, epoch_seconds: float
) -> Iterator[Detected]:
    """Search every epoch of all derivations, and then yield the events of each derivation."""
    events_by_channel = [[np.empty((0, 2))] for _ in prepared.derivations]
    seconds_by_channel = np.zeros(len(prepared.derivations))
    for segment in prepared.recording.signal.segments:
        for stretch, epoch in _epochs(segment, sfreq, epoch_seconds, detector.margin):
            channels = zip(*read_stretch(prepared, stretch), strict=True)
            for row, (signal, faults) in enumerate(channels):
                events, seconds = _search_epoch(detector, signal, sfreq, epoch, faults)
                events_by_channel[row].append(stretch.onset + events / sfreq)
                seconds_by_channel[row] += seconds
    for row, derivation in enumerate(prepared.derivations):
        # An event on the border of two epochs is found in both, so join events that touch.
        events = joined_runs(np.vstack(events_by_channel[row]), gap=0.5 / sfreq)
        yield Detected(derivation.name, events, float(seconds_by_channel[row]))


def _epochs(
    segment: Segment, sfreq: float, epoch_seconds: float, margin_seconds: float
) -> Iterator[tuple[Segment, slice]]:
    """Yield the stretch to read for each epoch, margins included, and the epoch's slice of it."""
    n_samples = round(segment.duration * sfreq)
    n_epochs = max(1, round(segment.duration / epoch_seconds))
    if n_samples < MIN_VALID_SECONDS * sfreq:
        return
    margin = round(margin_seconds * sfreq)
    borders = (n_samples * number // n_epochs for number in range(n_epochs + 1))
    for start, stop in pairwise(borders):
        read_start = max(0, start - margin)
        read_stop = min(n_samples, stop + margin)
        stretch = Segment(
            onset=segment.onset + read_start / sfreq,
            duration=(read_stop - read_start) / sfreq,
            # `stored_at` is the seconds of signal stored before a segment.
            stored_at=segment.stored_at + read_start / sfreq,
        )
        yield stretch, slice(start - read_start, stop - read_start)


def _search_epoch(
    detector: Detector, signal: np.ndarray, sfreq: float, epoch: slice, faults: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the events as (start, stop) in samples of ``signal``, and the seconds searched.

    ``signal`` is one channel of the epoch with its margins, and ``signal[epoch]`` is the epoch.
    ``faults`` has a row (start, stop) for each fault, in samples of ``signal``.
    """
    widened_faults = faults + np.array([-1, 1]) * FAULT_MARGIN_SECONDS * sfreq
    excluded = joined_runs(widened_faults, gap=0).clip(min=0)
    valid = np.zeros(len(signal), bool)
    valid[epoch] = True
    for start, stop in excluded.astype(int):
        valid[start:stop] = False
    valid_seconds = np.count_nonzero(valid) / sfreq
    if valid_seconds < MIN_VALID_SECONDS:
        return np.empty((0, 2)), 0.0

    events = np.reshape(detector.detect(signal, sfreq, valid), (-1, 2))
    starts, stops = events.T
    # Count the excluded stretches that begin before an event ends, and those that end before it
    # begins. If the two counts are equal, no excluded stretch overlaps the event.
    n_begun = np.searchsorted(excluded[:, 0], stops)
    n_ended = np.searchsorted(excluded[:, 1], starts)
    overlaps_epoch = (stops > epoch.start) & (starts < epoch.stop)
    return events[(n_begun == n_ended) & overlaps_epoch], valid_seconds
