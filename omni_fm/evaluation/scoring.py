"""Assemble the results of a test: the scores of the model, and of what it is compared with.

A *method* is the model, a baseline, or the *constant*, which always predicts one class. An *item*
is what the task scores as one, such as a window or a channel. A *resample* is a bootstrap draw of
the test subjects, from which the confidence intervals come.

The keys of the results are those of ``results.json``, which docs/formats.md describes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation import events, metrics
from omni_fm.evaluation.alarm_results import alarm_results
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.lost_seizure_time import lost_seizure_time_notes
from omni_fm.evaluation.methods import CONSTANT, MODEL
from omni_fm.evaluation.metrics import MetricsByResample
from omni_fm.evaluation.predictions import Predictions
from omni_fm.evaluation.scorer import SUBJECT_AUC, Scorer
from omni_fm.evaluation.verdicts import score_caveats, verdicts

# The names of the metrics that the platform computes. Each function returns a dict by metric name,
# so it is called on tiny dummy data, and only the keys are kept.
COMMON_METRICS = [
    *metrics.unweighted(np.arange(2), np.eye(2), np.arange(2)),
    *events.score(np.ones((1, len(events.COUNTS))), np.ones((1, 1))),
    SUBJECT_AUC,
]


@dataclass(frozen=True)
class Scores:
    """The outcome of a test.

    Attributes
    ----------
    results : dict
        Metrics, intervals, verdicts and notes, for ``results.json``.
    predictions : DataFrame
        The model's prediction for each item.
    resamples : DataFrame
        One column for each metric, and the method's name in ``contender``. A method's first row
        is the real test set, and each further row is one resample.
    """

    results: dict[str, Any]
    predictions: pd.DataFrame
    resamples: pd.DataFrame


def score(labelled: LabelledWindows, predictions: Predictions, by_subject: bool = False) -> Scores:
    """Score the model, the baselines and the constant on one test set.

    Parameters
    ----------
    labelled : LabelledWindows
        The task, its labels, and the tables of the recordings.
    predictions : Predictions
        Each method's predictions for the test set.
    by_subject : bool
        Whether to compute the mean of the subjects' AUCs. If that is defined, it becomes the
        *headline*: the metric by which the methods are compared.
    """
    scorer = Scorer(labelled, predictions, with_subject_auc=by_subject)
    by_method = {
        method: scorer.resampled(table, predictions.recording_counts(method))
        for method, table in predictions.items.items()
    }
    # The results list the model first, then the constant, and then the baselines.
    resampled = {MODEL: by_method.pop(MODEL), CONSTANT: scorer.best_constant(), **by_method}
    results = _results(labelled, predictions, scorer, resampled)

    is_test_recording = labelled.recordings_of(predictions.windows["row"].to_numpy())
    results["verdicts"] = verdicts(results)
    results["notes"] = [
        *labelled.cohort.dropped_window_notes(is_test_recording),
        *lost_seizure_time_notes(labelled, is_test_recording),
        *score_caveats(results),
        *scorer.undefined_metric_notes(),
    ]

    items = predictions.items[MODEL]
    if scorer.task_summary(items) is None:  # only a task's summary uses items without a label
        items = items[items["label"].notna()]
    resamples = [pd.DataFrame(values).assign(contender=name) for name, values in resampled.items()]
    return Scores(results, items, pd.concat(resamples, ignore_index=True))


def _results(
    labelled: LabelledWindows,
    predictions: Predictions,
    scorer: Scorer,
    resampled: dict[str, MetricsByResample],
) -> dict[str, Any]:
    """Build the content of ``results.json``, apart from its verdicts and notes."""
    classes, task = labelled.classes, labelled.task
    model_metrics = metrics.on_test_set(resampled[MODEL])
    baselines = {method: values for method, values in resampled.items() if method != MODEL}
    # A lead is the model's value minus a baseline's, on the test set and on each resample.
    leads = {
        method: {metric: resampled[MODEL][metric] - values[metric] for metric in values}
        for method, values in baselines.items()
    }
    targets, _, predicted = scorer.arrays(predictions.items[MODEL])
    counts = np.bincount(targets, minlength=len(classes))

    calibration = None  # how well the probabilities match the observed frequencies
    if labelled.aggregation.scores_are_probabilities and len(targets):
        scores = {name: scorer.arrays(table).scores for name, table in predictions.items.items()}
        # Here the constant gives each class its frequency in the test set as its probability.
        scores[CONSTANT] = np.broadcast_to(counts / counts.sum(), scores[MODEL].shape)
        calibration = {name: metrics.calibration(targets, scores[name]) for name in resampled}

    return {
        "classes": classes,
        "positive": classes[1] if len(classes) == 2 else None,
        "unit": task.unit.name,
        "headline": task.headline if model_metrics.get(SUBJECT_AUC) is None else SUBJECT_AUC,
        "class_counts": dict(zip(classes, counts.tolist(), strict=True)),
        "people": scorer.n_people,
        "metrics": model_metrics,
        "baselines": {method: metrics.on_test_set(values) for method, values in baselines.items()},
        "intervals": {method: scorer.intervals(values) for method, values in resampled.items()},
        "leads": {
            method: scorer.intervals(values, is_difference=True) for method, values in leads.items()
        },
        "test_threshold": scorer.at_test_threshold() if task.shows_test_threshold else None,
        "confusion": metrics.confusion(targets, predicted, len(classes)),
        "calibration": calibration,
        "by_subject": scorer.by_subject(),
        "alarms": alarm_results(predictions.events),
    }
