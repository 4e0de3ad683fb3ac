"""Restrict the tables of a shard set to some of its recordings.

A *shard set* is a folder of stored windows. It has tables of its subjects, recordings, channels and
events, and an *index* with one row for each window.

A *task* is the plugin that makes labels from those tables. It gets a subset in place of the whole
shard set, so that it cannot see recordings that the run does not use, or the labels of the test
data.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.shard_set import ShardSet


class TableSubset:
    """The five tables of a ``ShardSet``, with only the rows of the selected recordings.

    Parameters
    ----------
    shards : ShardSet
    recordings : ndarray of bool, shape (n_recordings,)
        Selects rows of ``shards.recordings``.
    windows : ndarray of bool, shape (n_windows,), optional
        Selects rows of ``shards.index``, for a split in time. A recording then keeps only the
        events that begin before its first window that is not selected.
    """

    def __init__(
        self, shards: ShardSet, recordings: np.ndarray, windows: np.ndarray | None = None
    ) -> None:
        self._shards = shards
        self._recording_mask = recordings
        self._window_mask = windows
        self.recordings = shards.recordings[recordings].reset_index(drop=True)

    def _select_rows(self, table: pd.DataFrame, key: str = "recording") -> pd.DataFrame:
        """Keep the rows whose dataset and ``key`` occur among the selected recordings."""
        if self._recording_mask.all():
            return table
        row_keys = pd.MultiIndex.from_frame(table[["dataset", key]])
        selected_keys = pd.MultiIndex.from_frame(self.recordings[["dataset", key]])
        return table[row_keys.isin(selected_keys)].reset_index(drop=True)

    @cached_property
    def index(self) -> pd.DataFrame:
        mask = self._window_mask
        if mask is None:
            mask = self._recording_mask[recording_of_rows(self._shards)]
        index = self._shards.index
        return index if mask.all() else index[mask].reset_index(drop=True)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        return self._select_rows(self._shards.subjects, "subject")

    @cached_property
    def channels(self) -> pd.DataFrame:
        return self._select_rows(self._shards.channels)

    @cached_property
    def events(self) -> pd.DataFrame:
        events = self._select_rows(self._shards.events)
        if self._window_mask is None:
            return events
        keys = ["dataset", "recording"]
        cutoffs = self._shards.index[~self._window_mask].groupby(keys)["onset"].min()
        # A recording whose windows are all selected has no cutoff (NaN), and keeps every event.
        is_after_cutoff = events["onset"] >= events[keys].join(cutoffs, on=keys)["onset"]
        return events[~is_after_cutoff].reset_index(drop=True)
