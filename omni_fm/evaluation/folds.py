"""Turns a recipe's `data` into folds: which windows are fitted on, and which are tested on."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.chronology import in_time
from omni_fm.evaluation.labelling import Labelled
from omni_fm.evaluation.splits import PARTS, Population
from omni_fm.evaluation.transfer import transfer
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.recipes.schemas import FinetuneData

# The keys that only some schemes read.
_OWN_KEYS = {
    "folds": ["k-fold"],
    "fold": ["k-fold", "leave-subject-out", "leave-corpus-out"],
    "gap": ["chronological", "transfer"],
    **{key: ["transfer"] for key in ("target", "target_labels", "target_signal", "transductive")},
}


@dataclass(frozen=True)
class Fold:
    """``parts`` has positions in PARTS, or -1: for each window in a split in time, and else for
    each recording. ``held_out`` names the subject or corpus that is left out. In a transfer,
    ``target`` marks the target's windows whose signal may be fitted on.
    """

    labelled: Labelled
    scheme: str
    parts: np.ndarray
    held_out: str | None = None
    notes: list[str] = field(default_factory=list)
    target: np.ndarray | bool = False

    @property
    def within_subjects(self) -> bool:
        return self.scheme in ("chronological", "transfer")

    def windows(self, *parts: str) -> np.ndarray:
        chosen = np.isin(self.parts, [PARTS.index(part) for part in parts])
        return chosen if self.within_subjects else chosen[self.labelled.recording]

    def recordings(self, *parts: str) -> np.ndarray:
        chosen = np.isin(self.parts, [PARTS.index(part) for part in parts])
        return self.labelled.recordings_of(chosen) if self.within_subjects else chosen

    @property
    def given(self) -> np.ndarray:
        """Mark the windows whose signal training may use."""
        return self.windows("train") | self.target

    @property
    def fitted(self) -> np.ndarray:
        """Mark the recordings that may shape the model."""
        return self.recordings("train", "validation") | self.labelled.recordings_of(self.given)

    @property
    def divided(self) -> np.ndarray:
        """Mark the recordings that the split divides. A transfer's source stays whole."""
        return self.recordings(*["test"] if self.scheme == "transfer" else PARTS)

    @property
    def tested(self) -> np.ndarray:
        """The rows of the index that the test gives a prediction."""
        return np.flatnonzero(self.windows("test") & self.labelled.scored)

    def taught(self, part: str, data: FinetuneData, seed: int) -> np.ndarray:
        """Return the rows of a part whose labels may be learnt from.

        With few labels, each class gets them as people give them: recording by recording, each
        from its start. A smaller number lies within a larger.
        """
        labelled = self.labelled
        rows = np.flatnonzero(self.windows(part) & (labelled.targets >= 0))
        if data.label_fraction == 1 and data.shots is None:
            return rows
        turn = np.random.default_rng([seed, *b"labels"]).permutation(len(labelled.cohort.who))
        table = pd.DataFrame({"turn": turn[labelled.recording[rows]]}, rows)
        table = table.assign(target=labelled.targets[rows]).sort_values("turn", kind="stable")
        if data.shots:
            table = table[table.groupby("target")["turn"].rank(method="dense") <= data.shots]
        own = table.groupby("target")["turn"]
        wanted = np.ceil(data.label_fraction * own.transform("size") - 1e-9).clip(lower=1)
        return np.sort(table.index[own.cumcount() < wanted])

    def describe(self, rows: dict[str, np.ndarray]) -> dict[str, Any]:
        """Count the labelled windows among each part's rows."""
        labelled, who, parts = self.labelled, self.labelled.cohort.who, {}
        for part, own in rows.items():
            targets = labelled.targets[own]
            counts = np.bincount(targets[targets >= 0], minlength=len(labelled.classes)).tolist()
            if len(own):
                parts[part] = {
                    "subjects": sorted(who["name"][labelled.recordings_of(own)].unique()),
                    "windows": len(own),
                    "class_counts": dict(zip(labelled.classes, counts, strict=True)),
                }
        by = "subject" if who["identified"][self.divided].all() else "record"
        return {"by": by, "scheme": self.scheme, "parts": parts}


def numbered(parts: np.ndarray) -> np.ndarray:
    return pd.Index(PARTS).get_indexer(parts).astype(np.int8)


def make_folds(labelled: Labelled, data: FinetuneData) -> list[Fold]:
    """They follow from ``data`` and the labels alone, not from the recipe's ``seed``."""
    for key, schemes in _OWN_KEYS.items():
        if data.split not in schemes and getattr(data, key) != getattr(FinetuneData(), key):
            raise InputError(f"data.{key} needs data.split={' or '.join(schemes)}. Set that too.")
    if data.split == "chronological":
        parts, notes = in_time(labelled, data.test, data.validation, data.gap)
        folds = [Fold(labelled, data.split, parts, notes=notes)]
    elif data.split == "transfer":
        own = transfer(labelled, data)
        notes = own.notes + _no_effect(data, data.split)
        folds = [Fold(own.labelled, data.split, own.parts, notes=notes, target=own.given)]
    else:
        folds = list(_by_people(labelled, data))
    folds = [fold for fold in folds if len(fold.tested)] or folds
    return folds if data.fold is None else [_chosen(folds, data.fold)]


