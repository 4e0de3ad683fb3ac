"""Finds the padding in the MNI atlas's traces, and makes gaps of it.

A trace is a minute of signal in up to five pieces. Constant values fill 2 s between the pieces,
and the rest of the 68 s at the end.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from omni_fm.extension import Channel, Event, InputError, Segment, listing
from omni_fm.signals import runs_of

SHORTEST_PADDING = 1.0  # seconds
# A sample beside the padding can have the padding's value by chance.
EDGE_TOLERANCE = 0.05  # seconds


class PaddedSignal:
    """One patient's traces, with a segment for each piece between the padding.

    Traces with the same pieces were recorded together. Any other trace is marked bad.
    """

    def __init__(self, channels: Sequence[Channel], traces: Sequence[np.ndarray]) -> None:
        sfreq = channels[0].sfreq
        if any(channel.sfreq != sfreq for channel in channels):
            raise InputError("Its channels differ in sampling rate. Download the files again.")
        self._values = np.zeros((len(traces), max(map(len, traces))), np.float32)
        for row, trace in zip(self._values, traces, strict=True):
            row[: len(trace)] = trace

        pieces = [_pieces(trace, sfreq) for trace in traces]
        together = _largest_group(pieces, EDGE_TOLERANCE * sfreq)
        if not together:
            raise InputError("All its channels are constant. Download the files again.")
        starts = np.max([pieces[position][:, 0] for position in together], axis=0).tolist()
        ends = np.min([pieces[position][:, 1] for position in together], axis=0).tolist()
        self.segments = [
            Segment(onset=start / sfreq, duration=(end - start) / sfreq, stored_at=start / sfreq)
            for start, end in zip(starts, ends, strict=True)
            if end > start
        ]
        self.channels = [
            channel if position in together else replace(channel, bad=True)
            for position, channel in enumerate(channels)
        ]
        self.annotations: list[Event] = []
        self.warnings: list[str] = []
        if others := [c.name for position, c in enumerate(channels) if position not in together]:
            self.warnings.append(
                f"The padding of {listing(others, 3)} differs from that of the patient's other "
                "channels, so they may not be simultaneous. They are left out."
            )

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self._values[list(channels), start:stop]


def _pieces(trace: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the stretches between the padding, as rows of (first sample, end)."""
    is_signal = np.full(len(trace), True)
    for start, end in runs_of(trace[1:] == trace[:-1], SHORTEST_PADDING * sfreq):
        is_signal[start : end + 1] = False
    return runs_of(is_signal)


def _largest_group(pieces: Sequence[np.ndarray], tolerance: float) -> list[int]:
    """Return the positions of the traces with the most common pieces. More signal wins a tie."""
    groups: list[list[int]] = []
    for position, edges in enumerate(pieces):
        if not len(edges):
            continue
        for group in groups:
            first = pieces[group[0]]
            if first.shape == edges.shape and np.abs(first - edges).max() <= tolerance:
                group.append(position)
                break
        else:
            groups.append([position])
    return max(groups, key=lambda group: (len(group), np.diff(pieces[group[0]]).sum()), default=[])
