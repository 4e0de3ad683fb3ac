"""Turn the probabilities of windows into the scores of a task's items.

An *item* is what a task scores as one, such as a channel. There are two ways to score it: by the
mean probability of its windows, or by its number of positive windows a minute, as for HFOs. All
that differs between the two is in this file.

A *target* is the position of a class in the task's list of classes, or -1 for no label.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from omni_fm.evaluation import thresholds
from omni_fm.extension.errors import InputError
from omni_fm.extension.tasks import Labels, Unit
from omni_fm.models.config import Thresholds

SUBJECT_COLUMNS = ["dataset", "subject"]

_ROUNDING = 1e-6  # seconds


@dataclass(frozen=True)
class Items:
    """The items that some windows belong to.

    Attributes
    ----------
    table : DataFrame
        A row that identifies each item.
    targets : ndarray, shape (n_items,)
    item_of_window : ndarray, shape (n_windows,)
        Each window's row in ``table``.
    sizes : ndarray, shape (n_items,)
        What an item's sum over its windows is divided by: their number, or its minutes.
    """

    table: pd.DataFrame
    targets: np.ndarray
    item_of_window: np.ndarray
    sizes: np.ndarray

    def divided_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (n_windows, n_classes) within each item, and divide by its size."""
        sums = [np.bincount(self.item_of_window, column, len(self.table)) for column in values.T]
        return np.stack(sums, axis=1) / self.sizes[:, None]


class Aggregation(ABC):
    """One way to get from windows to items."""

    scores_are_probabilities: ClassVar[bool]

    @abstractmethod
    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        """Group rows of the index, which have these targets, into items."""

    @abstractmethod
    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        """Turn (n_windows, n_classes) into (n_items, n_classes)."""

    @abstractmethod
    def score_columns(self, classes: Sequence[str]) -> list[str]:
        """Name the column of ``predictions.parquet`` that holds each class's score."""

    @abstractmethod
    def test_targets(self, labels: Labels) -> np.ndarray:
        """Return the targets that a test is scored against."""

    @abstractmethod
    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        """Choose which of the validation set's windows a threshold is chosen on."""

    @abstractmethod
    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        """Make the threshold for single windows agree with ``scores``."""

    @abstractmethod
    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        """Permute the labels, which leaves nothing to learn."""

    @abstractmethod
    def check_threshold(self, threshold: str | float | None) -> None:
        """Refuse a user's threshold that no score could reach."""

    @abstractmethod
    def check_partial_recordings(self, action: str) -> None:
        """Refuse an ``action`` that leaves part of a recording out, if items need all of it."""


class MeanProbability(Aggregation):
    """An item's score is the mean probability of its windows, which all share its label."""

    scores_are_probabilities = True

    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        table, item_of_window = _group(windows, unit)
        item_targets = np.full(len(table), -1)
        np.maximum.at(item_targets, item_of_window, targets)
        if (targets != item_targets[item_of_window])[targets >= 0].any():
            raise InputError(
                f"The task scores each {unit.name} as one, but the windows of one have "
                "different labels. Score a smaller unit, with task.unit."
            )
        n_windows = np.bincount(item_of_window, minlength=len(table))
        return Items(table, item_targets, item_of_window, n_windows)

    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        return items.divided_sums(probabilities)

    def score_columns(self, classes: Sequence[str]) -> list[str]:
        return probability_columns(classes)

    def test_targets(self, labels: Labels) -> np.ndarray:
        return labels.targets

    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        return labelled_rows

    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        return chosen

    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        rows = np.flatnonzero(labels.targets >= 0)
        items = self.items(index.iloc[rows], labels.targets[rows], unit)
        targets = labels.targets.copy()
        targets[rows] = random.permutation(items.targets)[items.item_of_window]
        return replace(labels, targets=targets)

    def check_threshold(self, threshold: str | float | None) -> None:
        if isinstance(threshold, float) and threshold > 1:
            raise InputError(f"threshold is {threshold:g}, but it is a probability. Give 0 to 1.")

    def check_partial_recordings(self, action: str) -> None:
        return


@dataclass(frozen=True)
class EventRate(Aggregation):
    """Each window is an event, and an item's score is its number of positive events a minute.

    ``item_table`` is ``Labels.rates``. It has each item's ``minutes`` and ``target``, also for
    items without any event. The windows' targets are for training alone.
    """

    scores_are_probabilities = False

    item_table: pd.DataFrame

    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        keys = _key_columns(unit)
        table = self.item_table.merge(windows[["dataset", "recording"]].drop_duplicates())
        item_of_window = pd.MultiIndex.from_frame(table[keys]).get_indexer(
            pd.MultiIndex.from_frame(windows[keys])
        )
        minutes = table["minutes"].to_numpy()
        return Items(table[keys], table["target"].to_numpy(), item_of_window, minutes)

    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        likeliest_class = np.eye(probabilities.shape[1])[probabilities.argmax(axis=1)]
        return items.divided_sums(likeliest_class)

    def score_columns(self, classes: Sequence[str]) -> list[str]:
        # There is one column. The positive class is written last, so it is the one that stays.
        return ["rate" for _ in classes]

    def test_targets(self, labels: Labels) -> np.ndarray:
        return self.item_table["target"].to_numpy()

    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        return scored_rows  # a rate counts every event, with a label or without

    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        return chosen.model_copy(update={"event_threshold": thresholds.DEFAULT})

    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        rows = np.flatnonzero(labels.targets >= 0)
        targets = labels.targets.copy()
        targets[rows] = random.permutation(targets[rows])
        item_targets = random.permutation(self.item_table["target"].to_numpy())
        return replace(labels, targets=targets, rates=self.item_table.assign(target=item_targets))

    def check_threshold(self, threshold: str | float | None) -> None:
        return  # an event rate has no upper limit

    def check_partial_recordings(self, action: str) -> None:
        raise InputError(
            f"A task that counts events a minute needs whole recordings, so it cannot {action}."
        )


def aggregation_of(labels: Labels) -> Aggregation:
    return MeanProbability() if labels.rates is None else EventRate(labels.rates)


def probability_columns(classes: Sequence[str]) -> list[str]:
    return [f"p_{name}" for name in classes]


def _key_columns(unit: Unit) -> list[str]:
    """A channel's or a recording's name identifies an item only together with its subject."""
    return list(dict.fromkeys([*SUBJECT_COLUMNS, *(unit.columns or ())]))


def _group(windows: pd.DataFrame, unit: Unit) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each item, and the number of each window's item."""
    if unit.columns is None:
        return windows.rename_axis("row").reset_index(), np.arange(len(windows))
    keys = _key_columns(unit)
    table = windows[keys]
    if unit.seconds:
        table = table.assign(onset=(table["onset"] + _ROUNDING) // unit.seconds * unit.seconds)
    item_of_window = table.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    first_windows = np.unique(item_of_window, return_index=True)[1]
    return table.iloc[first_windows].reset_index(drop=True), item_of_window
