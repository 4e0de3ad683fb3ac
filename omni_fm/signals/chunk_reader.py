"""Read stored channels in chunks, convert them to µV, and report their faults.

This is the first step of cutting windows. A *segment* is a stretch of the recording without a
gap, and a *chunk* is a piece of it that fits in memory. A *fault* is a stretch that is missing,
saturated or flat, and ``clipping.py`` says what *clipped* means. A channel's *position* is its
index in the file.
"""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Literal

import numpy as np

from omni_fm.extension.recordings import Segment
from omni_fm.signals.clipping import ClippingFinder, look_back_samples, not_clipped, within_chunk
from omni_fm.signals.faults import Fault, find_faults, hold_last_value, min_flat_samples
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.selection import Input

RunKind = Fault | Literal["clipped"]
# Each item has a stored channel's position, a kind of run, and the runs of that kind. The runs are
# rows (start, stop) from the segment's start, in samples at the windows' sampling rate. It is a
# deque because one thread may append to it while another takes from it.
FaultQueue = deque[tuple[int, RunKind, np.ndarray]]

_NO_RUNS = np.empty((0, 2), int)


def read_chunks(
    prepared: PreparedRecording,
    inputs: list[Input],
    segment: Segment,
    n_chunks: int,
    fault_queue: FaultQueue,
    find_clipping: bool,
) -> Iterator[np.ndarray]:
    """Read one segment of some channels, in chunks of nearly equal length.

    Parameters
    ----------
    prepared : PreparedRecording
        The recording and its settings.
    inputs : list of Input
        The stored channels to read. They must have the same sampling rate.
    segment : Segment
        The stretch to read.
    n_chunks : int
        The number of chunks to cut it into.
    fault_queue : FaultQueue
        A chunk's faults are appended here before the chunk is yielded, except for the kinds
        that ``settings.keep`` lists.
    find_clipping : bool
        Whether to append the clipped stretches too. If ``settings.keep`` lists ``saturated``,
        those then do not count as flat.

    Yields
    ------
    ndarray of float32, shape (n_channels, n_times)
        Values in µV, at the stored sampling rate. A missing sample repeats the one before it.
    """
    signal = prepared.recording.signal
    settings = prepared.settings
    sfreq = inputs[0].header.sfreq
    # stored_at is the seconds of signal that the file holds before this segment.
    segment_start = round(segment.stored_at * sfreq)
    n_samples = round(segment.duration * sfreq)
    positions = [channel.position for channel in inputs]
    to_microvolts = np.array([[channel.to_microvolts] for channel in inputs], np.float32)
    # Read a margin around each chunk, so that both chunks recognise a fault on their border.
    flat_samples = min_flat_samples(sfreq, settings.window)
    margin = max(flat_samples, look_back_samples(sfreq))
    finders = [ClippingFinder(sfreq, flat_samples, channel.header.limits) for channel in inputs]
    last_values = np.zeros(len(inputs))
    borders = sorted({n_samples * number // n_chunks for number in range(n_chunks + 1)})
    for start, stop in pairwise(borders):
        read_start = max(0, start - margin)
        read_stop = min(n_samples, stop + margin)
        with_margins = signal.read(positions, segment_start + read_start, segment_start + read_stop)
        inner = slice(start - read_start, stop - read_start)
        chunk = with_margins[:, inner]
        for row, channel in enumerate(inputs):
            values = with_margins[row]
            found: dict[RunKind, np.ndarray] = {}
            for fault, runs in find_faults(values, sfreq, settings.window, channel.header.limits):
                found[fault] = runs
                if fault == "missing":
                    chunk[row] = hold_last_value(chunk[row], last_values[row])
            if find_clipping:
                saturated = found.get("saturated", _NO_RUNS)
                found["clipped"] = finders[row].find(values, read_start, inner, saturated)
                if "flat" in found and "saturated" in settings.keep:
                    flat = within_chunk(found["flat"], inner)
                    found["flat"] = not_clipped(flat, found["clipped"])
            for kind, runs in found.items():
                if len(runs) and kind not in settings.keep:
                    resampled_runs = (runs + read_start) * (settings.sfreq / sfreq)
                    fault_queue.append((channel.position, kind, resampled_runs))
        last_values = chunk[:, -1].copy()
        if not np.all(to_microvolts == 1):
            chunk = chunk * to_microvolts
        yield chunk.astype(np.float32, copy=False)
