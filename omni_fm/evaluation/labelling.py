"""Ask a task plugin to label the windows of the recordings that a recipe selects.

A *shard set* is a stored collection of windows. Its *index* is a table with one row for each
window, and ``rows`` are row numbers in it. A ``Cohort`` holds the shard sets, and marks the
selected recordings in its mask ``usable``.

A *target* is a window's class, as a position in the task's list of classes, or -1 for no label. An
*item* is what the task scores as one, such as a window or a channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from omni_fm.digests import digest_values
from omni_fm.evaluation.aggregation import Aggregation, Items, aggregation_of
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.ignored_spans import events_labelled, without_spans
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Choice
from omni_fm.extension.tasks import Labels, Task
from omni_fm.shards.people import recording_of_rows


@dataclass(frozen=True)
class LabelledWindows:
    """Every window of the shard sets with its label. Windows outside the selection have none.

    Attributes
    ----------
    task : Task
    cohort : Cohort
    labels : Labels
        What the task returned, with one target for each row of the whole index.
    recording_of_window : ndarray, shape (n_windows,)
        Each window's position in the table of recordings.
    used_without_labels : ndarray of bool, shape (n_recordings,), or False
        Marks recordings whose signal a run uses even if they have no label, such as those of the
        subjects that a model is adapted to. False means that there are none.
    """

    task: Task
    cohort: Cohort
    labels: Labels
    recording_of_window: np.ndarray
    used_without_labels: np.ndarray | bool = False

    @property
    def classes(self) -> list[str]:
        return list(self.labels.classes)

    @property
    def targets(self) -> np.ndarray:
        return self.labels.targets

    @property
    def scored(self) -> np.ndarray:
        """Mark the windows that get a prediction if they are in the test set."""
        assert self.labels.scored is not None
        return self.labels.scored

    @property
    def aggregation(self) -> Aggregation:
        """The rule by which the probabilities of windows become the scores of items."""
        return aggregation_of(self.labels)

    @cached_property
    def used(self) -> np.ndarray:
        """Mark the recordings that have a window to learn from or to score."""
        return self.recordings_of((self.targets >= 0) | self.scored) | self.used_without_labels

    @property
    def official_split(self) -> pd.Series:
        """Each recording's part in the published split: train, validation, test or null."""
        if self.labels.split is None:
            return self.cohort.recordings["split"]
        return self.labels.split

    @cached_property
    def class_counts(self) -> np.ndarray:
        """Count the labelled windows, (n_recordings, n_classes)."""
        n_recordings, n_classes = len(self.cohort.recordings), len(self.classes)
        has_label = self.targets >= 0
        recordings = self.recording_of_window[has_label].astype(np.int64)
        cells = recordings * n_classes + self.targets[has_label]
        counts = np.bincount(cells, minlength=n_recordings * n_classes)
        return counts.reshape(n_recordings, n_classes)

    def recordings_of(self, windows: np.ndarray) -> np.ndarray:
        """Mark the recordings that have one of these windows, given as a mask or as rows."""
        n_recordings = len(self.cohort.recordings)
        return np.bincount(self.recording_of_window[windows], minlength=n_recordings) > 0

    def items(self, rows: np.ndarray) -> Items:
        """Group windows into what the task scores, such as channels."""
        windows = self.cohort.shards.index.iloc[rows]
        return self.aggregation.items(windows, self.targets[rows], self.task.unit)

    def shuffled(self, seed: int) -> Self:
        """Permute the labels, as a control in which there is nothing to learn."""
        random = np.random.default_rng([seed, *b"shuffle"])
        index = self.cohort.shards.index
        labels = self.aggregation.shuffled(self.labels, index, self.task.unit, random)
        notes = [*labels.notes, "The labels are shuffled, as a control. Expect chance."]
        return replace(self, labels=replace(labels, seizures=None, notes=notes))

    def digest(self) -> str:
        """Hash the ground truth: the classes, the labels, the scored windows and the seizures."""
        seizures = self.labels.seizures
        seizure_times = seizures.events[["onset", "duration"]] if seizures else None
        tables = [self.labels.rates, seizure_times]
        hashes = [hash_pandas_object(table).to_numpy() for table in tables if table is not None]
        return digest_values(self.classes, self.targets, self.scored, *hashes)


