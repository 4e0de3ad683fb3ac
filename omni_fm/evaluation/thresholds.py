"""Turn scores into predicted classes, and choose the threshold between two classes."""

import numpy as np

DEFAULT = 0.5


def decide(scores: np.ndarray, threshold: float | None) -> np.ndarray:
    """Return the predicted class's number for each row of ``scores``, shape (n, n_classes).

    A threshold is for two classes: class 1 is predicted if its score reaches the threshold. Without
    a threshold, the class with the highest score is predicted.
    """
    if threshold is None:
        return scores.argmax(axis=1)
    return (scores[:, 1].astype(np.float64) >= threshold).astype(np.int64)


def choose(targets: np.ndarray, scores: np.ndarray, rule: str) -> float | None:
    """Return the threshold that maximises Youden's J (``rule="youden"``) or else F1.

    ``targets`` are the true classes: 0, 1, or -1 for no label. ``scores`` are those of class 1,
    shape (n,). Return None unless both classes occur. The threshold lies halfway between the best
    score and the next lower one, if there is one, to leave a margin on both sides.
    """
    from sklearn.metrics import roc_curve  # a slow import, which `omni-fm predict` does not need

    has_label = targets >= 0
    targets, scores = targets[has_label], scores[has_label].astype(np.float64)
    if len(np.unique(targets)) < 2:
        return None
    # The curve's first point has an infinite threshold, so it is dropped.
    false_positive_rate, true_positive_rate, candidates = (
        values[1:] for values in roc_curve(targets, scores, drop_intermediate=False)
    )
    if rule == "youden":
        merit = true_positive_rate - false_positive_rate
    else:
        hits = true_positive_rate * targets.sum()
        false_alarms = false_positive_rate * (1 - targets).sum()
        merit = hits / (hits + false_alarms + targets.sum())  # half of F1
    best = int(np.argmax(merit.round(12)))  # rounded, so that a tie goes to the higher threshold
    return float(candidates[best : best + 2].mean())
