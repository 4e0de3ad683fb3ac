"""Calibrates an encoder on each subject of the shard sets, when that subject is first read."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from omni_fm.models.channels import Layouts
from omni_fm.models.inference import Change
from omni_fm.models.surroundings import FEWEST_TO_CALIBRATE, ON_ITSELF
from omni_fm.shards.people import people, recording_of_rows
from omni_fm.shards.shard_set import ShardSet

Calibrate = Callable[[Callable[[], Iterable[np.ndarray]]], Change]


class Calibration:
    """A group is a subject with one layout. A dataset's records of no known subject are one.

    It is calibrated on its windows that are ``given`` or, if it has none, on all of them.
    """

    def __init__(
        self,
        calibrate: Calibrate,
        batches: Callable[[np.ndarray], Iterable[np.ndarray]],
        shards: ShardSet,
        layouts: Layouts,
        given: np.ndarray | None = None,
    ) -> None:
        self._calibrate, self._batches = calibrate, batches
        who, chosen = people(shards), layouts.of_recording >= 0
        self._unnamed = not who["identified"][chosen].all()
        table = shards.recordings[["dataset"]].assign(
            subject=who["name"].where(who["identified"], ""), layout=layouts.of_recording
        )
        groups = np.where(chosen, table.groupby(list(table)).ngroup(), -1)
        recording = recording_of_rows(shards)
        self._group = groups[recording]
        self._rows: dict[int, np.ndarray] = {}
        self.on_itself: list[int] = []  # the first recording of each such group
        for group, rows in pd.Series(self._group).groupby(self._group).indices.items():
            if group >= 0:
                own = rows[:0] if given is None else rows[given[rows]]
                self._rows[group] = own if len(own) else rows
                self.on_itself += [recording[rows[0]]] * (not len(own))
        self._changes: dict[int, Change] = {}

    def __call__(self, rows: np.ndarray, windows: np.ndarray) -> np.ndarray:
        """Take windows of one shape."""
        groups, changed = self._group[rows], np.empty_like(windows)
        for group in np.unique(groups).tolist():
            if group not in self._changes:
                self._changes[group] = self._calibrate(partial(self._batches, self._rows[group]))
            changed[groups == group] = self._changes[group](windows[groups == group])
        return changed

    def notes(self) -> Iterator[str]:
        if self.on_itself:
            yield ON_ITSELF
        if self._unnamed:
            yield "A dataset's records of no known subject are calibrated together, as one subject."
        if few := sum(len(rows) < FEWEST_TO_CALIBRATE for rows in self._rows.values()):
            yield (
                f"{few:,} subject(s) have under {FEWEST_TO_CALIBRATE} windows to calibrate on, "
                "which is rough. In a transfer, data.target_signal gives a target more."
            )
