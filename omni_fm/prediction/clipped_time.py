"""Remember when a recording's windows were clipped, and mark the events that lie there.

A window is *clipped* if part of its signal was too large for the equipment. A ``PreparedRecording``
is an open recording with its preprocessing settings, and ``Windows`` is one chunk of its windows.
"""

from collections import defaultdict

import numpy as np
import pandas as pd

from omni_fm.signals.coverage import covered_length
from omni_fm.signals.prepared import ALL_CHANNELS, PreparedRecording
from omni_fm.signals.runs import joined_runs
from omni_fm.signals.windows import Windows

_ROUNDING = 1e-6  # seconds


class ClippedTime:
    """The time that the clipped windows of one recording cover, on each channel.

    Parameters
    ----------
    prepared : PreparedRecording
        The recording with its settings.

    Attributes
    ----------
    n_windows : int
        The number of clipped windows so far.
    """

    def __init__(self, prepared: PreparedRecording) -> None:
        self.n_windows = 0
        self._channel_numbers = {name: n for n, name in enumerate(prepared.channel_names)}
        self._window_seconds = prepared.settings.samples / prepared.settings.sfreq
        # For each channel number, arrays of rows (onset, end) in seconds.
        self._spans: dict[int, list[np.ndarray]] = defaultdict(list)

    def add(self, windows: Windows) -> None:
        """Take note of the clipped windows in a chunk."""
        onsets, channels = windows.onsets[windows.clipped], windows.channels[windows.clipped]
        self.n_windows += len(onsets)
        spans = np.column_stack([onsets, onsets + self._window_seconds])
        for channel in np.unique(channels):
            self._spans[int(channel)].append(joined_runs(spans[channels == channel], _ROUNDING))

    def mark(self, events: pd.DataFrame) -> pd.DataFrame:
        """Add the column ``clipped``: the share of each event's time that is in clipped windows.

        Parameters
        ----------
        events : DataFrame
            Has ``onset`` and ``duration`` in seconds, and ``channel``, which is a channel's name.
            For an event without a channel, the clipped windows of all channels count.

        Returns
        -------
        DataFrame
            A copy with the new column, whose values lie between 0 and 1.
        """
        onsets = events["onset"].to_numpy(float)
        # An event without a duration gets 1 if its moment is in a clipped window.
        durations = np.maximum(events["duration"].to_numpy(float), _ROUNDING)
        channels = np.array(
            [
                ALL_CHANNELS if pd.isna(name) else self._channel_numbers[name]
                for name in events["channel"]
            ]
        )
        shares = np.zeros(len(events))
        for channel in np.unique(channels):
            rows = channels == channel
            ends = onsets[rows] + durations[rows]
            shares[rows] = covered_length(self._spans_on(channel), onsets[rows], ends)
        return events.assign(clipped=(shares / durations).clip(0, 1).round(4))

    def _spans_on(self, channel: int) -> np.ndarray:
        """Return the clipped spans that concern a channel, or all channels."""
        pieces = [
            piece
            for number, pieces_of_channel in self._spans.items()
            if ALL_CHANNELS in (channel, number) or channel == number
            for piece in pieces_of_channel
        ]
        return np.vstack([np.empty((0, 2)), *pieces])
