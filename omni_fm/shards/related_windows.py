"""Draws windows that belong together: groups of one recording or subject, and their partners.

A draw depends only on its random generator and on the index, so every rank draws the same global
batch, and reads only its own windows. Draws are with replacement, and there are no epochs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omni_fm.extension.sampling import BatchNeeds, Partner
from omni_fm.shards.blocks import Blocks

_TOLERANCE = 1e-6  # seconds, for onsets that differ only by rounding


@dataclass(frozen=True)
class WindowPlaces:
    """The onset in seconds and a number for the channel, for each row of the index."""

    onsets: np.ndarray
    channels: np.ndarray


class RelatedWindows:
    """Draws from some blocks, whose ``owners`` number each recording's subject.

    Every window is equally likely, unless the blocks have a cap: then no subject weighs more than
    that many windows.
    """

    def __init__(self, blocks: Blocks, places: WindowPlaces, needs: BatchNeeds) -> None:
        self.blocks, self.needs = blocks, needs
        rows = blocks.rows(np.arange(blocks.windows))
        recordings = np.repeat(blocks.table["recording"], blocks.table["windows"])
        subjects = blocks.owners[recordings]
        # In this order, each subject and each recording is one run of positions.
        order = np.lexsort((places.onsets[rows], recordings, subjects))
        self._rows = rows[order]
        self._onsets, self._channels = places.onsets[self._rows], places.channels[self._rows]
        positions = np.arange(len(rows))
        self._by_channel = np.sort(self._channel_keys(self._channels, positions))
        self._recording_edges = _edges_of_runs(recordings[order])
        self._subject_edges = _edges_of_runs(subjects[order])
        weights = np.diff(self._subject_edges).clip(0, blocks.cap)
        self._subject_chances = weights / max(weights.sum(), 1)

    def draw(
        self, size: int, random: np.random.Generator, wanted: range
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Draw ``size`` windows in whole groups. Return the ``wanted`` rows, and their partners."""
        positions = self._groups(size, random)[wanted]
        partners = {
            name: self._rows[self._partners(positions, partner, random.random(size)[wanted])]
            for name, partner in self.needs.partners.items()
        }
        return self._rows[positions], partners

    def _groups(self, size: int, random: np.random.Generator) -> np.ndarray:
        count = size // self.needs.group_size
        subjects = random.choice(len(self._subject_chances), count, p=self._subject_chances)
        starts, stops = self._subject_edges[subjects], self._subject_edges[subjects + 1]
        if self.needs.group_by == "recording":
            starts, stops = self._recordings_around(random.integers(starts, stops))
        members = _distinct(stops - starts, self.needs.group_size, random)
        return (starts[:, None] + members).ravel()

    def _recordings_around(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        runs = np.searchsorted(self._recording_edges, positions, side="right")
        return self._recording_edges[runs - 1], self._recording_edges[runs]

    def _partners(self, positions: np.ndarray, partner: Partner, chances: np.ndarray) -> np.ndarray:
        """Choose evenly among the windows that fit, by ``chances`` from 0 to 1."""
        channels = self._channels[positions]

        def fitting_before(limits: np.ndarray) -> np.ndarray:
            """Count the positions on a channel that fits, up to a constant for each window."""
            same = np.searchsorted(self._by_channel, self._channel_keys(channels, limits))
            return same if partner.channel == "same" else limits - same

        edges = self._spans_in_reach(positions, partner)
        early_start, early_stop, late_start, late_stop = fitting_before(edges)
        early, late = early_stop - early_start, late_stop - late_start
        choices = (chances * (early + late)).astype(np.int64)
        numbers = np.where(choices < early, early_start + choices, late_start + choices - early)
        chosen = _bisect(edges[0], edges[-1], lambda at: fitting_before(at + 1) > numbers)
        return np.where(early + late > 0, chosen, positions)

    def _spans_in_reach(self, positions: np.ndarray, partner: Partner) -> np.ndarray:
        """Return (4, windows): the start and stop of the earlier positions, then of the later."""
        nearest, farthest = partner.min_seconds - _TOLERANCE, partner.max_seconds + _TOLERANCE
        times = self._onsets[positions] + np.array([[-farthest], [-nearest], [nearest], [farthest]])
        first, end = self._recordings_around(positions)
        return _bisect(
            np.stack([first, first, positions + 1, positions + 1]),
            np.stack([positions, positions, end, end]),
            lambda at: self._onsets.take(at, mode="clip") >= times,
        )

    def _channel_keys(self, channels: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Make numbers that sort by channel, and then by position."""
        return channels.astype(np.int64) * len(self._rows) + positions


def _distinct(totals: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw ``count`` numbers below each total, by Floyd's method. Only a small total repeats any.

    A window that came twice in a group would be its own negative.
    """
    highest = np.maximum(totals, count)[:, None] - count + np.arange(count)
    chosen = random.integers(highest + 1)
    for column in range(1, count):
        taken = (chosen[:, :column] == chosen[:, column, None]).any(axis=1)
        chosen[taken, column] = highest[taken, column]
    return random.permuted(chosen, axis=1) % totals[:, None]


def _bisect(
    starts: np.ndarray, stops: np.ndarray, is_reached: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Find the first position in each range from which ``is_reached`` holds, or else its stop."""
    while (unsettled := starts < stops).any():
        middles = (starts + stops) // 2
        reached = is_reached(middles)
        starts = np.where(unsettled & ~reached, middles + 1, starts)
        stops = np.where(reached, middles, stops)
    return starts


def _edges_of_runs(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