def _chosen(folds: list[Fold], asked: int | str) -> Fold:
    """Find a fold by its number, or by what it holds out, however that is hyphenated."""
    if isinstance(asked, int):
        if not 1 <= asked <= len(folds):
            raise InputError(f"data.fold is {asked}, but there are only {len(folds)} folds.")
        return folds[asked - 1]
    named = {fold.held_out: fold for fold in folds if fold.held_out}
    alike = [name for name in named if _letters(name) == _letters(asked)]
    if asked not in named and len(alike) != 1:
        raise InputError(f"data.fold: {unknown('held-out group', asked, named)} Or give a number.")
    return named[asked if asked in named else alike[0]]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _by_people(labelled: Labelled, data: FinetuneData) -> Iterator[Fold]:
    who, used = labelled.cohort.who, labelled.used
    people = Population(who["person"], labelled.counts, used, data.seed)
    stated = np.where(used, labelled.stated.astype(object).fillna("train"), "")
    scheme: str = data.split
    if scheme == "auto":
        scheme = "official" if (stated == "test").any() else "hold-out"
    if scheme == "official" and not {"train", "test"} <= set(stated):
        raise InputError(
            "These data have no official split with both training and test recordings. State one "
            "in a column `split` of tables.subjects, or draw one with data.split=hold-out."
        )
    count = who["person"][used].nunique()
    if scheme != "official" and count < (data.folds if scheme == "k-fold" else 2):
        listed = listing(who["name"][used].unique(), 3)
        raise InputError(
            f"The labelled windows are from {count} subject(s) ({listed}), which is too few for "
            f"data.split={scheme}. Add subjects{', lower data.folds' * (count > 1)} or, to test on "
            "each subject's later time, set data.split=chronological."
        )
    tests: list[tuple[str | None, np.ndarray]] = [(None, stated)]
    if scheme == "hold-out":
        start = stated if data.split == "auto" else np.where(used, "train", "").astype(object)
        tests = [(None, people.keep_back(start, "test", data.test))]
    elif scheme == "k-fold":
        tests = [(None, people.testing(chosen)) for chosen in people.folds(data.folds)]
    elif scheme != "official":
        groups = who["called"]
        if scheme == "leave-corpus-out":
            groups = _corpora(labelled, data.corpus)
        names = sorted(groups[used].unique())
        tests = [(name, people.testing((groups == name).to_numpy())) for name in names]
    notes = []
    if scheme == "official" and (names_left := untested(labelled, stated == "test")):
        notes.append(f"{names_left}: only trained on, as it has no official test split.")
    notes += _no_effect(data, scheme)
    for name, parts in tests:
        if not (parts == "validation").any():
            parts = people.keep_back(parts, "validation", data.validation)
        yield Fold(labelled, scheme, numbered(parts), name, notes)


def _no_effect(data: FinetuneData, scheme: str) -> list[str]:
    unused = scheme != "hold-out" and data.test != FinetuneData().test
    return [f"data.test has no effect on a split that is {scheme}."] * unused


def untested(labelled: Labelled, tested: np.ndarray) -> str:
    """List the corpora that have no part in an official test set."""
    datasets = labelled.cohort.recordings["dataset"]
    return listing(sorted(set(datasets[labelled.used]) - set(datasets[tested])))


def _corpora(labelled: Labelled, column: str) -> pd.Series:
    corpora = labelled.cohort.fact(column, "data.corpus")
    own = corpora[labelled.used]
    if own.isna().any() or own.nunique() < 2:
        blank = listing(labelled.cohort.recordings["subject"][own.index[own.isna()]].unique(), 3)
        cause = (
            f"is blank for {blank}. Fill it in" if blank else "has only one value. Add shard sets"
        )
        raise InputError(
            f"To leave one corpus out, the column {column} should name each recording's corpus, "
            f"but it {cause}, or choose another column with data.corpus=NAME."
        )
    return corpora.astype(str)


def require_classes(fold: Fold, taught: np.ndarray) -> None:
    """Refuse a fold that cannot be fitted."""
    labelled = fold.labelled
    place = f" when {fold.held_out} is left out" if fold.held_out else ""
    counts = np.bincount(labelled.targets[taught], minlength=len(labelled.classes))
    if missing := [name for name, n in zip(labelled.classes, counts, strict=True) if not n]:
        who, remedy = "subject", "Add data that have it"
        if fold.scheme == "chronological":
            who, remedy = "stretch", "Lower data.gap or data.test"
        elif not len(taught):
            raise InputError(
                f"Everyone is tested on{place}, so no one is left to train on. "
                "Choose another data.split."
            )
        raise InputError(
            f"No training {who} has the class {listing(missing)}{place}. {remedy}, leave it out "
            "of the task, or choose another data.split."
        )


def require_labels(folds: list[Fold]) -> None:
    """Refuse a split that has nothing to score."""
    if not any((fold.labelled.items(fold.tested).targets >= 0).any() for fold in folds):
        raise InputError(
            "The split leaves nothing with a label to test on. Add data, so that training can "
            "spare some of each class, or choose another data.split."
        )
