"""Turn the probabilities of windows into predictions for a task's items, and choose thresholds.

An *item* is what the task scores as one, such as a window or a channel. A *method* is the model or
a baseline. ``labelled`` holds the task and each window's *target*: its class as a number, or -1 for
no label. ``rows`` are row numbers in the *index*, the table that has one row for each window.
``probabilities`` have the shape (len(rows), n_classes).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation import events, metrics, thresholds
from omni_fm.evaluation.aggregation import SUBJECT_COLUMNS, probability_columns
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.seizure_counts import SeizureCounts, count_seizures, window_spans
from omni_fm.extension.errors import InputError
from omni_fm.models.config import Thresholds


@dataclass(frozen=True)
class Predictions:
    """What the model and its baselines predict for a test set.

    Attributes
    ----------
    windows : DataFrame
        The model's probabilities, with a row for each window.
    items : dict of DataFrame
        By method, a row for each item with its ``label``, ``predicted`` class and scores.
    events : dict of SeizureCounts
        By method, the counts of seizures and alarms. It is empty unless the task is
        also scored by seizure event.
    """

    windows: pd.DataFrame
    items: dict[str, pd.DataFrame]
    events: dict[str, SeizureCounts]

    def recording_counts(self, method: str) -> pd.DataFrame | None:
        """Return each recording's subject and ``events.COUNTS``, if seizures are scored."""
        if method not in self.events:
            return None
        return self.events[method].recordings[[*SUBJECT_COLUMNS, *events.COUNTS]]


def make_predictions(
    labelled: LabelledWindows,
    rows: np.ndarray,
    outputs: Mapping[str, MethodOutput],
    within_subjects: bool,
) -> Predictions:
    """Turn each method's probabilities for the test windows ``rows`` into predictions.

    ``within_subjects`` says that the start of a recording may have been used for training, so that
    seizures are counted only from its first test window on.
    """
    class_names = np.array([*labelled.classes, None], object)  # so that target -1 gives None
    aggregation, items = labelled.aggregation, labelled.items(rows)
    item_tables = {}
    for method, (probabilities, method_thresholds) in outputs.items():
        require_finite(probabilities)
        scores = aggregation.scores(items, probabilities)
        item_tables[method] = items.table.assign(
            label=class_names[items.targets],
            predicted=class_names[thresholds.decide(scores, method_thresholds.threshold)],
            **dict(zip(aggregation.score_columns(labelled.classes), scores.T, strict=True)),
            **method_thresholds.learnt,  # values that the task has fitted, each as a column
        )

    columns = probability_columns(labelled.classes)
    windows = labelled.cohort.shards.index.iloc[rows].rename_axis("row").reset_index()
    windows = windows.assign(
        label=class_names[labelled.targets[rows]],
        **dict(zip(columns, outputs[MODEL].probabilities.T, strict=True)),
    )
    seizure_counts = count_seizures(labelled, rows, outputs, within_subjects)
    return Predictions(windows, item_tables, seizure_counts)


def pool_folds(folds: Sequence[Predictions]) -> Predictions:
    """Join the predictions of several folds. Windows and items get a column ``fold``."""
    windows = []
    items: dict[str, list[pd.DataFrame]] = {}
    counts: dict[str, list[SeizureCounts]] = {}
    for number, fold in enumerate(folds, 1):
        windows.append(fold.windows.assign(fold=number))
        for method, table in fold.items.items():
            items.setdefault(method, []).append(table.assign(fold=number))
        for method, fold_counts in fold.events.items():
            counts.setdefault(method, []).append(fold_counts)
    return Predictions(
        pd.concat(windows, ignore_index=True),
        {method: pd.concat(tables, ignore_index=True) for method, tables in items.items()},
        {method: SeizureCounts.pooled(by_fold) for method, by_fold in counts.items()},
    )


def tune_thresholds(
    labelled: LabelledWindows, rows: np.ndarray, probabilities: np.ndarray, rule: str
) -> Thresholds | None:
    """Choose a two-class task's thresholds on validation windows: for items, and for events.

    ``rule`` names what to maximise, as in ``thresholds.choose``. The thresholds apply to the score
    of class 1, the positive class. Return None if the items lack one of the two classes.
    """
    items = labelled.items(rows)
    item_scores = labelled.aggregation.scores(items, probabilities)[:, 1]
    threshold = thresholds.choose(items.targets, item_scores, rule)
    if threshold is None:
        return None

    targets, scores = labelled.targets[rows], probabilities[:, 1]
    if labelled.labels.on_all_channels:
        # This task finds events in the mean over the channels, so tune on that mean. A moment is
        # positive if at least half of its labelled channels are, and has no label if none has one.
        by_window = np.stack([scores, targets == 1, targets >= 0], axis=1)
        _, by_moment = events.mean_over_channels(window_spans(labelled, rows), by_window)
        scores, share_positive, share_labelled = by_moment.T
        is_positive = 2 * share_positive >= share_labelled
        targets = np.where(share_labelled > 0, is_positive, -1)
    # `threshold` is for the task's items, and `event_threshold` for windows that form events.
    event_threshold = thresholds.choose(targets, scores, rule)
    if event_threshold is None:
        event_threshold = thresholds.DEFAULT
    return Thresholds(threshold=threshold, event_threshold=event_threshold)


def validation_metrics(
    labelled: LabelledWindows, rows: np.ndarray, probabilities: np.ndarray, threshold: float | None
) -> dict[str, float | None]:
    """Return the common metrics of the labelled items, without intervals."""
    items = labelled.items(rows)
    has_label = items.targets >= 0
    scores = labelled.aggregation.scores(items, probabilities)[has_label]
    return metrics.unweighted(
        items.targets[has_label], scores, thresholds.decide(scores, threshold)
    )


def require_finite(probabilities: np.ndarray) -> None:
    if not np.isfinite(probabilities).all():
        raise InputError("The model's output is not finite. Train it again, with a lower train.lr.")
