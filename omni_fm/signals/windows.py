"""Cuts a prepared recording into windows, a chunk at a time, in bounded memory.

A chunk is read, searched for faults, resampled, re-referenced and filtered. Each segment goes
through on its own, so that no window and no filter crosses a gap.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from omni_fm.extension.recordings import Segment
from omni_fm.processes import ahead
from omni_fm.signals.faults import FAULTS, Fault, find_faults, hold_last_value, shortest_flat
from omni_fm.signals.filters import filtered
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.resampling import Resampler
from omni_fm.signals.selection import Input

CHUNK_VALUES = 2**22

# For each stored channel's position and each fault, rows of (start, end) in the windows' samples.
_Faults = dict[tuple[int, Fault], np.ndarray]
_Found = list[tuple[tuple[int, Fault], np.ndarray]]


@dataclass(frozen=True)
class Windows:
    """Windows in order of time. ``channels`` and ``events`` are positions, or -1 for none."""

    signals: np.ndarray  # (n, channels, time), float32 µV
    onsets: np.ndarray
    channels: np.ndarray
    events: np.ndarray


def cut(prepared: Prepared, dropped: Counter[tuple[int, Fault]]) -> Iterator[Windows]:
    """Yield the sound windows, and count the others in ``dropped`` by channel and fault."""
    samples = prepared.settings.samples
    at_once = max(1, CHUNK_VALUES // (samples * len(prepared.derivations)))
    for segment in prepared.recording.signal.segments:
        places = prepared.places(segment)
        if not len(places):
            continue
        starts = np.ascontiguousarray(places["start"])
        faults: _Faults = {}
        montaged = _montaged(prepared, segment, faults)
        held, held_from, done = np.empty((len(prepared.derivations), 0), np.float32), 0, 0
        for chunk in filtered(montaged, prepared.settings, prepared.notch):
            held = np.concatenate([held, chunk], axis=1) if held.size else chunk
            held_to = held_from + held.shape[1]
            ready = int(np.searchsorted(starts, held_to - samples, side="right"))
            for first in range(done, ready, at_once):
                kept = _sound(
                    prepared, places[first : min(first + at_once, ready)], faults, dropped
                )
                if len(kept):
                    yield _gather(prepared, segment, kept, held, held_from)
            done = ready
            if done == len(places):
                break
            keep_from = min(int(starts[done]), held_to)
            held, held_from = held[:, keep_from - held_from :], keep_from
            faults.update({key: runs[runs[:, 1] > keep_from] for key, runs in faults.items()})


def _montaged(prepared: Prepared, segment: Segment, faults: _Faults) -> Iterator[np.ndarray]:
    """Yield (derivations, time), and note the faults met."""
    longest = max(channel.header.sfreq for channel in prepared.needed) * segment.duration
    chunks = _resampled(prepared, segment)
    # Resampling takes about as long as all that follows it, and does not hold the GIL.
    for chunk, found in ahead(chunks) if longest * len(prepared.needed) > CHUNK_VALUES else chunks:
        for key, runs in found:
            faults[key] = np.concatenate([faults.get(key, np.empty((0, 2))), runs])
        if chunk.size:
            yield _montage(prepared, chunk)


def _resampled(prepared: Prepared, segment: Segment) -> Iterator[tuple[np.ndarray, _Found]]:
    """Yield (needed channels, time) in µV at the windows' rate, with the faults met on the way."""
    needed, target = prepared.needed, prepared.settings.sfreq
    rates = [channel.header.sfreq for channel in needed]
    readers = [
        _RateReader(prepared, [c for c in needed if c.header.sfreq == rate], segment)
        for rate in sorted(set(rates))
    ]
    # MNE's readers load every channel of a stretch, whichever are asked for.
    width = len(prepared.inputs) * max(target, *rates)
    chunks = max(1, round(segment.duration * width / CHUNK_VALUES))
    waiting = {channel.position: np.empty(0, np.float32) for channel in needed}
    left = prepared.length(segment)
    for number in range(chunks):
        found: _Found = []
        for reader in readers:
            for position, values in reader.read(number, chunks, found):
                before = waiting[position]
                waiting[position] = np.concatenate([before, values]) if len(before) else values
        count = min(left, *map(len, waiting.values()))
        yield np.stack([values[:count] for values in waiting.values()]), found
        waiting = {position: values[count:] for position, values in waiting.items()}
        left -= count


