"""Choose a fitted model's or baseline's thresholds, on the validation set of its fold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from omni_fm.evaluation import thresholds
from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.predictions import (
    make_predictions,
    require_finite,
    tune_thresholds,
    validation_metrics,
)
from omni_fm.extension.tasks import Task
from omni_fm.models.config import Thresholds
from omni_fm.splits.fold import Fold

# Maps rows of the shard sets' index to probabilities, (n_rows, n_classes).
Predict = Callable[[np.ndarray], np.ndarray]


class Validated(NamedTuple):
    thresholds: Thresholds
    threshold_from: str | None  # "validation", "recipe", "default", or None with over two classes
    metrics: dict[str, float | None] | None  # None without a validation set


def validate_method(
    fold: Fold, labelled_rows: np.ndarray, predict: Predict, rule: str | float
) -> Validated:
    """Choose the thresholds by the recipe's ``rule``, and score the validation set with them.

    ``labelled_rows`` are the validation windows whose labels may be used.
    """
    labelled, aggregation = fold.labelled, fold.labelled.aggregation
    rows = aggregation.validation_rows(labelled_rows, fold.scored_rows("validation"))
    probabilities = predict(rows) if len(rows) else np.empty((0, len(labelled.classes)))
    require_finite(probabilities)

    origin: str | None
    if len(labelled.classes) > 2:
        chosen, origin = Thresholds(), None
    elif not isinstance(rule, str):
        chosen, origin = Thresholds(threshold=rule, event_threshold=rule), "recipe"
    elif len(rows) and (tuned := tune_thresholds(labelled, rows, probabilities, rule)):
        chosen, origin = tuned, "validation"
    else:
        default = thresholds.DEFAULT
        chosen, origin = Thresholds(threshold=default, event_threshold=default), "default"
    chosen = aggregation.with_event_threshold(chosen)

    metrics = None
    if len(rows):
        metrics = validation_metrics(labelled, rows, probabilities, chosen.threshold)
    return Validated(_with_learnt_values(chosen, fold, predict), origin, metrics)


def _with_learnt_values(chosen: Thresholds, fold: Fold, predict: Predict) -> Thresholds:
    """Call ``Task.learn`` with the training and validation predictions, if the task has it."""
    labelled, task = fold.labelled, fold.labelled.task
    rows = fold.scored_rows("train", "validation")
    if type(task).learn is Task.learn or not len(rows):
        return chosen
    outputs = {MODEL: MethodOutput(predict(rows), chosen)}
    predictions = make_predictions(labelled, rows, outputs, within_subjects=False)
    summary = task.summarise(predictions.items[MODEL], labelled.cohort.tables)
    return chosen.model_copy(update={"learnt": dict(task.learn(summary))})
