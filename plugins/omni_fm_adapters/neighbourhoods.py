"""Draw the training examples of the adapter ``context``: windows with their neighbourhoods.

A *moment* is all channels at one onset, and a *stretch* is a run of moments without a gap. A
window's *neighbourhood* is a table of moments by channels from its stretch. The window itself is
in the first row and the first column. The other moments and channels follow in no special order.

The training loop passes arrays of the shape (batch, channels, time). So the table is flattened to
one row for each window, which holds its signal or its embedding, followed by the ``N_EXTRA`` values
that ``unpack`` explains.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from omni_fm_adapters.context_network import ROUNDING
from omni_fm_adapters.context_options import ContextOptions

N_EXTRA = 3
# Longer contexts are represented by a random sample of their moments.
_MOST_MOMENTS_IN_SPAN = 13
_MOMENTS_IN_BASELINE = 6
_CUT_SHARE = 0.3  # of the examples lose their context on one side, as at a recording's edge
_ENDING_ARTEFACT_SHARE = 0.6  # of the artefacts begin or end within the span

# The versions of a window that training can ask for.
PLAIN, AUGMENTED, WITH_ARTEFACT = range(3)

# Maps positions of windows, and the version of each, to a row of values for each.
ReadRows = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Unpacked(NamedTuple):
    """A batch of neighbourhoods.

    Attributes
    ----------
    values : Tensor, shape (batch, n_moments, n_channels, n_values)
        Each window's signal or embedding, or zeros if it is absent.
    present : Tensor of bool, shape (batch, n_moments, n_channels)
    offsets : Tensor, shape (batch, n_moments)
        Seconds from the first moment.
    targets : Tensor of int64, shape (batch, n_channels)
        The class of each window of the first moment, or -1.
    """

    values: Tensor
    present: Tensor
    offsets: Tensor
    targets: Tensor


def count_moments(options: ContextOptions) -> int:
    """Return the number of moments in every neighbourhood."""
    in_span = _MOST_MOMENTS_IN_SPAN if options.span else 1
    return in_span + _MOMENTS_IN_BASELINE if options.baseline else in_span


def unpack(rows: Tensor, n_moments: int) -> Unpacked:
    """Undo the flattening of ``Neighbourhoods.read``."""
    table = rows.unflatten(1, (n_moments, -1))
    present, offsets, targets = table[..., -N_EXTRA:].unbind(dim=-1)
    return Unpacked(table[..., :-N_EXTRA], present > 0, offsets[:, :, 0], targets[:, 0].long())


@dataclass(frozen=True)
class Arranged:
    """Windows with their places in time.

    Attributes
    ----------
    stretches : sequence of (onsets, positions)
        As ``Examples.in_context`` returns them.
    index : DataFrame
        The windows' rows of the table of windows.
    targets : ndarray of int, shape (n_windows,)
        Each window's class, or -1 if it is only context.
    read_rows : callable
    balanced : bool
        Whether all classes should count the same, or each by its number of windows.
    """

    stretches: Sequence[tuple[np.ndarray, np.ndarray]]
    index: pd.DataFrame
    targets: np.ndarray
    read_rows: ReadRows
    balanced: bool = True


class Neighbourhoods:
    """A fixed, seeded list of neighbourhoods, from which the training loop draws its batches.

    Within a class, each corpus has the same share of the list, and within a corpus each subject.
    A recording's share of its subject's grows with the square root of its number of windows. So
    neither a patient with many seizures nor a long recording takes over.

    Parameters
    ----------
    windows : Arranged
    options : ContextOptions
    size : int
        The length of the list.
    seed : int
    is_training : bool
        Whether to augment, splice and cut the examples, add artefacts, and drop channels.
    """

    def __init__(
        self, windows: Arranged, options: ContextOptions, size: int, seed: int, is_training: bool
    ) -> None:
        self._windows = windows
        self._options = options
        self._seed = seed
        self._is_training = is_training
        self._sfreqs = windows.index["sfreq"].to_numpy()
        # For each window: its stretch, its moment and its channel.
        self._places = np.empty((len(windows.targets), 3), np.int32)
        for number, (_, positions) in enumerate(windows.stretches):
            moments, channels = np.nonzero(positions >= 0)
            places = np.stack([np.full(len(moments), number), moments, channels], axis=1)
            self._places[positions[moments, channels]] = places
        weights = _sampling_weights(windows)
        rng = np.random.default_rng([seed, *b"centres"])
        self._centres = rng.choice(len(weights), size, p=weights / weights.sum())
        self.targets = windows.targets[self._centres]

    def __len__(self) -> int:
        return len(self._centres)

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return flattened neighbourhoods, and the sampling rate of each."""
        drawn = [self._draw(int(position)) for position in positions]
        n_channels = max(table.shape[1] for table, _, _ in drawn)
        tables = np.full((len(drawn), count_moments(self._options), n_channels), -1)
        versions = np.full(tables.shape, PLAIN)
        offsets = np.zeros(tables.shape[:2])
        for number, (table, table_offsets, table_versions) in enumerate(drawn):
            tables[number, : len(table), : table.shape[1]] = table
            versions[number, : len(table), : table.shape[1]] = table_versions
            offsets[number, : len(table)] = table_offsets
        present = tables >= 0
        values = self._windows.read_rows(tables[present], versions[present])

        rows = np.zeros((*tables.shape, values.shape[1] + N_EXTRA), np.float32)
        rows[present, :-N_EXTRA] = values
        rows[..., -3] = present
        rows[..., -2] = offsets[..., None]
        rows[..., -1] = np.where(present, self._windows.targets[tables], -1)
        sfreqs = self._sfreqs[self._centres[positions]]
        return rows.reshape(len(drawn), -1, rows.shape[-1]), sfreqs

    def _draw(self, position: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return one example's table of windows, its offsets, and the version of each window."""
        options = self._options
        rng = np.random.default_rng([self._seed, position])
        centre = self._centres[position]
        table, offsets = self._around(centre, rng)
        if not self._is_training:
            return table, offsets, np.full(table.shape, PLAIN)

        if rng.random() < options.channel_dropout:
            table = table[:, : rng.integers(table.shape[1]) + 1]
        if rng.random() < _CUT_SHARE:
            is_kept = ~self._beyond_a_random_time(rng)(offsets)
            table, offsets = table[is_kept], offsets[is_kept]
        other_centre = rng.choice(self._centres)
        # One example has one sampling rate.
        if rng.random() < options.splice and self._sfreqs[other_centre] == self._sfreqs[centre]:
            other_table, other_offsets = self._around(other_centre, rng)
            other_table = other_table[:, np.arange(table.shape[1]) % other_table.shape[1]]
            is_beyond = self._beyond_a_random_time(rng)
            is_kept, is_added = ~is_beyond(offsets), is_beyond(other_offsets)
            n_moments = count_moments(options)
            table = np.vstack([table[is_kept], other_table[is_added]])[:n_moments]
            offsets = np.append(offsets[is_kept], other_offsets[is_added])[:n_moments]
        versions = np.full(table.shape, rng.choice([PLAIN, AUGMENTED]))
        if self.targets[position] == 0 and rng.random() < options.artefacts:
            versions[self._where_artefact_is(offsets, table.shape[1], rng)] = WITH_ARTEFACT
        return table, offsets, versions

    def _where_artefact_is(
        self, offsets: np.ndarray, n_channels: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a mask (moments, channels). About a quarter of the masks cover all channels."""
        on_channel = rng.random(n_channels) < rng.uniform(0, 1.3)
        at_moment = abs(offsets) <= self._options.span / 2 + ROUNDING
        if rng.random() < _ENDING_ARTEFACT_SHARE:
            at_moment &= ~self._beyond_a_random_time(rng)(offsets)
        return np.outer(at_moment, on_channel)

    def _beyond_a_random_time(self, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        """Draw a side and a time in the span. Return a test of whether offsets lie beyond it."""
        side = rng.choice([-1, 1])
        seconds = rng.uniform(0, self._options.span / 2)
        return lambda offsets: side * offsets > seconds

    def _around(self, centre: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return the table of the windows around one, and each moment's seconds from it."""
        options = self._options
        stretch, moment, channel = self._places[centre]
        onsets, positions = self._windows.stretches[stretch]
        reach = options.span / 2 + ROUNDING
        first, stop = np.searchsorted(onsets, [onsets[moment] - reach, onsets[moment] + reach])
        moments = _starting_with(moment, np.arange(first, stop), _MOST_MOMENTS_IN_SPAN, rng)
        if options.baseline:
            earliest = np.searchsorted(onsets, onsets[moment] - options.baseline - ROUNDING)
            earlier = rng.permutation(np.arange(earliest, first))[:_MOMENTS_IN_BASELINE]
            moments = np.append(moments, earlier)
        channels = _starting_with(channel, np.arange(positions.shape[1]), options.max_channels, rng)
        return positions[np.ix_(moments, channels)], onsets[moments] - onsets[moment]


def _starting_with(
    first: int, values: np.ndarray, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ``first``, and then other values in random order, up to ``most`` in all."""
    return np.append(first, rng.permutation(values[values != first]))[:most]


def _sampling_weights(windows: Arranged) -> np.ndarray:
    """Weight the labelled windows as ``Neighbourhoods`` says."""
    table = windows.index[["dataset", "subject", "recording"]].assign(target=windows.targets)
    recording_sizes = table.groupby(["target", "dataset", "recording"]).transform("size")
    table["weight"] = recording_sizes**-0.5
    for group in (["target", "dataset", "subject"], ["target", "dataset"]):
        table["weight"] /= table.groupby(group, dropna=False)["weight"].transform("sum")
    by_class = table.groupby("target")["weight"]
    weights = table["weight"] / by_class.transform("sum")
    if not windows.balanced:
        weights *= by_class.transform("size")
    return np.where(windows.targets >= 0, weights, 0)
