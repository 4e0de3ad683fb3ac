"""A cohort's windows with a task's labels, and the items that they are scored as."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.ignored_spans import events_labelled, without_spans
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Choice
from omni_fm.extension.tasks import Labels, Task
from omni_fm.shards.people import recording_of_rows

SUBJECT = ["dataset", "subject"]


@dataclass(frozen=True)
class Items:
    """What some windows are scored as. ``of_window`` has each one's position in ``table``."""

    table: pd.DataFrame
    targets: np.ndarray
    of_window: np.ndarray
    minutes: np.ndarray | None = None

    def pool(self, probabilities: np.ndarray) -> np.ndarray:
        """Return (items, classes): mean probabilities, or windows of each class a minute."""
        if self.minutes is not None:
            probabilities = np.eye(probabilities.shape[1])[probabilities.argmax(axis=1)]
        size = len(self.table)
        sums = np.stack([np.bincount(self.of_window, own, size) for own in probabilities.T], axis=1)
        over = np.bincount(self.of_window, minlength=size) if self.minutes is None else self.minutes
        return sums / over[:, None]


@dataclass(frozen=True)
class Labelled:
    """``labels`` are the task's, cut down to the recipe's selection."""

    task: Task
    cohort: Cohort
    labels: Labels
    recording: np.ndarray  # for each window
    unlabelled: np.ndarray | bool = False  # recordings that are used for their signal alone

    @property
    def classes(self) -> list[str]:
        return list(self.labels.classes)

    @property
    def targets(self) -> np.ndarray:
        return self.labels.targets

    @property
    def scored(self) -> np.ndarray:
        assert self.labels.scored is not None
        return self.labels.scored

    @cached_property
    def used(self) -> np.ndarray:
        """Mark the recordings that have a window to learn from or to score."""
        return self.recordings_of((self.targets >= 0) | self.scored) | self.unlabelled

    @property
    def stated(self) -> pd.Series:
        """The official split of each recording."""
        own = self.labels.split
        return self.cohort.recordings["split"] if own is None else own

    @cached_property
    def counts(self) -> np.ndarray:
        """Count the labelled windows, (recordings, classes)."""
        shape = len(self.cohort.who), len(self.classes)
        known = self.targets >= 0
        cells = self.recording[known].astype(np.int64) * shape[1] + self.targets[known]
        return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)

    def recordings_of(self, windows: np.ndarray) -> np.ndarray:
        return np.bincount(self.recording[windows], minlength=len(self.cohort.who)) > 0

    def items(self, rows: np.ndarray) -> Items:
        """Group rows of the index into the task's unit."""
        if self.labels.rates is not None:
            return self._counted(rows, self.labels.rates)
        table, of_window = self._grouped(rows)
        own = self.targets[rows]
        targets = np.full(len(table), -1)
        np.maximum.at(targets, of_window, own)
        if (own != targets[of_window])[own >= 0].any():
            raise InputError(
                f"The task scores each {self.task.unit.name} as one, but the windows of one have "
                "different labels. Score a smaller unit, with task.unit."
            )
        return Items(table, targets, of_window)

    def _keys(self) -> list[str]:
        """A channel's or a recording's name means something only within its subject."""
        return list(dict.fromkeys([*SUBJECT, *(self.task.unit.columns or ())]))

    def _grouped(self, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        unit, table = self.task.unit, self.cohort.shards.index.iloc[rows]
        if unit.columns is None:
            return table.rename_axis("row").reset_index(), np.arange(len(rows))
        table = table[self._keys()]
        if unit.seconds:
            table = table.assign(onset=(table["onset"] + 1e-6) // unit.seconds * unit.seconds)
        numbers = table.groupby(self._keys(), dropna=False, sort=False).ngroup().to_numpy()
        return table.iloc[np.unique(numbers, return_index=True)[1]].reset_index(drop=True), numbers

    def _counted(self, rows: np.ndarray, rates: pd.DataFrame) -> Items:
        windows, keys = self.cohort.shards.index.iloc[rows], self._keys()
        rates = rates.merge(windows[["dataset", "recording"]].drop_duplicates())
        own, theirs = (pd.MultiIndex.from_frame(table[keys]) for table in (rates, windows))
        targets, minutes = rates["target"].to_numpy(), rates["minutes"].to_numpy()
        return Items(rates[keys], targets, own.get_indexer(theirs), minutes)

    def shuffled(self, seed: int) -> Self:
        """Deal the labels out again among the items, which leaves nothing to learn."""
        random, rates = np.random.default_rng([seed, *b"shuffle"]), self.labels.rates
        rows, targets = np.flatnonzero(self.targets >= 0), self.targets.copy()
        if rates is None:
            items = self.items(rows)
            targets[rows] = random.permutation(items.targets)[items.of_window]
        else:
            targets[rows] = random.permutation(targets[rows])
            rates = rates.assign(target=random.permutation(rates["target"].to_numpy()))
        notes = [*self.labels.notes, "The labels are shuffled, as a control. Expect chance."]
        labels = replace(self.labels, targets=targets, rates=rates, seizures=None, notes=notes)
        return replace(self, labels=labels)


def label(choice: Choice, cohort: Cohort, classes: Sequence[str] | None = None) -> Labelled:
    """Label the cohort's windows. Given a model's ``classes``, number the labels as it does."""
    task: Task = registry.build("task", choice)
    labels = task.label(cohort.tables)
    if task.ignored_labels:
        # The labels are looked for in all recordings, since a selection may have none of them.
        spans = events_labelled(cohort.shards.events, task.ignored_labels)
        labels = without_spans(labels, cohort.tables, spans)
    recording = recording_of_rows(cohort.shards)
    found = [str(name) for name in labels.classes]
    labels = _spread(labels, cohort.usable, recording)
    stated = labels.targets if labels.rates is None or not classes else labels.rates["target"]
    present = [found[k] for k in np.unique(stated[stated >= 0])]
    if len(present) < (1 if classes else 2):
        what = f"only the class {present[0]}" if present else "no labelled window"
        raise InputError(
            " ".join([f"The task {choice.name} finds {what} in these shard sets.", *labels.notes])
            + " Check its options."
        )
    if classes and (foreign := [name for name in present if name not in classes]):
        raise InputError(
            f"These shard sets have the class {listing(foreign)}, and the model knows only "
            f"{listing(classes)}. Label the data with the model's classes. An imported head gets "
            "its names from classes=A,B."
        )
    if classes and len(found) == 2 and found == list(classes)[::-1]:
        raise InputError(
            f"The task makes {found[1]} the positive class, and the model has {classes[1]}. "
            f"Order the task's classes as {listing(classes)} (with task.classes or "
            "task.definition, where it has those), or fine-tune again."
        )
    targets = np.append(pd.Index(classes or found).get_indexer(found), -1)[labels.targets]
    labels = replace(labels, classes=classes or found, targets=targets)
    return Labelled(task, cohort, labels, recording)


def _spread(labels: Labels, usable: np.ndarray, recording: np.ndarray) -> Labels:
    """Turn the labels of the selected recordings into those of all."""
    chosen = usable[recording]
    targets, scored = np.full(len(recording), -1), np.full(len(recording), False)
    targets[chosen] = labels.targets
    scored[chosen] = targets[chosen] >= 0 if labels.scored is None else labels.scored
    split = labels.split
    if split is not None:
        split = split.set_axis(np.flatnonzero(usable)).reindex(range(len(usable)))
    return replace(labels, targets=targets, scored=scored, split=split)
