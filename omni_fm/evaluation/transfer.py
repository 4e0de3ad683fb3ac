"""Splits for a transfer: all of the source trains, and the target's later time is tested on."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from omni_fm.evaluation.chronology import CLOSE, on_timelines
from omni_fm.evaluation.labelling import Labelled
from omni_fm.evaluation.splits import PARTS, share_of
from omni_fm.extension.errors import InputError, listing
from omni_fm.recipes.schemas import FinetuneData

_TRAIN, _VALIDATION, _TEST = range(len(PARTS))


@dataclass(frozen=True)
class Transfer:
    """For each window: its position in PARTS or -1, and whether it is ``given`` of the target."""

    labelled: Labelled
    parts: np.ndarray
    given: np.ndarray
    notes: list[str]


def transfer(labelled: Labelled, data: FinetuneData) -> Transfer:
    """A recording of the target that has no label is given whole."""
    source, target, notes = _sides(labelled, data)
    windows, ordering = on_timelines(labelled, target & labelled.used)
    parts = np.where(source[labelled.recording], _TRAIN, -1).astype(np.int8)
    given = (target & ~labelled.used)[labelled.recording]
    for _, own in windows.sort_values(["time", "series"], kind="stable").groupby("person"):
        parts[own.index], given[own.index] = _divided(own, data)
    if data.transductive:
        given = target[labelled.recording]
    labelled = replace(labelled, unlabelled=target)
    return Transfer(labelled, parts, given, _protocol(data) + notes + ordering)


def _sides(labelled: Labelled, data: FinetuneData) -> tuple[np.ndarray, np.ndarray, list[str]]:
    if not data.target:
        raise InputError("data.split=transfer needs data.target, the subjects or datasets to test.")
    if data.label_fraction < 1 or data.shots:
        raise InputError(
            "A transfer takes every label of the source, so data.label_fraction and data.shots do "
            "not apply. Give the target's share with data.target_labels."
        )
    if not (data.target_signal or data.target_labels or data.transductive):
        raise InputError(
            "This transfer is given nothing of its target. Raise data.target_signal or "
            "data.target_labels, or set data.transductive=true."
        )
    target, person = labelled.cohort.named(data.target), labelled.cohort.who["person"]
    if not (target & labelled.used).any():
        raise InputError(
            "The task labels no window of data.target, so nothing can be scored. Label one of its "
            "recordings at least. " + " ".join(labelled.labels.notes)
        )
    same = labelled.used & ~target & person.isin(person[target]).to_numpy()
    source = labelled.used & ~target & ~same
    if not source.any():
        raise InputError(
            "Every labelled subject is in data.target, so there is no source. Add its shard set "
            "to --shards, or name fewer subjects."
        )
    note = f"{same.sum():,} recording(s) are left out of the source, as their person is a target."
    sides = f"The source is {_who(labelled, source)}. The target is {_who(labelled, target)}."
    return source, target, [sides] + [note] * bool(same.any())


def _who(labelled: Labelled, chosen: np.ndarray) -> str:
    counts = labelled.cohort.recordings[chosen].groupby("dataset")["subject"].nunique()
    return listing(f"{count:,} subject(s) of {dataset}" for dataset, count in counts.items())


def _first(count: int, share: float) -> int:
    """One at least, if the share is above 0, and never all of several."""
    return min(int(np.ceil(share * count - 1e-9)), max(count - 1, 1))


def _divided(windows: pd.DataFrame, data: FinetuneData) -> tuple[np.ndarray, np.ndarray]:
    """Take one person's windows in order of time. Return their parts, and which are given."""
    parts, given = np.full(len(windows), _TEST), np.full(len(windows), False)
    times, lengths = windows["time"].to_numpy(), windows["window"].to_numpy()
    lines = windows.groupby("series").indices.values()
    for own in lines:
        moments = np.unique(times[own])
        given[own] = np.isin(times[own], moments[: _first(len(moments), data.target_signal)])
    parts[given] = -1
    for target, own in windows.groupby("target").indices.items():
        # The channels of one moment stay together.
        moments = windows.iloc[own].groupby(["time", "series"]).ngroup().to_numpy()
        count = _first(moments.max() + 1, data.target_labels) if target >= 0 else 0
        parts[own[moments < count]] = _VALIDATION
        parts[own[moments < count - share_of(count, data.validation)]] = _TRAIN
    given |= parts != _TEST
    for own in lines:
        for part, earlier in ((_TEST, given[own]), (_VALIDATION, parts[own] == _TRAIN)):
            near = _near(times[own], lengths[own], earlier, data.gap)
            parts[own[near & (parts[own] == part)]] = -1
    return parts, given & (parts != _VALIDATION)


def _near(starts: np.ndarray, lengths: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
    """Mark the windows that overlap one of the others, or come within ``gap`` seconds of it."""
    reach = np.append(-np.inf, np.maximum.accumulate((starts + lengths)[others]))
    begun = np.searchsorted(starts[others], starts + lengths + gap - CLOSE)
    return reach[begun] > starts - gap + CLOSE


def _protocol(data: FinetuneData) -> list[str]:
    def percent(share: float) -> str:
        return f"{100 * share:g}%"

    labels = (
        f"The first {percent(data.target_labels)} of each class of each target subject keep their "
        "labels. An episode, such as a seizure, may go on into the test set, which flatters it."
        if data.target_labels
        else "The transfer is unsupervised: it is given no label of the target."
    )
    early = f"the first {percent(data.target_signal)} of each subject's time"
    parts = [early] * bool(data.target_signal) + ["the labelled windows"] * bool(data.target_labels)
    signal = (
        "Transductive: fitting and any alignment are given all of the target's signal, the test "
        "windows too. A model that is used as the signal comes in cannot have that."
        if data.transductive
        else "Fitting and any alignment are given only the target's training part: "
        f"{' and '.join(parts)}."
    )
    return [labels, signal]
