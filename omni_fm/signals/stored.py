"""Reads one segment's channels in chunks of µV, and notes the faults that it meets."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from omni_fm.extension.recordings import Segment
from omni_fm.signals.faults import Fault, find_faults, hold_last_value, shortest_flat
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.selection import Input

# A stored channel's position, a fault, and its rows of (start, end) in the windows' samples.
Found = deque[tuple[int, Fault, np.ndarray]]


def stored_chunks(
    prepared: Prepared, inputs: list[Input], segment: Segment, chunks: int, found: Found
) -> Iterator[np.ndarray]:
    """Yield float32 (channels, time) of channels that share a rate, each after its faults."""
    signal, settings, sfreq = prepared.recording.signal, prepared.settings, inputs[0].header.sfreq
    first, total = round(segment.stored_at * sfreq), round(segment.duration * sfreq)
    positions = [channel.position for channel in inputs]
    gains = np.array([[channel.to_microvolts] for channel in inputs], np.float32)
    # A fault that straddles a chunk's border is seen whole from both sides.
    context = shortest_flat(sfreq, settings.window)
    last_values = np.zeros(len(inputs))
    for start, stop in pairwise(sorted({total * n // chunks for n in range(chunks + 1)})):
        low, high = max(0, start - context), min(total, stop + context)
        stored = signal.read(positions, first + low, first + high)
        values = stored[:, start - low : stop - low]
        for i, channel in enumerate(inputs):
            for fault, runs in find_faults(
                stored[i], sfreq, settings.window, channel.header.limits
            ):
                if len(runs) and fault not in settings.keep:
                    found.append((channel.position, fault, (runs + low) * (settings.sfreq / sfreq)))
                if fault == "missing":
                    values[i] = hold_last_value(values[i], last_values[i])
        last_values = values[:, -1].copy()
        yield (values if np.all(gains == 1) else values * gains).astype(np.float32, copy=False)
