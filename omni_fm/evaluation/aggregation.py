"""Turn the probabilities of windows into the scores of a task's items.

An *item* is what a task scores as one, such as a channel. The task's ``Unit`` says which windows
form one item. An item's score is either the mean probability of its windows, or its number of
positive windows per minute, as for HFOs. This file has one class for each of the two.

A *target* is the position of a class in the task's list of classes, or -1 for no label. ``Labels``
holds the target of every window. The *index* is the table with one row for each window, and
``rows`` are row numbers in it.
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

_ROUNDING = 1e-6  # seconds; keeps a rounding error from moving an onset into the previous item


@dataclass(frozen=True)
class Items:
    """The items that some windows belong to.

    Attributes
    ----------
    table : DataFrame
        One row for each item, with the columns that identify it.
    targets : ndarray, shape (n_items,)
        Each item's true class, or -1.
    item_of_window : ndarray, shape (n_windows,)
        Each window's row in ``table``.
    sizes : ndarray, shape (n_items,)
        Each item's number of windows or, for an event rate, its duration in minutes.
    """

    table: pd.DataFrame
    targets: np.ndarray
    item_of_window: np.ndarray
    sizes: np.ndarray

    def divided_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values`` (n_windows, n_classes) within each item, and divide by the item's size."""
        sums = [np.bincount(self.item_of_window, column, len(self.table)) for column in values.T]
        return np.stack(sums, axis=1) / self.sizes[:, None]


class Aggregation(ABC):
    """A rule for combining windows into items, and every step that depends on that rule.

    ``aggregation_of`` chooses the subclass for a task. Before fitting, the platform may call the
    two ``check_`` methods, and ``shuffled`` for a control run. To choose thresholds it calls
    ``validation_rows``, ``items``, ``scores`` and ``with_event_threshold``. A test calls ``items``
    and ``scores``, and writes the scores under ``score_columns``.
    """

    scores_are_probabilities: ClassVar[bool]  # False if they are event rates

    @abstractmethod
    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        """Group ``windows``, a part of the index, into items. Each window has one target."""

    @abstractmethod
    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        """Turn probabilities (n_windows, n_classes) into scores (n_items, n_classes)."""

    @abstractmethod
    def score_columns(self, classes: Sequence[str]) -> list[str]:
        """Name the column of ``predictions.parquet`` that holds each class's score."""

    @abstractmethod
    def test_targets(self, labels: Labels) -> np.ndarray:
        """Return the targets that a test is scored against."""

    @abstractmethod
    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        """Return the validation windows on which the decision threshold is chosen.

        ``labelled_rows`` are those with a label, and ``scored_rows`` those that get a prediction.
        """

    @abstractmethod
    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        """Make the threshold for single windows agree with how ``scores`` counts a window.

        That is ``event_threshold``. The other one, ``threshold``, is for the scores of items.
        """

    @abstractmethod
    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        """Permute the labels, as a control in which there is nothing to learn."""

    @abstractmethod
    def check_threshold(self, threshold: str | float | None) -> None:
        """Refuse a user's threshold that no score could reach."""

    @abstractmethod
    def check_partial_recordings(self, action: str) -> None:
        """Raise an error if the scores need whole recordings.

        ``action`` says what would leave out a part of a recording, and completes the message.
        """


class MeanProbability(Aggregation):
    """An item's score is the mean probability of its windows, which all share its label."""

    scores_are_probabilities = True

    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        """Group the windows by the unit. An item's size is its number of windows."""
        table, item_of_window = _group(windows, unit)
        item_targets = np.full(len(table), -1)
        # An item takes the largest target of its windows, so it keeps -1 only if none has a label.
        np.maximum.at(item_targets, item_of_window, targets)
        differs_from_item = targets != item_targets[item_of_window]
        if differs_from_item[targets >= 0].any():
            raise InputError(
                f"The task scores each {unit.name} as one item, but the windows of one such item "
                "have different labels. Score a smaller unit, with task.unit."
            )
        n_windows = np.bincount(item_of_window, minlength=len(table))
        return Items(table, item_targets, item_of_window, n_windows)

    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        """Return each item's mean probability of each class."""
        return items.divided_sums(probabilities)

    def score_columns(self, classes: Sequence[str]) -> list[str]:
        """Return ``p_CLASS`` for each class."""
        return probability_columns(classes)

    def test_targets(self, labels: Labels) -> np.ndarray:
        """Return the targets of the windows."""
        return labels.targets

    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        """Return the windows that have a label."""
        return labelled_rows

    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        """Return the thresholds unchanged."""
        return chosen

    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        """Return labels that are permuted between items, so an item's windows still agree."""
        rows = np.flatnonzero(labels.targets >= 0)
        items = self.items(index.iloc[rows], labels.targets[rows], unit)
        targets = labels.targets.copy()
        targets[rows] = random.permutation(items.targets)[items.item_of_window]
        return replace(labels, targets=targets)

    def check_threshold(self, threshold: str | float | None) -> None:
        """Refuse a threshold above 1."""
        if isinstance(threshold, float) and threshold > 1:
            raise InputError(f"threshold is {threshold:g}, but it is a probability. Give 0 to 1.")

    def check_partial_recordings(self, action: str) -> None:
        """Accept a part of a recording, because a mean can be taken over any windows."""
        return


