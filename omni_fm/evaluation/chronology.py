"""Splits each subject's time: the earliest part trains, and the latest is tested on."""

import re

import numpy as np
import pandas as pd

from omni_fm.evaluation.labelling import Labelled
from omni_fm.evaluation.splits import share_of
from omni_fm.extension.errors import InputError

CLOSE = 1e-6  # seconds


def in_time(
    labelled: Labelled, test: float, validation: float, gap: float
) -> tuple[np.ndarray, list[str]]:
    """Return each window's position in PARTS, or -1, and notes on the split.

    A window that reaches over a cut, or to within ``gap`` seconds of it, is in no part.
    """
    windows, notes = on_timelines(labelled, labelled.used)
    parts = np.full(len(labelled.targets), -1, np.int8)
    for _, own in windows.groupby("person"):
        counts = own["target"][own["target"] >= 0].value_counts().sort_index()
        rare = counts.idxmin() if len(counts) > 1 else -1
        for _, line in own.groupby("series"):
            cuts = _cuts(line[line["target"] >= 0], rare, test, validation)
            starts, ends = line["time"] + CLOSE, line["time"] + line["window"] + gap - CLOSE
            first, last = np.searchsorted(cuts, starts), np.searchsorted(cuts, ends)
            parts[line.index] = np.where(first == last, first, -1)
    note = (
        "The split is in time, within each subject. The scores say how the model does later in "
        "subjects that it was fitted to, and nothing about new subjects."
    )
    return parts, [note, *notes]


def on_timelines(labelled: Labelled, chosen: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """Give the chosen recordings' windows a ``time`` within their person's series, and notes."""
    if labelled.labels.rates is not None:
        raise InputError("A task that counts events per recording cannot be split in time.")
    recordings, by_name = _timelines(labelled, chosen)
    rows = np.flatnonzero(chosen[labelled.recording])
    windows = recordings.loc[labelled.recording[rows]].set_axis(rows)
    windows["time"] = windows["start"] + labelled.cohort.shards.index["onset"].iloc[rows]
    windows["target"] = labelled.targets[rows]
    unordered = (
        "Where the fact `order` is missing or tied, names were taken to be in order of time."
    )
    return windows, [unordered] * by_name


def changes_in_time(labelled: Labelled, chosen: np.ndarray) -> bool:
    """Tell whether any subject's channel has two classes. If none has, knowing it is enough."""
    known = (labelled.targets >= 0) & chosen[labelled.recording]
    table = labelled.cohort.shards.index.loc[known, ["dataset", "subject", "channel"]]
    found = table.assign(target=labelled.targets[known]).drop_duplicates()
    return bool(found.duplicated(list(table)).any())


def _timelines(labelled: Labelled, chosen: np.ndarray) -> tuple[pd.DataFrame, bool]:
    """Lay each person's recordings end to end. Also tell whether only their names ordered them."""
    cohort = labelled.cohort
    facts = ["dataset", "subject", "recording", "window", "order", "series", "episode"]
    table = cohort.recordings.reindex(columns=facts).assign(person=cohort.who["person"])
    ends = cohort.shards.index["onset"].groupby(labelled.recording).max() + table["window"]
    table = table.assign(length=np.maximum(ends, cohort.recordings["duration"]))[chosen]
    if not pd.api.types.is_numeric_dtype(table["order"]):
        raise InputError(
            "The recordings' fact `order` has words. Give numbers that grow with time."
        )
    table["series"] = table["series"].astype(object).fillna("").astype(str)
    table["episode"] = pd.factorize(table["episode"])[0]
    lines = table.groupby(["dataset", "subject", "series"])["order"]
    known, size = lines.transform("count"), lines.transform("size")
    if len(partly := table["subject"][(known > 0) & (known < size)]):
        raise InputError(
            f"Only some recordings of {partly.iloc[0]} have the fact `order`. Give it to all of "
            "them, in tables.recordings."
        )
    tied = table.duplicated(["dataset", "subject", "series", "order"]).any()
    for column in ("subject", "recording"):
        table[column] = table[column].map(lambda x: re.sub(r"[0-9]+", lambda n: n[0].zfill(20), x))
    table = table.sort_values(["dataset", "subject", "order", "recording"])
    table["start"] = table.groupby(["person", "series"])["length"].cumsum() - table["length"]
    columns = ["person", "series", "episode", "start", "window"]
    return table[columns], bool(tied)


def _cuts(windows: pd.DataFrame, rare: int, test: float, validation: float) -> np.ndarray:
    """Return the times at which validation and test begin.

    An episode is a run of the subject's rarest class, such as one seizure, and is never cut.
    With several, the shares are of the episodes, and a cut lies halfway between two.
    """
    moments = windows.assign(rare=windows["target"] == rare).groupby("time")[["rare", "episode"]]
    table = moments.max()
    times, inside = np.append(table.index, np.inf), table["rare"].to_numpy(bool)
    goes_on = inside[1:] & inside[:-1] & (np.diff(table["episode"]) == 0)
    firsts = np.flatnonzero(inside & ~np.append(False, goes_on))
    ends = np.flatnonzero(inside & ~np.append(goes_on, False)) + 1
    if len(firsts) > 1:
        places = np.concatenate([[0], (ends[:-1] + firsts[1:]) // 2])
        return times[places[_shares(len(firsts), test, validation)]]
    cuts = _shares(len(table), test, validation)
    if len(firsts) and not inside.all():
        nearer = np.where(cuts - firsts[0] < ends[0] - cuts, firsts[0], ends[0])
        cuts = np.where((firsts[0] < cuts) & (cuts < ends[0]), nearer, cuts)
    return times[cuts]


def _shares(count: int, test: float, validation: float) -> np.ndarray:
    """Count the items before validation and before test. Training keeps one at least."""
    before_test = count - share_of(count, test)
    return np.array([before_test - share_of(before_test, validation), before_test])
