"""Score the predictions of several methods on the same resamples of the test subjects.

A *method* is the model or a baseline. Each has a table of predictions with the same rows, one for
each *item* that the task scores.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from omni_fm.evaluation import events, metrics, resampling, thresholds
from omni_fm.evaluation.aggregation import SUBJECT_COLUMNS
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import CONSTANT, MODEL
from omni_fm.evaluation.metrics import MetricsByResample
from omni_fm.evaluation.predictions import Predictions
from omni_fm.extension.errors import listing

SUBJECT_AUC = "subject_auc"


class ItemArrays(NamedTuple):
    """One method's predictions for the items that have a label."""

    targets: np.ndarray  # (n_items,)
    scores: np.ndarray  # (n_items, n_classes)
    predicted: np.ndarray  # (n_items,)

    def take(self, positions: np.ndarray) -> "ItemArrays":
        return ItemArrays(*(values[positions] for values in self))


class Scorer:
    """Holds one test set and its resamples. ``with_subject_auc`` adds the subjects' mean AUC.

    Attributes
    ----------
    n_people : int
        The number of people who are resampled. One person may be a subject of two datasets.
    undefined_notes : list of str
        Why the task's own metrics are undefined for the model, once it has been scored.
    """

    def __init__(
        self, labelled: LabelledWindows, predictions: Predictions, with_subject_auc: bool
    ) -> None:
        self._labelled = labelled
        self._predictions = predictions
        self._with_subject_auc = with_subject_auc
        self._model_table = predictions.items[MODEL]

        cohort = labelled.cohort
        everyone = cohort.recordings[SUBJECT_COLUMNS].join(cohort.identities[["name", "person"]])
        tested = self._model_table[SUBJECT_COLUMNS].drop_duplicates()
        tested = tested.merge(everyone.drop_duplicates(SUBJECT_COLUMNS))
        self._subjects = tested.sort_values(SUBJECT_COLUMNS).set_index(SUBJECT_COLUMNS)
        person_of_subject, people = pd.factorize(self._subjects["person"])
        self.n_people = len(people)
        self._weights = resampling.subject_weights(self.n_people)[:, person_of_subject]

        self._has_label = self._model_table["label"].notna().to_numpy()
        self._subject_of_item = self._subject_positions(self._model_table)[self._has_label]
        self._items_of_subject = (
            pd.Series(self._subject_of_item).groupby(self._subject_of_item).indices
        )
        self.undefined_notes: list[str] = []

    def arrays(self, table: pd.DataFrame) -> ItemArrays:
        table, classes = table[self._has_label], pd.Index(self._labelled.classes)
        return ItemArrays(
            targets=classes.get_indexer(table["label"]),
            scores=table[self._labelled.aggregation.score_columns(classes)].to_numpy(),
            predicted=classes.get_indexer(table["predicted"]),
        )

    def task_summary(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """Return the task's own row for each subject, if it makes one."""
        return self._labelled.task.summarise(table, self._labelled.cohort.tables)

    def resampled(
        self, table: pd.DataFrame, seizure_counts: pd.DataFrame | None
    ) -> MetricsByResample:
        """Compute all of one method's metrics, on the test set and on each resample."""
        arrays = self.arrays(table)
        values = metrics.score(*arrays, self._subject_of_item, self._weights)
        if self._with_subject_auc:
            values = {SUBJECT_AUC: self._mean_subject_auc(arrays)} | values
        if seizure_counts is not None:
            weights = self._weights[:, self._subject_positions(seizure_counts)]
            values |= events.score(seizure_counts[events.COUNTS].to_numpy(float), weights)
        return values | self._task_metrics(table)

    def best_constant(self) -> MetricsByResample:
        """For each metric, return the best that always predicting one class reaches here."""
        classes, seizures = self._labelled.classes, self._labelled.labels.seizures
        columns = self._labelled.aggregation.score_columns(classes)
        always_on = self._predictions.events.get(CONSTANT)
        candidates = []
        for name, one_hot in zip(classes, np.eye(len(classes)), strict=True):
            scores = dict(zip(columns, one_hot, strict=True))
            counts = always_on
            if always_on is not None and seizures and name not in seizures.classes:
                counts = always_on.assign(detected=0, false_alarms=0)
            table = self._model_table.assign(predicted=name, **scores)
            candidates.append(self.resampled(table, counts))

        def best(metric: str) -> np.ndarray:
            sign = -1 if metric.startswith(events.LOWER_IS_BETTER) else 1
            return max(
                (candidate[metric] for candidate in candidates),
                key=lambda values: np.nan_to_num(sign * values[0], nan=-np.inf),
            )

        return {metric: best(metric) for metric in candidates[0]}

    def intervals(
        self, resampled: MetricsByResample, is_difference: bool = False
    ) -> dict[str, list[float] | None]:
        return {
            metric: resampling.interval(values, self.n_people, metric, is_difference)
            for metric, values in resampled.items()
        }

    def at_test_threshold(self) -> dict[str, Any] | None:
        """Score the model at a threshold that is chosen on the test set, as some papers do."""
        targets, scores, _ = self.arrays(self._model_table)
        threshold = thresholds.choose(targets, scores[:, 1], "youden")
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
            of_subject = arrays.take(self._items_of_subject.get(position, np.empty(0, int)))
            counts = np.bincount(of_subject.targets, minlength=len(classes)).tolist()
            class_counts = dict(zip(classes, counts, strict=True))
            present = [class_name for class_name, count in class_counts.items() if count]
            reason = f"only the class {listing(present)}" if present else "no label"
            entries.append(
                {
                    "subject": name,
                    "class_counts": class_counts,
                    "metrics": metrics.unweighted(*of_subject) | further_metrics[key],
                    "undefined_because": reason if len(present) < 2 else None,
                }
            )
        return entries

    def _further_subject_metrics(self) -> dict[Any, dict[str, Any]]:
        """Return each subject's counts of seizures, and its row of the task's summary."""
        table = pd.DataFrame(index=self._subjects.index)
        seizure_counts = self._predictions.events.get(MODEL)
        if seizure_counts is not None:
            table = table.join(seizure_counts.groupby(SUBJECT_COLUMNS).sum())
        summary = self.task_summary(self._model_table)
        if summary is not None:
            table = table.join(summary.set_index(SUBJECT_COLUMNS))
        return table.astype(object).where(table.notna(), None).to_dict("index")

    def _subject_positions(self, table: pd.DataFrame) -> np.ndarray:
        return self._subjects.index.get_indexer(pd.MultiIndex.from_frame(table[SUBJECT_COLUMNS]))

    def _mean_subject_auc(self, arrays: ItemArrays) -> np.ndarray:
        aucs = np.full(len(self._subjects), np.nan)
        for subject, items in self._items_of_subject.items():
            aucs[subject] = metrics.unweighted(*arrays.take(items))["auc"]
        return metrics.ratio(self._weights @ np.nan_to_num(aucs), self._weights @ np.isfinite(aucs))

    def _task_metrics(self, table: pd.DataFrame) -> MetricsByResample:
        """Call ``Task.metrics`` on each resample. It gives a text for an undefined metric."""
        summary = self.task_summary(table)
        if summary is None:
            return {}
        rows = np.arange(len(summary))
        repeats = self._weights[:, self._subject_positions(summary)].astype(int)
        results = [self._labelled.task.metrics(summary.take(rows.repeat(n))) for n in repeats]
        resampled = {}
        for metric, on_test_set in results[0].items():
            values = (result[metric] for result in results)
            resampled[metric] = np.array([np.nan if isinstance(v, str) else v for v in values])
            if isinstance(on_test_set, str) and table is self._model_table:
                self.undefined_notes.append(f"{metric} is undefined: {on_test_set}")
        return resampled
