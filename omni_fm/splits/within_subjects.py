"""What the schemes that split each person's time share: timelines, and a fold of windows.

A *timeline* is one person's recordings laid end to end. The optional column ``order`` of the table
of recordings orders them. The column ``series`` gives a person several timelines, for recordings
whose order relative to each other is not known. ``episode`` tells which clips are of one seizure.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError
from omni_fm.splits.fold import Fold

ROUNDING = 1e-6  # seconds


@dataclass(frozen=True)
class WithinSubjectFold(Fold):
    """A fold whose ``parts`` has one value for each window, in place of each recording."""

    within_subjects = True

    def window_mask(self, *parts: str) -> np.ndarray:
        return self._in_parts(parts)

    def recording_mask(self, *parts: str) -> np.ndarray:
        return self.labelled.recordings_of(self._in_parts(parts))

    def trivially_leaking(self, allowed: bool) -> np.ndarray:
        """If no channel's label ever changes, recognising the channel is enough to pass."""
        person = self.labelled.cohort.identities["person"]
        tested = self.recording_mask("test")
        on_both_sides = same_person(person, self.recording_mask("train")) & same_person(
            person, tested
        )
        if not on_both_sides.any() or _labels_change(self.labelled, on_both_sides):
            return super().trivially_leaking(allowed)
        if not allowed:
            raise InputError(
                "These labels never change within a subject's channel, so a split in time would "
                "test on the very labels that it trains on. Choose another data.split or, to score "
                "with the leakage marked, set data.allow_leakage=true."
            )
        return tested


def on_timelines(
    labelled: LabelledWindows, recordings: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Place the windows of the marked recordings on their timelines, and return any notes.

    The table is indexed by the windows' rows. It has the columns ``person``, ``series``,
    ``episode``, ``target``, ``window`` (its length) and ``time`` (its onset on the timeline).
    """
    labelled.aggregation.check_partial_recordings("be split in time. Choose another data.split")
    starts, ordered_by_name = _recording_starts(labelled, recordings)
    rows = np.flatnonzero(recordings[labelled.recording_of_window])
    windows = starts.loc[labelled.recording_of_window[rows]].set_axis(rows)
    windows["time"] = windows["start"] + labelled.cohort.shards.index["onset"].iloc[rows]
    windows["target"] = labelled.targets[rows]
    notes = []
    if ordered_by_name:
        notes.append(
            "Where the fact `order` is missing or tied, names were taken to be in order of time."
        )
    return windows, notes


def _labels_change(labelled: LabelledWindows, recordings: np.ndarray) -> bool:
    """Tell whether any subject's channel has windows of two classes."""
    windows = (labelled.targets >= 0) & recordings[labelled.recording_of_window]
    keys = ["dataset", "subject", "channel"]
    table = labelled.cohort.shards.index.loc[windows, keys].assign(target=labelled.targets[windows])
    return bool(table.drop_duplicates().duplicated(keys).any())


def _recording_starts(
    labelled: LabelledWindows, recordings: np.ndarray
) -> tuple[pd.DataFrame, bool]:
    """Give each recording its ``start`` on its timeline. Also tell if names had to order some."""
    table = _timeline_facts(labelled.cohort, labelled.recording_of_window)[recordings]
    _require_complete_order(table)
    has_ties = table.duplicated(["dataset", "subject", "series", "order"]).any()
    table = table.assign(
        episode=pd.factorize(table["episode"])[0],
        subject=table["subject"].map(_natural_sort_key),
        recording=table["recording"].map(_natural_sort_key),
    ).sort_values(["dataset", "subject", "order", "recording"])
    table["start"] = table.groupby(["person", "series"])["length"].cumsum() - table["length"]
    return table[["person", "series", "episode", "start", "window"]], bool(has_ties)


def _timeline_facts(cohort: Cohort, recording_of_window: np.ndarray) -> pd.DataFrame:
    columns = ["dataset", "subject", "recording", "window", "order", "series", "episode"]
    table = cohort.recordings.reindex(columns=columns)
    last_ends = cohort.shards.index["onset"].groupby(recording_of_window).max() + table["window"]
    return table.assign(
        person=cohort.identities["person"],
        series=table["series"].astype(object).fillna("").astype(str),
        length=np.maximum(last_ends, cohort.recordings["duration"]),  # gaps make the first longer
    )


def _require_complete_order(table: pd.DataFrame) -> None:
    if not pd.api.types.is_numeric_dtype(table["order"]):
        raise InputError(
            "The recordings' fact `order` has words. Give numbers that grow with time."
        )
    orders = table.groupby(["dataset", "subject", "series"])["order"]
    n_known, n_recordings = orders.transform("count"), orders.transform("size")
    incomplete = table["subject"][(n_known > 0) & (n_known < n_recordings)]
    if len(incomplete):
        raise InputError(
            f"Only some recordings of {incomplete.iloc[0]} have the fact `order`. Give it to all "
            "of them, in tables.recordings."
        )


def _natural_sort_key(name: str) -> str:
    """Pad numbers with zeros, so that run9 comes before run10."""
    return re.sub(r"[0-9]+", lambda number: number[0].zfill(20), name)
