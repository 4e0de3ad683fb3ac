"""Offer the windows of a shard set as a torch ``Dataset``.

A *shard set* is a folder of stored windows. Its *index* is a table with one row for each window,
and a window is identified by its row number there.

This is a file of its own so that opening a shard set does not import torch.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset


class WindowDataset(Dataset[dict[str, Any]]):
    """The dataset that ``ShardSet.dataset`` returns.

    Parameters
    ----------
    read : callable
        Takes rows of the shard set's index, and returns their windows in µV.
    rows : ndarray, shape (n_windows,)
        The row in the index of each item.
    sfreq : ndarray, shape (n_windows,)
        The sampling rate of each item, in Hz.
    """

    def __init__(
        self, read: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, sfreq: np.ndarray
    ) -> None:
        self._read = read
        self._rows = rows
        self._sfreq = sfreq

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int) -> dict[str, Any]:
        return self.__getitems__([position])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[dict[str, Any]]:
        """Read a whole batch at once, which is faster. A ``DataLoader`` calls this by itself."""
        rows = self._rows[list(positions)]
        sfreqs = self._sfreq[list(positions)]
        windows = torch.from_numpy(self._read(rows))
        return [
            {"signals": window, "sfreq": sfreq, "row": int(row)}
            for window, sfreq, row in zip(windows, sfreqs, rows, strict=True)
        ]
