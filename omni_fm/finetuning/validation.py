"""Choose the decision thresholds of a fitted model or baseline, on the validation set.

A *method* is the model, or a classical baseline that it is compared with. A *fold* is one division
into training, validation and test sets. A *row* is a window's number in the table of all windows.

The *task* is the plugin that labels the windows. It scores *items*, such as windows or whole
channels, and its *aggregation* turns the probabilities of an item's windows into one score. There
are two thresholds: ``threshold`` applies to items, and ``event_threshold`` applies to single
windows when they are joined into events.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from omni_fm.evaluation import thresholds
from omni_fm.evaluation.decoding_search import choose_decoding
from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.predictions import (
    make_predictions,
    require_finite,
    tune_thresholds,
    validation_metrics,
)
from omni_fm.evaluation.seizure_counts import SeizureCounter
from omni_fm.extension.tasks import Task
from omni_fm.models.config import Thresholds
from omni_fm.recipes.schemas.events import EventSearch
from omni_fm.splits.fold import Fold

# A function from rows to class probabilities, shape (n_rows, n_classes).
Predict = Callable[[np.ndarray], np.ndarray]


class Validated(NamedTuple):
    """A method's thresholds, where they came from, and its metrics on the validation set."""

    thresholds: Thresholds
    threshold_from: str | None  # "validation", "recipe" or "default"; None for 3 or more classes
    metrics: dict[str, float | None] | None  # None without a validation set
    notes: list[str]  # on the choice of the decoding


def validate_method(
    fold: Fold,
    labelled_rows: np.ndarray,
    predict: Predict,
    rule: str | float,
    search: EventSearch | None,
) -> Validated:
    """Choose the thresholds, and score the validation set with them.

    ``labelled_rows`` are the validation windows whose labels may be used. ``rule`` comes from the
    user's settings (the *recipe*). It is either the measure to maximise, "youden" or "f1", or a
    number to use as the threshold. A task with more than two classes has no threshold. With a
    ``search``, the decoding of seizure events is chosen too, with its own ``event_threshold``.
    """
    labelled, aggregation = fold.labelled, fold.labelled.aggregation
    rows = aggregation.validation_rows(labelled_rows, fold.scored_rows("validation"))
    probabilities = predict(rows) if len(rows) else np.empty((0, len(labelled.classes)))
    require_finite(probabilities)

    threshold_from: str | None
    if len(labelled.classes) > 2:
        chosen_thresholds, threshold_from = Thresholds(), None
    elif not isinstance(rule, str):
        chosen_thresholds = Thresholds(threshold=rule, event_threshold=rule)
        threshold_from = "recipe"
    elif len(rows) and (tuned_thresholds := tune_thresholds(labelled, rows, probabilities, rule)):
        chosen_thresholds, threshold_from = tuned_thresholds, "validation"
    else:
        # There is no validation set, or it lacks one of the two classes.
        default = thresholds.DEFAULT
        chosen_thresholds = Thresholds(threshold=default, event_threshold=default)
        threshold_from = "default"
    chosen_thresholds = aggregation.with_event_threshold(chosen_thresholds)

    notes: list[str] = []
    if search:
        scored_rows = _rows_for_events(fold, labelled_rows)
        counter = SeizureCounter(labelled, scored_rows, fold.within_subjects)
        if not np.array_equal(scored_rows, rows):
            event_probabilities = predict(scored_rows)
        else:
            event_probabilities = probabilities
        decoding, event_threshold, notes = choose_decoding(counter, event_probabilities, search)
        chosen_thresholds = chosen_thresholds.model_copy(
            update={"decoding": decoding, "event_threshold": event_threshold}
        )

    metrics = None
    if len(rows):
        metrics = validation_metrics(labelled, rows, probabilities, chosen_thresholds.threshold)
    chosen_thresholds = _with_learnt_values(chosen_thresholds, fold, predict)
    return Validated(chosen_thresholds, threshold_from, metrics, notes)


def _rows_for_events(fold: Fold, labelled_rows: np.ndarray) -> np.ndarray:
    """Return the validation windows whose labels may be used, and those at a seizure's edges."""
    labelled = fold.labelled
    rows = fold.scored_rows("validation")
    has_usable_labels = labelled.recordings_of(labelled_rows)[labelled.recording_of_window[rows]]
    return np.union1d(labelled_rows, rows[has_usable_labels & (labelled.targets[rows] < 0)])


def _with_learnt_values(chosen_thresholds: Thresholds, fold: Fold, predict: Predict) -> Thresholds:
    """Let the task learn values of its own from the training and validation predictions.

    A task does so by overriding ``Task.learn``. The values are stored beside the thresholds.
    """
    labelled, task = fold.labelled, fold.labelled.task
    rows = fold.scored_rows("train", "validation")
    if type(task).learn is Task.learn or not len(rows):
        return chosen_thresholds
    outputs = {MODEL: MethodOutput(predict(rows), chosen_thresholds)}
    predictions = make_predictions(labelled, rows, outputs, within_subjects=False)
    summary = task.summarise(predictions.items[MODEL], labelled.cohort.tables)
    return chosen_thresholds.model_copy(update={"learnt": dict(task.learn(summary))})
