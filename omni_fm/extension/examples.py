"""Define ``Examples``, through which a plugin reads windows from the shard sets.

A shard set is a folder of windows that ``omni-fm shard`` wrote. Its index is a table with one row
for each window. An *adapter* is a plugin that fits an encoder to a task, and a *baseline* is a
classical estimator that the model is compared with. Both get their windows as ``Examples``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


class Examples(Protocol):
    """A set of windows, such as the training set, whose signals are read on demand.

    The platform makes these objects, and a plugin only uses them. A position is a number from 0
    to ``len(examples) - 1``.
    """

    @property
    def index(self) -> pd.DataFrame:
        """The windows' rows of ``Tables.index``, in the order of their positions."""

    @property
    def targets(self) -> np.ndarray | None:
        """Each window's class number, counted from 0. None if the labels are withheld."""

    def __len__(self) -> int:
        """Return the number of windows."""

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read some of the windows into memory.

        Parameters
        ----------
        positions : ndarray of int, shape (n_windows,)
            The positions of the windows to read.

        Returns
        -------
        signals : ndarray of float32, shape (n_windows, n_channels, n_times)
            The windows, in µV. For an adapter they are prepared as the encoder's ``InputNeeds``
            ask, and for a baseline they are as they were sharded.
        sfreq : ndarray, shape (n_windows,)
            The sampling rate of each window, in Hz.
        """

    def map(self, function: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        """Apply a function, such as a feature extractor, to all windows, one batch at a time.

        The ranks (the processes of the run) share the work, so every rank must make this call.
        The results are cached: a run calls one function on one window only once.

        Parameters
        ----------
        function : callable
            Called as ``function(signals, sfreq)``, with windows of shape
            (batch, n_channels, n_times) in µV, and the sampling rate in Hz that they all have.
            It returns an array with one row for each window.

        Returns
        -------
        ndarray, shape (len(self), ...)
            The rows of all windows, in the order of their positions.
        """

    def select(self, positions: np.ndarray, targets: np.ndarray | None = None) -> Examples:
        """Return a subset of the windows, with new targets or with none.

        Parameters
        ----------
        positions : ndarray of int, shape (n_windows,)
            The positions of the windows to keep.
        targets : ndarray of int, shape (n_windows,), or None
            The classes of those windows, such as pseudo-labels. The present targets are not
            kept: to keep them, pass ``examples.targets[positions]``.

        Returns
        -------
        Examples
            The subset. No signal is read.
        """

    def in_context(self) -> tuple[Examples, Sequence[tuple[np.ndarray, np.ndarray]]]:
        """Add the windows around these, and arrange them all by time and channel.

        The added windows are from the same recordings and the same part of the split. A *stretch*
        is a run of windows that follow each other at the recording's stride, without a gap.

        Returns
        -------
        windows : Examples
            These windows and their context. If these have targets, the added ones have -1.
        stretches : sequence of (onsets, positions)
            For each stretch, its onsets in seconds, of shape (n_onsets,), and the positions in
            ``windows``, of shape (n_onsets, n_channels). A position is -1 for a missing window.

        Raises
        ------
        InputError
            If the windows are multichannel, or centred on events.
        """
