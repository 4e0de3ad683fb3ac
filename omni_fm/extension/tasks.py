"""The contract of tasks: facts in, labels out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


class Tables(Protocol):
    """The facts of one or more shard sets. A task never sees the signals."""

    @property
    def index(self) -> pd.DataFrame: ...
    @property
    def subjects(self) -> pd.DataFrame: ...
    @property
    def recordings(self) -> pd.DataFrame: ...
    @property
    def channels(self) -> pd.DataFrame: ...
    @property
    def events(self) -> pd.DataFrame: ...


class Unit(NamedTuple):
    """What is scored as one item. The probabilities of its windows are averaged.

    ``columns`` of the index tell a subject's items apart, and with None each window is one.
    With ``seconds``, onsets are first rounded down to a multiple of it.
    """

    name: str
    columns: tuple[str, ...] | None = None
    seconds: float | None = None


class Seizures(NamedTuple):
    """The classes that mean a seizure, and the rows of the table of events that mark them."""

    classes: Sequence[str]
    events: pd.DataFrame


@dataclass(frozen=True)
class Labels:
    """For each row of the index, a position in ``classes``, or -1 for no label.

    Of two classes, the second is the positive one. The rest is optional:

    ``scored`` marks the windows that get a prediction in a test, by default the labelled ones.
    ``split`` is the official split of each recording, in place of their column ``split``.
    ``findings`` are the classes that ``predict`` reports as events, by default the second of
    two, or else all. ``on_all_channels`` says that they are not on one channel in particular.
    With ``seizures``, those are scored by event too.
    With ``rates``, an item's score is its number of positive windows a minute. It has a row for
    each item, also for one without a window: the unit's columns, ``dataset``, ``subject``,
    ``recording``, ``minutes`` and ``target``.
    ``notes`` tell the reader of the results what was left out or assumed. They name no subject.
    """

    classes: Sequence[str]
    targets: np.ndarray
    scored: np.ndarray | None = None
    split: pd.Series | None = None
    findings: Sequence[str] | None = None
    on_all_channels: bool = False
    seizures: Seizures | None = None
    rates: pd.DataFrame | None = None
    notes: Sequence[str] = ()


class Task(ABC):
    """Derives labels from facts, and says what is scored.

    Models are compared by the ``headline`` metric. ``shows_test_threshold`` is for a task whose
    paper chose its threshold on the test set: those scores are then shown too, labelled as such.
    ``ignored_labels`` are event labels, with ``*`` as a wildcard. The platform takes the time of
    those events out of what ``label`` returns, so that it is neither fitted on nor scored.
    """

    unit: Unit = Unit("window")
    headline: str = "macro_f1"
    shows_test_threshold: bool = False
    ignored_labels: Sequence[str] = ()

    @abstractmethod
    def label(self, tables: Tables) -> Labels: ...

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame | None:
        """Reduce rows like those of ``predictions.parquet`` to one per dataset and subject."""
        return None

    def learn(self, subjects: pd.DataFrame) -> Mapping[str, float]:
        """Fit a last step to the summary of the training and validation subjects.

        Its values are saved with the model, and are columns of what ``summarise`` then gets.
        """
        return {}

    def metrics(self, subjects: pd.DataFrame) -> Mapping[str, float | str]:
        """Compute the task's own metrics from its summary, or from a resample of those rows.

        Higher is better, unless its name begins with ``false_``. A metric that is undefined gives
        the reason in place of a number.
        """
        return {}
