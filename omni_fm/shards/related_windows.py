"""Draw batches of related windows, for objectives that compare windows with each other.

An *objective* is the plugin that computes the training loss. It can ask for groups and partners in
its ``BatchNeeds``.

A *group* is several consecutive windows of the batch that come from one recording, or from one
subject. A *partner* is a second window of the same recording that is drawn for each window of the
batch. A ``Partner`` object says whether it is on the same channel or another, and how far away in
time it may be.

The *index* is the table with one row for each stored window. A draw depends only on its random
generator and on the index. So every *rank* (a process of a distributed run) draws the same *global
batch* (the windows of all ranks), and then reads only its share. Draws are with replacement, and
there are no epochs.

In this file, a *row* is a window's row in the index. A *position* is its number after sorting the
windows by subject, recording and onset, so that each subject and recording is a range of positions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omni_fm.extension.sampling import BatchNeeds, Partner
from omni_fm.shards.blocks import Blocks

_ONSET_TOLERANCE = 1e-6  # seconds, for onsets that differ only by rounding


@dataclass(frozen=True)
class WindowCoordinates:
    """Where each window lies in its recording.

    Attributes
    ----------
    onsets : ndarray, shape (n_rows,)
        In seconds.
    channels : ndarray of int, shape (n_rows,)
        A number for each window's channel.
    """

    onsets: np.ndarray
    channels: np.ndarray


class RelatedWindows:
    """A sampler of groups and partners.

    Every window is equally likely, unless ``blocks.max_windows_per_subject`` is set. Then no
    subject weighs more than that many windows.

    Parameters
    ----------
    blocks : Blocks
        The windows to draw from, listed in *blocks*: runs of rows that belong to one recording.
        ``blocks.subject_of_recording`` must be set.
    coordinates : WindowCoordinates
        For all rows of the index.
    needs : BatchNeeds
        The groups and partners that the objective asks for.
    """

    def __init__(self, blocks: Blocks, coordinates: WindowCoordinates, needs: BatchNeeds) -> None:
        self.blocks = blocks
        self.needs = needs
        rows = blocks.rows(np.arange(blocks.windows))
        recordings = np.repeat(blocks.table["recording"], blocks.table["windows"])
        subjects = blocks.subject_of_recording[recordings]
        order = np.lexsort((coordinates.onsets[rows], recordings, subjects))
        # These three are indexed by position.
        self._rows = rows[order]
        self._onsets = coordinates.onsets[self._rows]
        self._channels = coordinates.channels[self._rows]

        positions = np.arange(len(rows))
        self._sorted_channel_keys = np.sort(self._channel_keys(self._channels, positions))
        self._recording_edges = _edges_of_runs(recordings[order])
        self._subject_edges = _edges_of_runs(subjects[order])
        weights = np.diff(self._subject_edges).clip(0, blocks.max_windows_per_subject)
        self._subject_probabilities = weights / max(weights.sum(), 1)

    def draw(
        self, size: int, random: np.random.Generator, slots: range
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Draw a global batch, and return one rank's share of it.

        Parameters
        ----------
        size : int
            The number of windows in the global batch, a multiple of the group size.
        random : numpy.random.Generator
            Must be in the same state on every rank.
        slots : range
            This rank's indices into the global batch.

        Returns
        -------
        rows : ndarray, shape (n_slots,)
        partners : dict of ndarray, shape (n_slots,)
            For each name in ``needs.partners``, the row of each window's partner.
        """
        positions = self._draw_groups(size, random)[slots]
        partners = {}
        for name, partner in self.needs.partners.items():
            uniforms = random.random(size)[slots]
            partners[name] = self._rows[self._choose_partners(positions, partner, uniforms)]
        return self._rows[positions], partners

    def _draw_groups(self, size: int, random: np.random.Generator) -> np.ndarray:
        """Return the positions of ``size`` windows, group after group."""
        n_groups = size // self.needs.group_size
        n_subjects = len(self._subject_probabilities)
        subjects = random.choice(n_subjects, n_groups, p=self._subject_probabilities)
        starts = self._subject_edges[subjects]
        stops = self._subject_edges[subjects + 1]
        if self.needs.group_by == "recording":
            # Taking the recording of a random window weighs each recording by its windows.
            starts, stops = self._recording_ranges(random.integers(starts, stops))
        members = _draw_distinct(stops - starts, self.needs.group_size, random)
        return (starts[:, None] + members).ravel()

    def _recording_ranges(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and stop position of each window's recording."""
        next_edges = np.searchsorted(self._recording_edges, positions, side="right")
        return self._recording_edges[next_edges - 1], self._recording_edges[next_edges]

    def _choose_partners(
        self, positions: np.ndarray, partner: Partner, uniforms: np.ndarray
    ) -> np.ndarray:
        """Return the position of each window's partner, chosen by a random number in [0, 1)."""
        channels = self._channels[positions]

        def candidates_before(limits: np.ndarray) -> np.ndarray:
            """Count the positions below ``limits`` whose channel suits the partner.

            Each window's count is off by a constant, which cancels in differences.
            """
            # The search also counts all windows of lower-numbered channels: that is the constant.
            keys = self._channel_keys(channels, limits)
            on_same_channel = np.searchsorted(self._sorted_channel_keys, keys)
            return on_same_channel if partner.channel == "same" else limits - on_same_channel

        # Listing the candidates would be slow. So they are counted, one is picked by its number,
        # and a binary search finds the position at which the count passes that number.
        edges = self._ranges_in_reach(positions, partner)
        earlier_start, earlier_stop, later_start, later_stop = candidates_before(edges)
        n_earlier = earlier_stop - earlier_start
        n_later = later_stop - later_start
        n_candidates = n_earlier + n_later
        picks = (uniforms * n_candidates).astype(np.int64)
        counts = np.where(picks < n_earlier, earlier_start + picks, later_start + picks - n_earlier)
        partners = _bisect(edges[0], edges[-1], lambda probe: candidates_before(probe + 1) > counts)
        # A window without a candidate is its own partner.
        return np.where(n_candidates > 0, partners, positions)

    def _ranges_in_reach(self, positions: np.ndarray, partner: Partner) -> np.ndarray:
        """Find the positions whose distance in time from each window suits the partner.

        The result, (4, n_windows), has the start and stop of the earlier range, then of the later.
        """
        nearest = partner.min_seconds - _ONSET_TOLERANCE
        farthest = partner.max_seconds + _ONSET_TOLERANCE
        times = self._onsets[positions] + np.array([[-farthest], [-nearest], [nearest], [farthest]])
        starts, stops = self._recording_ranges(positions)
        return _bisect(
            np.stack([starts, starts, positions + 1, positions + 1]),
            np.stack([positions, positions, stops, stops]),
            lambda probe: self._onsets.take(probe, mode="clip") >= times,
        )

    def _channel_keys(self, channels: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Make numbers that sort by channel, and then by position."""
        return channels.astype(np.int64) * len(self._rows) + positions


def _draw_distinct(totals: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draw ``count`` different numbers below each total, by Floyd's sampling algorithm.

    The result has the shape (len(totals), count). The numbers must differ, because a contrastive
    loss would otherwise be asked to tell a window from itself. Numbers repeat only where the total
    is less than ``count``.
    """
    highest = np.maximum(totals, count)[:, None] - count + np.arange(count)
    numbers = random.integers(highest + 1)
    for column in range(1, count):
        is_repeat = (numbers[:, :column] == numbers[:, column, None]).any(axis=1)
        numbers[is_repeat, column] = highest[is_repeat, column]
    return random.permuted(numbers, axis=1) % totals[:, None]


def _bisect(
    starts: np.ndarray, stops: np.ndarray, is_reached: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Find the first position in each range from which ``is_reached`` holds, or else its stop."""
    while (is_searching := starts < stops).any():
        middles = (starts + stops) // 2
        reached = is_reached(middles)
        starts = np.where(is_searching & ~reached, middles + 1, starts)
        stops = np.where(reached, middles, stops)
    return starts


def _edges_of_runs(values: np.ndarray) -> np.ndarray:
    """Return the start of each run of equal values, and then the end of the last."""
    return np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