@dataclass(frozen=True)
class EventRate(Aggregation):
    """Score an item by its number of positive windows per minute.

    Each window holds one candidate event, such as an HFO. ``item_table`` is ``Labels.rates``. It
    has each item's ``minutes`` and ``target``, also for items without any event. A test is scored
    against the items' targets, and not against those of the windows.
    """

    scores_are_probabilities = False

    item_table: pd.DataFrame

    def items(self, windows: pd.DataFrame, targets: np.ndarray, unit: Unit) -> Items:
        """Return every item of these windows' recordings. An item's size is its minutes."""
        keys = _key_columns(unit)
        # Keep all items of the recordings that these windows come from.
        table = self.item_table.merge(windows[["dataset", "recording"]].drop_duplicates())
        item_of_window = pd.MultiIndex.from_frame(table[keys]).get_indexer(
            pd.MultiIndex.from_frame(windows[keys])
        )
        minutes = table["minutes"].to_numpy()
        return Items(table[keys], table["target"].to_numpy(), item_of_window, minutes)

    def scores(self, items: Items, probabilities: np.ndarray) -> np.ndarray:
        """Return each item's windows per minute, counting a window for its likeliest class."""
        likeliest_one_hot = np.eye(probabilities.shape[1])[probabilities.argmax(axis=1)]
        return items.divided_sums(likeliest_one_hot)

    def score_columns(self, classes: Sequence[str]) -> list[str]:
        """Return ``rate``, the column of positive windows per minute, for each class."""
        # All classes share one column. Callers write the classes in order, so the column ends up
        # with the rate of the last class, which is the positive one.
        return ["rate" for _ in classes]

    def test_targets(self, labels: Labels) -> np.ndarray:
        """Return the targets of the items."""
        return self.item_table["target"].to_numpy()

    def validation_rows(self, labelled_rows: np.ndarray, scored_rows: np.ndarray) -> np.ndarray:
        """Return the windows that get a prediction."""
        return scored_rows  # a rate counts every event, with a label or without

    def with_event_threshold(self, chosen: Thresholds) -> Thresholds:
        """Return the thresholds with ``event_threshold`` set to 0.5."""
        # ``scores`` counts a window for its likeliest class, which means a threshold of 0.5.
        return chosen.model_copy(update={"event_threshold": thresholds.DEFAULT})

    def shuffled(
        self, labels: Labels, index: pd.DataFrame, unit: Unit, random: np.random.Generator
    ) -> Labels:
        """Return labels in which the windows' and the items' targets are permuted separately."""
        rows = np.flatnonzero(labels.targets >= 0)
        targets = labels.targets.copy()
        targets[rows] = random.permutation(targets[rows])
        item_targets = random.permutation(self.item_table["target"].to_numpy())
        return replace(labels, targets=targets, rates=self.item_table.assign(target=item_targets))

    def check_threshold(self, threshold: str | float | None) -> None:
        """Accept any threshold."""
        return  # an event rate has no upper limit

    def check_partial_recordings(self, action: str) -> None:
        """Always refuse, because an item's minutes are those of its whole recording."""
        raise InputError(
            f"A task that counts events a minute needs whole recordings, so it cannot {action}."
        )


def aggregation_of(labels: Labels) -> Aggregation:
    """Return the aggregation that a task's labels ask for."""
    return MeanProbability() if labels.rates is None else EventRate(labels.rates)


def probability_columns(classes: Sequence[str]) -> list[str]:
    return [f"p_{name}" for name in classes]


def _key_columns(unit: Unit) -> list[str]:
    """List the columns that identify an item. They always include the dataset and the subject."""
    return list(dict.fromkeys([*SUBJECT_COLUMNS, *(unit.columns or ())]))


def _group(windows: pd.DataFrame, unit: Unit) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a row for each item, and the number of each window's item."""
    if unit.columns is None:  # each window is an item
        return windows.rename_axis("row").reset_index(), np.arange(len(windows))
    keys = _key_columns(unit)
    table = windows[keys]
    if unit.seconds:  # an item is a stretch of this length, so round each onset down to its start
        table = table.assign(onset=(table["onset"] + _ROUNDING) // unit.seconds * unit.seconds)
    item_of_window = table.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
    first_windows = np.unique(item_of_window, return_index=True)[1]
    return table.iloc[first_windows].reset_index(drop=True), item_of_window
