"""Define the contract of tasks, which label windows and say what is scored.

A shard set stores windows without labels. Beside them it has tables of facts: values that the
corpus states about subjects, recordings, channels and events. A task computes its labels from
those tables, so a new task needs no new shards. A window's *target* is its class number. The
*recipe* is the YAML file with a run's settings.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


class Tables(Protocol):
    """The tables of one or more shard sets. They hold no signal, and must not be changed.

    A subject's or a recording's name is unique only within its ``dataset``, so join tables on
    both columns. ``fact`` and ``flag`` do that.
    """

    @property
    def index(self) -> pd.DataFrame:
        """One row for each window.

        The columns are ``dataset``, ``subject``, ``recording``, ``channel`` (null for a
        multi-channel window), ``onset`` in seconds, ``sfreq`` in Hz and ``modality``. Windows that
        are centred on events also have the column ``event``.
        """

    @property
    def subjects(self) -> pd.DataFrame:
        """One row for each subject.

        The columns are ``dataset``, ``subject``, ``identified`` (False if a recording stands in
        for an unknown subject), and the subjects' facts.
        """

    @property
    def recordings(self) -> pd.DataFrame:
        """One row for each recording.

        The columns include ``dataset``, ``subject``, ``recording``, ``modality``, ``sfreq`` in Hz,
        ``window`` (a window's length) and ``duration`` in seconds, ``split`` (the official split),
        and the recordings' facts.
        """

    @property
    def channels(self) -> pd.DataFrame:
        """One row for each channel of each recording.

        The columns include ``dataset``, ``recording``, ``channel``, ``left_out`` (why the channel
        was not sharded, or null), and the channels' facts.
        """

    @property
    def events(self) -> pd.DataFrame:
        """One row for each annotated event.

        The columns include ``dataset``, ``recording``, ``onset`` and ``duration`` in seconds,
        ``label``, ``channel`` (null for all channels), and the events' facts.
        """


class Unit(NamedTuple):
    """What a task scores as one item, such as a window, a channel or a subject.

    The probabilities of an item's windows are averaged. Its labelled windows must all have the
    same label.

    Attributes
    ----------
    name : str
        The word for one item in the results.
    columns : tuple of str, or None
        Columns of ``Tables.index``. Windows of one subject that have the same values in these
        columns form one item. With an empty tuple, each subject is one item. With None, each
        window is one item.
    seconds : float or None
        If given, onsets are first rounded down to a multiple of this. ``columns`` must then
        include ``"onset"``.

    Examples
    --------
    >>> from omni_fm.extension import Unit
    >>> each_channel = Unit("channel", ("channel",))
    >>> each_minute = Unit("minute", ("recording", "onset"), seconds=60)
    """

    name: str
    columns: tuple[str, ...] | None = None
    seconds: float | None = None


class Seizures(NamedTuple):
    """What the platform needs to score a task by seizure, with sensitivity and false alarms.

    Attributes
    ----------
    classes : sequence of str
        The task's classes that mean a seizure.
    events : DataFrame
        The rows of ``Tables.events`` that are the true seizures.
    tolerated : DataFrame or None
        Rows of ``Tables.events`` during which an alarm does not count as false.
    """

    classes: Sequence[str]
    events: pd.DataFrame
    tolerated: pd.DataFrame | None = None


@dataclass(frozen=True)
class Labels:
    """The labels of the windows. ``Task.label`` returns this, and needs only the first two fields.

    Attributes
    ----------
    classes : sequence of str
        The names of the classes. Of two classes, the second is the positive one.
    targets : ndarray of int, shape (n_windows,)
        For each row of ``Tables.index``, a position in ``classes``, or -1 for no label.
    scored : ndarray of bool, shape (n_windows,), or None
        The windows that get a prediction in a test. By default, the labelled ones.
    split : Series or None
        The official split (``"train"``, ``"validation"`` or ``"test"``) of each row of
        ``Tables.recordings``. By default, that table's column ``split``.
    findings : sequence of str, or None
        The classes that ``omni-fm predict`` reports as events. By default, the second of two
        classes, or else all of them.
    on_all_channels : bool
        Whether those events belong to the whole recording and not to one channel. They are then
        found in the mean of the channels' probabilities.
    seizures : Seizures or None
        If given, the predictions are also scored by seizure.
    rates : DataFrame or None
        If given, an item's score is an event rate: its number of positive windows per minute. The
        table has a row for each item, also for an item without a window. Its columns are those of
        the task's ``Unit``, ``dataset``, ``subject``, ``recording``, ``minutes`` (the time that
        was searched) and ``target`` (the item's class).
    notes : sequence of str
        Sentences for the results, on what was excluded or assumed. They must name no subject.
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
    """A classification problem: it labels the windows, and says what is scored.

    A subclass implements ``label``. A task with metrics of whole subjects, such as the prediction
    of surgical outcome, also implements ``summarise`` and ``metrics``, and perhaps ``learn``.

    Attributes
    ----------
    unit : Unit
        What is scored as one item. By default, each window.
    headline : str
        The metric by which models are compared: a common one such as ``"auc"``, or a key of what
        ``metrics`` returns.
    shows_test_threshold : bool
        Whether the results also show scores at a threshold that is chosen on the test set, labelled
        as such. This is only for comparison with a paper that chose its threshold that way.
    ignored_labels : sequence of str
        Labels of events, such as artefacts, with ``*`` as a wildcard. The platform removes the time
        of those events from what ``label`` returns, so that it is neither fitted on nor scored.

    Examples
    --------
    Classify each channel by whether it lies in the seizure onset zone::

        class OnsetZone(Task):
            unit = Unit("channel", ("channel",))

            def __init__(self, options):
                pass

            def label(self, tables):
                in_zone = flag(tables, "channels", "soz")
                return Labels(["outside", "inside"], in_zone.fillna(-1).to_numpy(int))
    """

    unit: Unit = Unit("window")
    headline: str = "macro_f1"
    shows_test_threshold: bool = False
    ignored_labels: Sequence[str] = ()

    @abstractmethod
    def label(self, tables: Tables) -> Labels:
        """Label the windows.

        Parameters
        ----------
        tables : Tables
            The tables of the recordings that the recipe selects, before they are split.

        Returns
        -------
        Labels
            The classes, and a target for each row of ``tables.index``.
        """

    def summarise(self, predictions: pd.DataFrame, tables: Tables) -> pd.DataFrame | None:
        """Reduce the predictions to one row for each subject, for ``learn`` and ``metrics``.

        Parameters
        ----------
        predictions : DataFrame
            One row for each scored item, as in ``predictions.parquet``. The columns are
            ``dataset``, ``subject``, the unit's columns, ``label``, ``predicted``, and ``p_CLASS``
            for each class (or ``rate``, with ``Labels.rates``). Each value that ``learn`` has
            returned is a further column.
        tables : Tables
            The tables that ``label`` got.

        Returns
        -------
        DataFrame or None
            One row for each subject, with the columns ``dataset`` and ``subject`` and any others.
            None, the default, means that the task has only the common metrics.
        """
        return None

    def learn(self, subjects: pd.DataFrame) -> Mapping[str, float]:
        """Fit a last step, such as a logistic regression on subjects, after the model is fitted.

        Parameters
        ----------
        subjects : DataFrame
            What ``summarise`` returns for the training and validation subjects.

        Returns
        -------
        mapping of str to float
            The fitted values. They are saved with the model, and become columns of the predictions
            that ``summarise`` gets in a test.
        """
        return {}

    def metrics(self, subjects: pd.DataFrame) -> Mapping[str, float | str]:
        """Compute the metrics that are particular to this task.

        Parameters
        ----------
        subjects : DataFrame
            What ``summarise`` returns for the test subjects. For confidence intervals, this is
            also called with resamples of those rows, in which a subject may appear several times.

        Returns
        -------
        mapping of str to float or str
            The value of each metric. Higher is better, unless its name starts with ``false_``. For
            a metric that is undefined, give the reason in place of a number.
        """
        return {}
