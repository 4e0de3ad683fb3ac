"""Select windows of a shard set, and read them or run a network on them.

A *shard set* is a stored collection of windows. Its *index* is a table with one row for each
window. A *row* is a window's row number in the whole index, whereas a *position* counts from 0
within one selection of windows.

``ShardExamples`` implements the protocol ``Examples``, through which plugins get their training and
test windows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from torch import nn

from omni_fm.inference.row_cache import RowCache
from omni_fm.inference.runner import Forward, embedding_forward, probability_forward, run_on_ranks
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.inference.transform import Transform
from omni_fm.ranks import Ranks
from omni_fm.shards.shard_set import ShardSet


@dataclass(frozen=True)
class ShardExamples:
    """A selection of windows. A new object is empty, and ``at`` selects windows from its source.

    Attributes
    ----------
    source : ShardSource
        Reads the windows, and prepares them for the model.
    ranks : Ranks
        The processes of a distributed run, which share the computation.
    rows : ndarray of int, shape (n_windows,)
        The selected windows.
    targets : ndarray of int, shape (n_windows,), or None
        The class of each window, if it is known.
    """

    source: ShardSource
    ranks: Ranks
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    targets: np.ndarray | None = None
    # The results of ``map`` by function. Every selection shares this one dict.
    _caches: dict[object, RowCache] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> pd.DataFrame:
        return self.source.shards.index.iloc[self.rows]

    def at(self, rows: np.ndarray, targets: np.ndarray | None = None) -> Self:
        """Return the windows at these rows of the index."""
        return replace(self, rows=rows, targets=targets)

    def select(self, positions: np.ndarray, targets: np.ndarray | None = None) -> Self:
        """Return the windows at these positions of the selection. The old targets are not kept."""
        return self.at(self.rows[positions], targets)

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return windows (n, channels, time), and the sampling rate of each."""
        return self.source.read(self.rows[positions])

    def read_row(self, row: int) -> tuple[np.ndarray, float]:
        """Return any one window of the source, (channels, time), and its sampling rate."""
        signals, sfreq = self.source.read(np.array([row]))
        return signals[0], float(sfreq[0])

    def map(self, function: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        """Apply ``function(signals, sfreq)`` to all windows in batches, and cache the results."""

        def forward(signals: np.ndarray, sfreq: np.ndarray) -> np.ndarray:
            return function(signals, float(sfreq[0]))

        if function not in self._caches:
            self._caches[function] = RowCache(self.ranks)
        return self._caches[function].get(
            self.rows, lambda rows: self.at(rows)._run(forward, "describing")
        )

    def embeddings(self, network: nn.Module) -> np.ndarray:
        """Return the output of the network's encoder, (n_windows, dim)."""
        network.to(self.ranks.device).eval()
        return self._run(embedding_forward(network), "embedding")

    def probabilities(self, classifier: nn.Module) -> np.ndarray:
        """Return the classifier's probabilities, (n_windows, n_classes)."""
        classifier.to(self.ranks.device).eval()
        return self._run(probability_forward(classifier), "scoring")

    def _run(self, forward: Forward, activity: str) -> np.ndarray:
        """Apply ``forward`` to all windows. ``activity`` is the label of the progress bar."""
        batches = self.source.batch_positions(self.rows)
        return run_on_ranks(lambda batch: forward(*self.read(batch)), batches, self.ranks, activity)


def untransformed_examples(shards: ShardSet, ranks: Ranks) -> ShardExamples:
    """Return an empty selection that reads windows exactly as stored, as baselines need them."""
    every_recording = np.full(len(shards.recordings), True)
    return ShardExamples(ShardSource(shards, every_recording, Transform()), ranks)
