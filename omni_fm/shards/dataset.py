"""A shard set's windows as a torch ``Dataset``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset


class WindowDataset(Dataset[dict[str, Any]]):
    def __init__(
        self, read: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, sfreq: np.ndarray
    ) -> None:
        self._read, self._rows, self._sfreq = read, rows, sfreq

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int) -> dict[str, Any]:
        return self.__getitems__([position])[0]

    def __getitems__(self, positions: Sequence[int]) -> list[dict[str, Any]]:
        """A ``DataLoader`` asks for a whole batch, whose blocks are then each read once."""
        rows, rates = self._rows[list(positions)], self._sfreq[list(positions)]
        signals = torch.from_numpy(self._read(rows))
        return [
            {"signals": own, "sfreq": rate, "row": int(row)}
            for own, rate, row in zip(signals, rates, rows, strict=True)
        ]
