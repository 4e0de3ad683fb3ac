"""Find the padding in the traces of the MNI Open iEEG Atlas, and turn it into gaps.

A trace is one channel's samples: a minute of signal in up to five pieces. The atlas pads it to
68 s with a constant value, for 2 s between the pieces and for the remaining time at the end. Here
each piece becomes a segment (a stretch without gaps), so that no window or filter touches padding.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from omni_fm.extension import Channel, Event, InputError, Segment, listing
from omni_fm.signals import runs_of

MIN_PADDING_SECONDS = 1.0
# The edges of a piece can differ slightly between channels, because a sample next to the padding
# can have the padding's value by chance.
EDGE_TOLERANCE_SECONDS = 0.05


class PaddedSignal:
    """A ``Signal`` made from one patient's traces, with a segment for each piece.

    Traces whose pieces begin and end at the same times are taken to be simultaneous. The largest
    group of such traces is kept, and all other channels are marked bad.

    ``Signal`` is the platform's interface to an open recording. The platform looks at ``channels``,
    ``segments``, ``annotations`` and ``warnings``, and then calls ``read`` for the samples of each
    segment. A channel that is marked bad gets no windows.

    Parameters
    ----------
    channels : sequence of Channel
        The header of each trace. All must have the same sampling rate.
    traces : sequence of ndarray, each of shape (n_times,)
        The samples with their padding, in the unit that the header gives.
    """

    def __init__(self, channels: Sequence[Channel], traces: Sequence[np.ndarray]) -> None:
        sfreq = channels[0].sfreq
        if any(channel.sfreq != sfreq for channel in channels):
            raise InputError(
                "The patient's channels differ in sampling rate. Download the files again."
            )
        self._values = np.zeros((len(traces), max(map(len, traces))), np.float32)
        for row, trace in zip(self._values, traces, strict=True):
            row[: len(trace)] = trace

        # One array for each trace, with a row (start, stop) for each of its pieces, in samples.
        pieces = [_find_pieces(trace, sfreq) for trace in traces]
        # The indices of the traces that are kept.
        simultaneous = _largest_matching_group(pieces, EDGE_TOLERANCE_SECONDS * sfreq)
        if not simultaneous:
            raise InputError("All the patient's channels are constant. Download the files again.")
        # A segment has only the samples that are signal in every kept channel.
        starts = np.max([pieces[position][:, 0] for position in simultaneous], axis=0).tolist()
        ends = np.min([pieces[position][:, 1] for position in simultaneous], axis=0).tolist()
        # `stored_at` is where a segment begins in `_values`, in seconds. The padding is stored
        # there too, so it equals the onset.
        self.segments = [
            Segment(onset=start / sfreq, duration=(end - start) / sfreq, stored_at=start / sfreq)
            for start, end in zip(starts, ends, strict=True)
            if end > start
        ]
        self.channels = [
            channel if position in simultaneous else replace(channel, bad=True)
            for position, channel in enumerate(channels)
        ]
        self.annotations: list[Event] = []
        self.warnings: list[str] = []
        mismatched = [
            channel.name
            for position, channel in enumerate(channels)
            if position not in simultaneous
        ]
        if mismatched:
            self.warnings.append(
                f"The padding of {listing(mismatched, 3)} differs from that of the patient's other "
                "channels, so they may not be simultaneous. They are left out."
            )

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return the samples ``start:stop`` of some channels, shape (n_channels, n_times)."""
        return self._values[list(channels), start:stop]


def _find_pieces(trace: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the start and stop sample of each piece, shape (n_pieces, 2)."""
    is_signal = np.full(len(trace), True)
    equals_next = trace[1:] == trace[:-1]
    # `runs_of` gives (start, stop) of each run of True that has at least the given length.
    for start, end in runs_of(equals_next, MIN_PADDING_SECONDS * sfreq):
        is_signal[start : end + 1] = False  # n equal pairs span n + 1 samples
    return runs_of(is_signal)


def _largest_matching_group(pieces: Sequence[np.ndarray], tolerance_samples: float) -> list[int]:
    """Return the indices of the traces in the largest group whose pieces match.

    If groups have the same size, the one with the most samples of signal is chosen.
    """
    groups: list[list[int]] = []
    for position, edges in enumerate(pieces):
        if len(edges) == 0:
            continue
        for group in groups:
            group_edges = pieces[group[0]]
            same_count = group_edges.shape == edges.shape
            if same_count and np.abs(group_edges - edges).max() <= tolerance_samples:
                group.append(position)
                break
        else:
            groups.append([position])

    def traces_and_samples(group: list[int]) -> tuple[int, int]:
        return len(group), np.diff(pieces[group[0]]).sum()

    return max(groups, key=traces_and_samples, default=[])
