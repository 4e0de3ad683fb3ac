"""Put windows in order of time, for splits that test on the later time of the same people.

A *timeline* is one person's recordings, laid end to end. The user can control it with three
optional columns of the table of recordings. Messages call such a column a *fact*.

- ``order`` is a number that grows with time. Without it, recordings are ordered by their names.
- ``series`` names a group of recordings that gets a timeline of its own. It is for groups whose
  order relative to each other is not known.
- ``episode`` has the same value for all the clips of one seizure.

A *fold* is one division into three *parts*: train, validation and test. A *person* is all the
subject names that belong to one human or animal. ``labelled`` holds all windows with their labels.
``labelled.targets`` has each window's class number, or -1 for no label, and ``labelled.cohort`` has
the tables of recordings and of windows (``shards.index``).
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError
from omni_fm.splits.fold import Fold

ROUNDING = 1e-6  # times that differ by fewer seconds than this count as equal


@dataclass(frozen=True)
class WithinSubjectFold(Fold):
    """A fold that may put the windows of one recording into different parts.

    Unlike in ``Fold``, the array ``parts`` has one value for each window, not for each recording.
    """

    within_subjects = True

    def window_mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the windows in the named parts, such as "train"."""
        return self._in_parts(parts)

    def recording_mask(self, *parts: str) -> np.ndarray:
        """Return a mask of the recordings that have at least one window in these parts."""
        return self.labelled.recordings_of(self._in_parts(parts))

    def trivially_leaking(self, allowed: bool) -> np.ndarray:
        """Refuse labels that never change within a channel, such as "seizure onset zone".

        With such labels, a model could get a perfect score just by recognising the channels that it
        was trained on. If the user has ``allowed`` leakage, return a mask of the test recordings
        instead of raising an error. The mask is all False if the labels do change.
        """
        person = self.labelled.cohort.identities["person"]
        test_recordings = self.recording_mask("test")
        of_trained_person = same_person(person, self.recording_mask("train"))
        on_both_sides = of_trained_person & same_person(person, test_recordings)
        if not on_both_sides.any() or _labels_change(self.labelled, on_both_sides):
            return super().trivially_leaking(allowed)
        if not allowed:
            raise InputError(
                "These labels never change within a subject's channel, so a split in time would "
                "test on the very labels that it trains on. Choose another data.split or, to score "
                "with the leakage marked, set data.allow_leakage=true."
            )
        return test_recordings


def on_timelines(
    labelled: LabelledWindows, recordings: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Find the time of each window on its person's timeline.

    Parameters
    ----------
    labelled : LabelledWindows
    recordings : ndarray of bool, shape (n_recordings,)
        A mask of the recordings whose windows are wanted.

    Returns
    -------
    windows : DataFrame
        One line for each window, indexed by the window's row in the table of all windows. The
        columns are ``person``, ``series``, ``episode`` (as a number), ``class_number`` (-1 for no
        label), and three in seconds: ``window`` (the window's duration), ``time`` (its onset on the
        timeline) and ``start`` (the start of its recording on the timeline).
    notes : list of str
        A warning for the results, if the names of recordings had to decide their order.
    """
    # A task that counts events per minute needs whole recordings. The text ends its error message.
    labelled.aggregation.check_partial_recordings("be split in time. Choose another data.split")
    starts, ordered_by_name = _recording_starts(labelled, recordings)
    rows = np.flatnonzero(recordings[labelled.recording_of_window])
    windows = starts.loc[labelled.recording_of_window[rows]].set_axis(rows)
    windows["time"] = windows["start"] + labelled.cohort.shards.index["onset"].iloc[rows]
    windows["class_number"] = labelled.targets[rows]
    notes = []
    if ordered_by_name:
        notes.append(
            "Some recordings have no value of `order`, or the same value. Their order in time was "
            "assumed to be the order of their names."
        )
    return windows, notes


def _labels_change(labelled: LabelledWindows, recordings: np.ndarray) -> bool:
    """Tell whether any channel of a subject has windows of two classes in these recordings."""
    window_mask = (labelled.targets >= 0) & recordings[labelled.recording_of_window]
    keys = ["dataset", "subject", "channel"]
    table = labelled.cohort.shards.index.loc[window_mask, keys]
    table = table.assign(class_number=labelled.targets[window_mask])
    # Once equal lines are dropped, a channel that still occurs twice has two classes.
    return bool(table.drop_duplicates().duplicated(keys).any())


def _recording_starts(
    labelled: LabelledWindows, recordings: np.ndarray
) -> tuple[pd.DataFrame, bool]:
    """Return a table with each recording's ``start`` on its timeline, in seconds.

    The second result is True if ``order`` was missing or tied, so that names decided the order.
    """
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
    """Collect the columns that timelines need. An optional column that is absent is left empty."""
    columns = ["dataset", "subject", "recording", "window", "order", "series", "episode"]
    table = cohort.recordings.reindex(columns=columns)
    last_ends = cohort.shards.index["onset"].groupby(recording_of_window).max() + table["window"]
    return table.assign(
        person=cohort.identities["person"],
        series=table["series"].astype(object).fillna("").astype(str),
        # In a recording with gaps, the last window can end later than ``duration``.
        length=np.maximum(last_ends, cohort.recordings["duration"]),
    )


def _require_complete_order(table: pd.DataFrame) -> None:
    """Refuse an ``order`` that is not numeric, or that only some recordings of a series have."""
    if not pd.api.types.is_numeric_dtype(table["order"]):
        raise InputError(
            "The recordings' fact `order` contains text. Give numbers that grow with time."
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