def label(
    choice: Choice,
    cohort: Cohort,
    model_classes: Sequence[str] | None = None,
    ignored_in_training: Sequence[str] = (),
) -> LabelledWindows:
    """Build the task that ``choice`` names, and let it label the cohort's windows.

    To test a trained model, give its ``model_classes``. The targets are then positions in that
    list, and one class in the data is enough. Training needs at least two classes. The event
    labels that were ``ignored_in_training`` need not occur in these data.
    """
    task: Task = registry.build("task", choice)
    labels = task.label(cohort.tables)
    if task.ignored_labels:
        # The events are looked for in all recordings, since a selection may have none of them.
        spans = events_labelled(cohort.shards.events, task.ignored_labels, ignored_in_training)
        if len(spans):
            labels = without_spans(labels, cohort.tables, spans)
    recording_of_window = recording_of_rows(cohort.shards)
    labels = _for_all_recordings(labels, cohort.usable, recording_of_window)
    labels = replace(labels, classes=[str(name) for name in labels.classes])
    if model_classes:
        present_classes = _present_classes(labels, aggregation_of(labels).test_targets(labels))
        _require_classes(present_classes, choice.name, labels, fewest=1)
        labels = _renumbered(labels, present_classes, model_classes)
    else:
        _require_classes(_present_classes(labels, labels.targets), choice.name, labels, fewest=2)
    return LabelledWindows(task, cohort, labels, recording_of_window)


def _present_classes(labels: Labels, targets: np.ndarray) -> list[str]:
    return [labels.classes[target] for target in np.unique(targets[targets >= 0])]


def _require_classes(
    present_classes: list[str], task_name: str, labels: Labels, fewest: int
) -> None:
    if len(present_classes) < fewest:
        finding = (
            f"only the class {present_classes[0]}" if present_classes else "no labelled window"
        )
        cause = f"The task {task_name} finds {finding} in these shard sets."
        raise InputError(" ".join([cause, *labels.notes, "Check its options."]))


def _renumbered(labels: Labels, present_classes: list[str], model_classes: Sequence[str]) -> Labels:
    """Turn positions in the task's classes into positions in the model's."""
    unknown_classes = [name for name in present_classes if name not in model_classes]
    if unknown_classes:
        raise InputError(
            f"These shard sets have the class {listing(unknown_classes)}, and the model knows only "
            f"{listing(model_classes)}. Label the data with the model's classes. An imported head "
            "gets its names from classes=A,B."
        )
    if len(labels.classes) == 2 and labels.classes == list(model_classes)[::-1]:
        raise InputError(
            f"The task makes {labels.classes[1]} the positive class, and the model has "
            f"{model_classes[1]}. Order the task's classes as {listing(model_classes)} (with "
            "task.classes or task.definition, where it has those), or fine-tune again."
        )
    new_positions = pd.Index(model_classes).get_indexer(labels.classes)
    # A target of -1 selects the last element, so the appended -1 keeps such windows unlabelled.
    targets = np.append(new_positions, -1)[labels.targets]
    return replace(labels, classes=model_classes, targets=targets)


def _for_all_recordings(
    labels: Labels, usable: np.ndarray, recording_of_window: np.ndarray
) -> Labels:
    """Extend the labels of the ``usable`` recordings to all. The added windows get no label."""
    is_usable = usable[recording_of_window]
    targets = np.full(len(is_usable), -1)
    targets[is_usable] = labels.targets
    scored = np.full(len(is_usable), False)
    scored[is_usable] = targets[is_usable] >= 0 if labels.scored is None else labels.scored
    split = labels.split
    if split is not None:
        split = split.set_axis(np.flatnonzero(usable)).reindex(range(len(usable)))
    return replace(labels, targets=targets, scored=scored, split=split)
