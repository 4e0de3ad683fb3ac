"""Score the predictions of several methods on the same resamples of the test subjects.

A *method* is the model or a baseline. An *item* is what the task scores as one, such as a window or
a channel. Each method has a ``table`` of predictions with one row for each item. The rows are the
same for all methods, and hold the true ``label``, the ``predicted`` class and the scores.

Confidence intervals come from the bootstrap. A *resample* draws test people with replacement, and
is stored as a row of *weights*: how often each subject was drawn. The weights have the shape
(1 + n_resamples, n_subjects). Row 0 is all ones, so it is the real test set. In the same way, a
``MetricsByResample`` maps each metric's name to an array of shape (1 + n_resamples,), whose
element 0 is the score on the real test set.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omni_fm.evaluation import events, metrics, resampling, thresholds
from omni_fm.evaluation.aggregation import SUBJECT_COLUMNS
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import CONSTANT, MODEL
from omni_fm.evaluation.metrics import MetricsByResample
from omni_fm.evaluation.predictions import Predictions
from omni_fm.extension.errors import listing

SUBJECT_AUC = "subject_auc"  # the name of the metric that averages the AUCs of single subjects


class ItemArrays(NamedTuple):
    """One method's predictions for the items that have a label."""

    targets: np.ndarray  # (n_items,), the true class as a position in the list of classes
    scores: np.ndarray  # (n_items, n_classes)
    predicted: np.ndarray  # (n_items,), the predicted class, numbered in the same way

    def take(self, positions: np.ndarray) -> "ItemArrays":
        return ItemArrays(*(values[positions] for values in self))


