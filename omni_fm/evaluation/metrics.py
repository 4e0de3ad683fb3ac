"""Scores of class probabilities. A score that the data cannot give is None, with its reason."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import metrics

from omni_fm.extension.errors import listing


def decide(probabilities: np.ndarray, threshold: float | None) -> np.ndarray:
    if threshold is None:
        return probabilities.argmax(axis=1)
    return (probabilities[:, 1] >= threshold).astype(np.int64)


def score(
    targets: np.ndarray, probabilities: np.ndarray, predicted: np.ndarray
) -> dict[str, float | None]:
    """Of two classes the second is positive. Of more, AUC is the mean of each against the rest."""
    present = np.unique(targets)
    binary = probabilities.shape[1] == 2
    scores: dict[str, float | None] = dict.fromkeys(["macro_f1", "balanced_accuracy", "auc"])
    scores["accuracy"] = float(np.mean(predicted == targets))
    if binary:
        scores |= dict.fromkeys(["f1", "sensitivity", "specificity"])
    recalls = {int(k): float(np.mean(predicted[targets == k] == k)) for k in present}
    if binary:
        scores |= {"sensitivity": recalls.get(1), "specificity": recalls.get(0)}
    if len(present) > 1:
        areas = [
            metrics.roc_auc_score(targets == k, probabilities[:, k])
            for k in ([1] if binary else present)
        ]
        scores["auc"] = float(np.mean(areas))
        scores["macro_f1"] = float(metrics.f1_score(targets, predicted, average="macro"))
        scores["balanced_accuracy"] = float(np.mean(list(recalls.values())))
        if binary:
            scores["f1"] = float(metrics.f1_score(targets, predicted))
    return scores


def absent_classes(targets: np.ndarray, classes: Sequence[str]) -> list[str]:
    """Return a note on what the lack of a class in the test set does to the scores."""
    absent = [name for k, name in enumerate(classes) if k not in targets]
    if len(absent) == len(classes) - 1:
        only = classes[targets[0]]
        return [f"The test set has only the class {only}, so scores that need two are undefined."]
    if absent:
        return [
            f"The test set lacks the class(es) {listing(absent)}, which the scores cannot judge."
        ]
    return []


def confusion(targets: np.ndarray, predicted: np.ndarray, classes: int) -> list[list[Any]]:
    """Rows are true classes, and columns are predicted ones."""
    counts = np.bincount(targets * classes + predicted, minlength=classes**2)
    return counts.reshape(classes, classes).tolist()
