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
import torch
from pandas.util import hash_pandas_object
from torch import nn

from omni_fm.extension.augmentation import augment
from omni_fm.extension.augmentation_options import Augmentation
from omni_fm.extension.batch import Batch
from omni_fm.extension.context import ContextClassifier
from omni_fm.inference.context import require_regular_windows, stretch_probabilities
from omni_fm.inference.row_cache import RowCache
from omni_fm.inference.runner import (
    Forward,
    embedding_forward,
    probability_forward,
    run_on_ranks,
    state_forward,
)
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.inference.transform import Transform
from omni_fm.ranks import Ranks
from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.settings import distinct_preprocessing, strides_of_recordings
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.stretches import Stretch, arrange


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
    context_mask : ndarray of bool, shape (n_rows,), or None
        Marks the other rows that a model may see as the context of these, such as all those in the
        same part of the split. None means no others.
    """

    source: ShardSource
    ranks: Ranks
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    targets: np.ndarray | None = None
    context_mask: np.ndarray | None = None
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

    def with_context(self, mask: np.ndarray) -> Self:
        """Return the same windows, for which the marked rows may serve as context."""
        return replace(self, context_mask=mask)

    def in_context(self) -> tuple[Self, list[Stretch]]:
        """Add the context of these windows, and arrange all by time and channel.

        These windows stay first, and in their order.
        """
        shards = self.source.shards
        recording_of_row = recording_of_rows(shards)
        is_used = np.bincount(recording_of_row[self.rows], minlength=len(shards.recordings)) > 0
        for settings in distinct_preprocessing(shards, is_used):
            require_regular_windows(settings)
        rows, targets = self.rows, self.targets
        if self.context_mask is not None:
            is_added = self.context_mask & is_used[recording_of_row]
            is_added[rows] = False
            rows = np.append(rows, np.flatnonzero(is_added))
            if targets is not None:
                targets = np.append(targets, np.full(is_added.sum(), -1))

        onsets = shards.index["onset"].to_numpy()[rows]
        channels, _ = pd.factorize(shards.index["channel"].iloc[rows], sort=True)
        strides, sfreqs = strides_of_recordings(shards), shards.recordings["sfreq"].to_numpy()
        recordings = pd.Series(recording_of_row[rows])
        stretches = []
        for recording, members in recordings.groupby(recordings).indices.items():
            stride, sfreq = strides[recording], sfreqs[recording]
            for times, positions in arrange(onsets[members], channels[members], stride, sfreq):
                stretches.append(Stretch(times, np.where(positions >= 0, members[positions], -1)))
        return self.at(rows, targets), stretches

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

    def embeddings(
        self, network: nn.Module, augmentation: Augmentation | None = None
    ) -> np.ndarray:
        """Return the output of the network's encoder, (n_windows, dim).

        With an ``augmentation``, each minute of a recording gets one random equipment.
        """
        network.to(self.ranks.device).eval()
        forward = embedding_forward(network)
        if augmentation is None:
            return self._run(forward, "embedding")
        minutes = self.index[["dataset", "recording"]].assign(minute=self.index["onset"] // 60)
        seeds = hash_pandas_object(minutes, index=False).to_numpy().astype(np.int64)
        has_statistics = self.source.transform.adds_context

        def embed_augmented(positions: np.ndarray) -> np.ndarray:
            signals, sfreq = self.read(positions)
            tensors = torch.tensor(signals), torch.tensor(sfreq).float()
            batch = Batch(*tensors, seeds=torch.tensor(seeds[positions]))
            return forward(
                augment(batch, augmentation, context=has_statistics).signals.numpy(), sfreq
            )

        batches = self.source.batch_positions(self.rows)
        return run_on_ranks(embed_augmented, batches, self.ranks, "embedding augmented windows")

    def probabilities(self, classifier: nn.Module) -> np.ndarray:
        """Return the classifier's probabilities, (n_windows, n_classes)."""
        classifier.to(self.ranks.device).eval()
        if isinstance(classifier, ContextClassifier):
            windows, stretches = self.in_context()
            states = windows._run(state_forward(classifier), "scoring")
            return stretch_probabilities(classifier, stretches, states, range(len(self)))
        return self._run(probability_forward(classifier), "scoring")

    def _run(self, forward: Forward, activity: str) -> np.ndarray:
        """Apply ``forward`` to all windows. ``activity`` is the label of the progress bar."""
        batches = self.source.batch_positions(self.rows)
        return run_on_ranks(lambda batch: forward(*self.read(batch)), batches, self.ranks, activity)


def untransformed_examples(shards: ShardSet, ranks: Ranks) -> ShardExamples:
    """Return an empty selection that reads windows exactly as stored, as baselines need them."""
    every_recording = np.full(len(shards.recordings), True)
    return ShardExamples(ShardSource(shards, every_recording, Transform()), ranks)
