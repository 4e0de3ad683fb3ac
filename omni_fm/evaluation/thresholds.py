"""Turn scores into predicted classes, and choose the threshold between two classes."""

import numpy as np

DEFAULT = 0.5


def decide(scores: np.ndarray, threshold: float | None) -> np.ndarray:
    """Return a class for each row of (n, n_classes).

    The threshold applies to the second of two classes. Without one, the highest score wins.
    """
    if threshold is None:
        return scores.argmax(axis=1)
    return (scores[:, 1].astype(np.float64) >= threshold).astype(np.int64)


def choose(targets: np.ndarray, scores: np.ndarray, rule: str) -> float | None:
    """Maximise Youden's J or F1, or return None if the items are all of one class.

    ``targets`` are 0, 1, or -1 for no label. The threshold lies halfway between two of the
    scores, to leave room on both sides.
    """
    from sklearn.metrics import roc_curve  # takes a second, which `predict` need not spend

    has_label = targets >= 0
    targets, scores = targets[has_label], scores[has_label].astype(np.float64)
    if len(np.unique(targets)) < 2:
        return None
    # The curve's first point has an infinite threshold.
    false_rate, true_rate, candidates = (
        values[1:] for values in roc_curve(targets, scores, drop_intermediate=False)
    )
    if rule == "youden":
        merit = true_rate - false_rate
    else:
        hits = true_rate * targets.sum()
        false_alarms = false_rate * (1 - targets).sum()
        merit = hits / (hits + false_alarms + targets.sum())  # half of F1
    best = int(np.argmax(merit.round(12)))  # rounded, so that a tie goes to the higher threshold
    return float(candidates[best : best + 2].mean())
