"""The tables of some recordings alone."""

from functools import cached_property

import numpy as np
import pandas as pd

from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.shard_set import ShardSet


class TableSubset:
    """With ``windows``, a recording is known only up to its first window that they leave out."""

    def __init__(
        self, shards: ShardSet, recordings: np.ndarray, windows: np.ndarray | None = None
    ) -> None:
        self._shards, self._recordings, self._windows = shards, recordings, windows
        self.recordings = shards.recordings[recordings].reset_index(drop=True)

    def _within(self, table: pd.DataFrame, key: str = "recording") -> pd.DataFrame:
        if self._recordings.all():
            return table
        own, chosen = (
            pd.MultiIndex.from_frame(t[["dataset", key]]) for t in (table, self.recordings)
        )
        return table[own.isin(chosen)].reset_index(drop=True)

    @cached_property
    def index(self) -> pd.DataFrame:
        chosen = self._windows
        if chosen is None:
            chosen = self._recordings[recording_of_rows(self._shards)]
        index = self._shards.index
        return index if chosen.all() else index[chosen].reset_index(drop=True)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        return self._within(self._shards.subjects, "subject")

    @cached_property
    def channels(self) -> pd.DataFrame:
        return self._within(self._shards.channels)

    @cached_property
    def events(self) -> pd.DataFrame:
        events, keys = self._within(self._shards.events), ["dataset", "recording"]
        if self._windows is None:
            return events
        ends = self._shards.index[~self._windows].groupby(keys)["onset"].min()
        later = events["onset"] >= events[keys].join(ends, on=keys)["onset"]
        return events[~later].reset_index(drop=True)