class Scorer:
    """Compute metrics and their confidence intervals on one test set.

    The resamples are drawn once and used for every method. Two methods can therefore be compared
    resample by resample.

    Parameters
    ----------
    labelled : LabelledWindows
        The task, its classes and labels, and the tables of the recordings (the ``cohort``).
    predictions : Predictions
        By method, the table of predictions (``items``) and any seizure counts (``events``).
    with_subject_auc : bool
        Whether to add the metric ``subject_auc``.

    Attributes
    ----------
    n_people : int
        The number of people who are resampled. One person may be a subject of two datasets.
    """

    def __init__(
        self, labelled: LabelledWindows, predictions: Predictions, with_subject_auc: bool
    ) -> None:
        self._labelled = labelled
        self._predictions = predictions
        self._with_subject_auc = with_subject_auc
        self._model_table = predictions.items[MODEL]

        # A subject's position in this table is also its column in the weights.
        self._subjects = _test_subjects(labelled.cohort, self._model_table)

        # People are drawn, and each subject gets the weight of the person that it belongs to.
        person_of_subject, people = pd.factorize(self._subjects["person"])
        self.n_people = len(people)
        person_weights = resampling.subject_weights(self.n_people)
        self._weights = person_weights[:, person_of_subject]

        self._has_label = self._model_table["label"].notna().to_numpy()
        self._subject_of_item = self._subject_positions(self._model_table)[self._has_label]
        # Maps a subject's position to the positions of its items among the labelled items.
        self._items_of_subject = (
            pd.Series(self._subject_of_item).groupby(self._subject_of_item).indices
        )

    def arrays(self, table: pd.DataFrame) -> ItemArrays:
        """Convert the labelled rows of one method's table to arrays."""
        table, classes = table[self._has_label], pd.Index(self._labelled.classes)
        return ItemArrays(
            targets=classes.get_indexer(table["label"]),
            scores=table[self._labelled.aggregation.score_columns(classes)].to_numpy(),
            predicted=classes.get_indexer(table["predicted"]),
        )

    def task_summary(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """Return the task's summary, with one row for each subject, or None if it has none.

        Only tasks with metrics of whole subjects, such as surgical outcome, have a summary.
        """
        return self._labelled.task.summarise(table, self._labelled.cohort.tables)

    def resampled(
        self, table: pd.DataFrame, seizure_counts: pd.DataFrame | None
    ) -> MetricsByResample:
        """Compute all of one method's metrics, on the test set and on each resample.

        ``seizure_counts`` has each recording's numbers of seizures, detected seizures and false
        alarms, and its hours. It is None unless the task is also scored by seizure event.
        """
        arrays = self.arrays(table)
        values = metrics.score(*arrays, self._subject_of_item, self._weights)
        if self._with_subject_auc:
            values = {SUBJECT_AUC: self._mean_subject_auc(arrays)} | values
        if seizure_counts is not None:
            weights = self._weights[:, self._subject_positions(seizure_counts)]
            values |= events.score(seizure_counts[events.COUNTS].to_numpy(float), weights)
        return values | self._task_metrics(table)

    def best_constant(self) -> MetricsByResample:
        """Score the trivial baseline that predicts the same class for every item.

        Each class is tried. Each metric is then taken from the class that does best on it.
        """
        classes = self._labelled.classes
        columns = self._labelled.aggregation.score_columns(classes)
        candidates = []
        for class_name, one_hot in zip(classes, np.eye(len(classes)), strict=True):
            scores = dict(zip(columns, one_hot, strict=True))
            table = self._model_table.assign(predicted=class_name, **scores)
            candidates.append(self.resampled(table, self._constant_seizure_counts(class_name)))

        def best(metric: str) -> np.ndarray:
            sign = -1 if metric.startswith(events.LOWER_IS_BETTER) else 1
            # Compare on the real test set (element 0). An undefined value loses to any number.
            return max(
                (candidate[metric] for candidate in candidates),
                key=lambda values: np.nan_to_num(sign * values[0], nan=-np.inf),
            )

        return {metric: best(metric) for metric in candidates[0]}

    def intervals(
        self, resampled: MetricsByResample, is_difference: bool = False
    ) -> dict[str, list[float] | None]:
        """Return each metric's 95% interval as [low, high], or None where it has none.

        Set ``is_difference`` if the values are differences between two methods.
        """
        return {
            metric: resampling.interval(values, self.n_people, metric, is_difference)
            for metric, values in resampled.items()
        }

    def at_test_threshold(self) -> dict[str, Any] | None:
        """Score the model at a threshold that is chosen on the test set, as some papers do.

        This is meant for tasks with two classes, of which the second is the positive one. Return
        None for other tasks, and if the test set has only one class.
        """
        if len(self._labelled.classes) != 2:
            return None
        targets, scores, _ = self.arrays(self._model_table)
        positive_class_scores = scores[:, 1]
        threshold = thresholds.choose(targets, positive_class_scores, rule="youden")
        if threshold is None:
            return None
        return {
            "warning": "This threshold is chosen on the test set itself, which flatters these "
            "scores.",
            "threshold": threshold,
            "metrics": metrics.unweighted(targets, scores, thresholds.decide(scores, threshold)),
        }

    def by_subject(self) -> list[dict[str, Any]]:
        """Return the model's metrics for each test subject."""
        classes, arrays = self._labelled.classes, self.arrays(self._model_table)
        further_metrics = self._further_subject_metrics()
        entries = []
        for position, (key, name) in enumerate(self._subjects["name"].items()):
            item_positions = self._items_of_subject.get(position, np.empty(0, int))
            subject_arrays = arrays.take(item_positions)
            counts = np.bincount(subject_arrays.targets, minlength=len(classes)).tolist()
            class_counts = dict(zip(classes, counts, strict=True))
            present_classes = [class_name for class_name, count in class_counts.items() if count]
            reason = f"only the class {listing(present_classes)}" if present_classes else "no label"
            entries.append(
                {
                    "subject": name,
                    "class_counts": class_counts,
                    "metrics": metrics.unweighted(*subject_arrays) | further_metrics[key],
                    "undefined_because": reason if len(present_classes) < 2 else None,
                }
            )
        return entries

    def undefined_metric_notes(self) -> list[str]:
        """Say which of the task's special metrics are undefined for the model, and why."""
        summary = self.task_summary(self._model_table)
        if summary is None:
            return []
        return [
            f"{metric} is undefined: {value}"
            for metric, value in self._labelled.task.metrics(summary).items()
            if isinstance(value, str)  # the task gives the reason in place of a number
        ]

    def _constant_seizure_counts(self, class_name: str) -> pd.DataFrame | None:
        """Return the seizure counts of a method that always predicts this class."""
        # The stored counts are those of an alarm that is always on.
        counts = self._predictions.recording_counts(CONSTANT)
        seizures = self._labelled.labels.seizures
        if counts is not None and seizures and class_name not in seizures.classes:
            # This class does not mean a seizure, so the method never raises an alarm.
            return counts.assign(detected=0, false_alarms=0)
        return counts

    def _further_subject_metrics(self) -> dict[Any, dict[str, Any]]:
        """Map each (dataset, subject) to its seizure counts and its row of the task's summary."""
        table = pd.DataFrame(index=self._subjects.index)
        seizure_counts = self._predictions.recording_counts(MODEL)
        if seizure_counts is not None:
            table = table.join(seizure_counts.groupby(SUBJECT_COLUMNS).sum())
        summary = self.task_summary(self._model_table)
        if summary is not None:
            table = table.join(summary.set_index(SUBJECT_COLUMNS))
        # Missing values become None, because JSON has no NaN.
        return table.astype(object).where(table.notna(), None).to_dict("index")

    def _subject_positions(self, table: pd.DataFrame) -> np.ndarray:
        """For each row of a table, return its subject's position in ``self._subjects``."""
        return self._subjects.index.get_indexer(pd.MultiIndex.from_frame(table[SUBJECT_COLUMNS]))

    def _mean_subject_auc(self, arrays: ItemArrays) -> np.ndarray:
        """Average the subjects' AUCs in each resample, leaving out subjects without an AUC."""
        aucs = np.full(len(self._subjects), np.nan)
        for subject, items in self._items_of_subject.items():
            aucs[subject] = metrics.unweighted(*arrays.take(items))["auc"]
        auc_sums = self._weights @ np.nan_to_num(aucs)
        n_subjects_with_auc = self._weights @ np.isfinite(aucs)
        return metrics.ratio(auc_sums, n_subjects_with_auc)

    def _task_metrics(self, table: pd.DataFrame) -> MetricsByResample:
        """Compute the task's special metrics from its summary, for each row of the weights."""
        summary = self.task_summary(table)
        if summary is None:
            return {}
        rows = np.arange(len(summary))
        # In a resample, a subject's row is repeated as often as the subject was drawn.
        repeats = self._weights[:, self._subject_positions(summary)].astype(int)
        # With few subjects most resamples are equal, so each distinct one is scored once.
        distinct, positions = np.unique(repeats, axis=0, return_inverse=True)
        scores = [self._labelled.task.metrics(summary.take(rows.repeat(n))) for n in distinct]
        results = [scores[position] for position in positions.ravel()]
        resampled = {}
        for metric in results[0]:
            values = (result[metric] for result in results)
            # For an undefined metric, the task gives the reason as text.
            resampled[metric] = np.array([np.nan if isinstance(v, str) else v for v in values])
        return resampled


def _test_subjects(cohort: Cohort, table: pd.DataFrame) -> pd.DataFrame:
    """List the subjects that occur in a table of predictions, indexed by (dataset, subject).

    The column ``name`` is for display, and ``person`` is equal for all subjects of one person.
    """
    # Both of the cohort's tables have one row for each recording.
    recordings = cohort.recordings[SUBJECT_COLUMNS].join(cohort.identities[["name", "person"]])
    all_subjects = recordings.drop_duplicates(SUBJECT_COLUMNS)
    test_subjects = table[SUBJECT_COLUMNS].drop_duplicates().merge(all_subjects)
    return test_subjects.sort_values(SUBJECT_COLUMNS).set_index(SUBJECT_COLUMNS)