class _RateReader:
    """Reads and resamples the channels of one segment that share a rate."""

    def __init__(self, prepared: Prepared, inputs: list[Input], segment: Segment) -> None:
        self.signal, self.settings = prepared.recording.signal, prepared.settings
        self.inputs = inputs
        self.sfreq = sfreq = inputs[0].header.sfreq
        self.first, self.total = round(segment.stored_at * sfreq), round(segment.duration * sfreq)
        self.resamplers = [Resampler(sfreq, self.settings.sfreq) for _ in inputs]
        self.gains = [channel.to_microvolts for channel in inputs]
        self.last_values = [0.0] * len(inputs)

    def read(self, number: int, chunks: int, found: _Found) -> Iterator[tuple[int, np.ndarray]]:
        start, stop = self.total * number // chunks, self.total * (number + 1) // chunks
        if start == stop:
            return
        # A fault that straddles the chunk's border is seen whole from both sides.
        context = shortest_flat(self.sfreq, self.settings.window)
        low, high = max(0, start - context), min(self.total, stop + context)
        positions = [channel.position for channel in self.inputs]
        stored = self.signal.read(positions, self.first + low, self.first + high)
        for i, (channel, row) in enumerate(zip(self.inputs, stored, strict=True)):
            values = row[start - low : stop - low]
            limits = channel.header.limits
            for fault, runs in find_faults(row, self.sfreq, self.settings.window, limits):
                if len(runs) and fault not in self.settings.keep:
                    scaled = (runs + low) * (self.settings.sfreq / self.sfreq)
                    found.append(((channel.position, fault), scaled))
                if fault == "missing":
                    values = hold_last_value(values, self.last_values[i])
            self.last_values[i] = values[-1]
            microvolts = (values if self.gains[i] == 1 else values * self.gains[i]).astype(
                np.float32, copy=False
            )
            yield channel.position, self.resamplers[i](microvolts, last=stop == self.total)


def _montage(prepared: Prepared, chunk: np.ndarray) -> np.ndarray:
    if prepared.settings.montage == "average":
        chunk = chunk - chunk.mean(axis=0)
    rows = {channel.position: row for row, channel in enumerate(prepared.needed)}
    terms = [[rows[channel.position] for channel in d.inputs] for d in prepared.derivations]
    if terms == [[row] for row in range(len(chunk))]:
        return chunk
    return np.stack([chunk[t[0]] - chunk[t[1]] if len(t) == 2 else chunk[t[0]] for t in terms])


def _sound(
    prepared: Prepared, places: np.ndarray, faults: _Faults, dropped: Counter[tuple[int, Fault]]
) -> np.ndarray:
    """Spread places over their channels, and keep those that touch no fault."""
    count, samples = len(prepared.derivations), prepared.settings.samples
    # For each place and channel, the position in FAULTS of its first fault, or len(FAULTS).
    found = np.full((len(places), count), len(FAULTS))
    for column, derivation in enumerate(prepared.derivations if faults else []):
        for kind, fault in reversed(list(enumerate(FAULTS))):
            for channel in derivation.inputs:
                if (runs := faults.get((channel.position, fault))) is not None:
                    begun = np.searchsorted(np.sort(runs[:, 0]), places["start"] + samples - 1e-6)
                    ended = np.searchsorted(np.sort(runs[:, 1]), places["start"] + 1e-6)
                    found[begun > ended, column] = kind
    if prepared.settings.multichannel:
        kinds = found.min(axis=1)
    else:
        own = places["channel"][:, None]
        rows, columns = np.nonzero((own == -1) | (own == np.arange(count)))
        places, kinds = places[rows], found[rows, columns]
        places["channel"] = columns
    faulty = kinds < len(FAULTS)
    dropped.update(
        (int(channel), FAULTS[kind])
        for channel, kind in zip(places["channel"][faulty], kinds[faulty], strict=True)
    )
    return places[~faulty]


def _gather(
    prepared: Prepared, segment: Segment, places: np.ndarray, held: np.ndarray, held_from: int
) -> Windows:
    settings = prepared.settings
    every = sliding_window_view(held, settings.samples, axis=1)
    if settings.multichannel:
        signals = every.transpose(1, 0, 2)[places["start"] - held_from]
    else:
        signals = every[places["channel"], places["start"] - held_from][:, None]
    onsets = segment.onset + places["start"] / settings.sfreq
    return Windows(signals, onsets, places["channel"], places["event"])
