"""Compute the common classification metrics, for many resamples of the subjects at once.

An *item* is one thing that is classified, such as a window or a channel. Its *target* is its true
class, as a number from 0. A *resample* is a bootstrap draw of the subjects, given as a row of
*weights*: how often each subject was drawn. Callers make row 0 all ones, so that it is the real
test set.

The metrics equal those of scikit-learn, which would need a call for each of a thousand resamples. A
metric that the data cannot give is NaN.
"""

from typing import Any, Literal

import numpy as np
from scipy import sparse

CALIBRATION_BINS = 10
_VALUES_AT_ONCE = 2**22  # limits the size of the temporary arrays in ``_areas``

# By metric, its value on the test set itself and then on each resample.
MetricsByResample = dict[str, np.ndarray]


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, and give NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def score(
    targets: np.ndarray,
    scores: np.ndarray,
    predicted: np.ndarray,
    subjects: np.ndarray,
    weights: np.ndarray,
) -> MetricsByResample:
    """Compute every common metric for each row of ``weights``.

    With two classes, the second is the positive one. With more, the AUC is the mean of the
    one-versus-rest AUCs.

    Parameters
    ----------
    targets, predicted : ndarray, shape (n_items,)
        The true and the predicted class.
    scores : ndarray, shape (n_items, n_classes)
    subjects : ndarray, shape (n_items,)
        Each item's subject, as a column number of ``weights``.
    weights : ndarray, shape (n_resamples, n_subjects)
    """
    n_classes, n_subjects = scores.shape[1], weights.shape[1]

    def count_by_class(items: np.ndarray | slice, classes: np.ndarray) -> np.ndarray:
        """Count the selected items of each class, shape (n_resamples, n_classes)."""
        # Each pair of a subject and a class gets one number, so that one bincount counts all.
        cells = subjects[items] * n_classes + classes[items]
        counts = np.bincount(cells, minlength=n_subjects * n_classes)
        return weights @ counts.reshape(n_subjects, n_classes)

    all_items = slice(None)
    n_true = count_by_class(all_items, targets)
    n_predicted = count_by_class(all_items, predicted)
    n_correct = count_by_class(targets == predicted, targets)
    recall = ratio(n_correct, n_true)
    precision = ratio(n_correct, n_predicted)
    f1 = ratio(2 * n_correct, n_true + n_predicted)
    # A factor that makes a metric NaN in the resamples that have only one class.
    nan_if_one_class = np.where((n_true > 0).sum(axis=1) > 1, 1.0, np.nan)

    def macro_mean(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Average over the classes for which ``counted`` is positive. NaN counts as 0."""
        return nan_if_one_class * ratio(np.nansum(values, axis=1), (counted > 0).sum(axis=1))

    positive_classes = [1] if n_classes == 2 else range(n_classes)
    curves = [_areas(targets == k, scores[:, k], subjects, weights) for k in positive_classes]
    aucs = np.stack([auc for auc, _ in curves], axis=1)
    values = {
        "macro_f1": macro_mean(f1, n_true + n_predicted),
        "balanced_accuracy": macro_mean(recall, n_true),
        "auc": macro_mean(aucs, np.isfinite(aucs)),
        "accuracy": ratio(n_correct.sum(axis=1), n_true.sum(axis=1)),
        "macro_precision": macro_mean(precision, n_true + n_predicted),
    }
    if n_classes == 2:
        _, average_precision = curves[0]
        values |= {
            "f1": nan_if_one_class * f1[:, 1],
            "sensitivity": recall[:, 1],
            "specificity": recall[:, 0],
            "precision": nan_if_one_class * precision[:, 1],
            "average_precision": nan_if_one_class * average_precision,
        }
    return values


def on_test_set(resampled: MetricsByResample) -> dict[str, float | None]:
    """Return each metric's value on the real test set (element 0), or None if it is undefined."""
    return {
        name: float(values[0]) if np.isfinite(values[0]) else None
        for name, values in resampled.items()
    }


def unweighted(
    targets: np.ndarray, scores: np.ndarray, predicted: np.ndarray
) -> dict[str, float | None]:
    """Compute every common metric once, with each item counted once."""
    one_subject = np.zeros_like(targets)
    return on_test_set(score(targets, scores, predicted, one_subject, weights=np.ones((1, 1))))


def confusion(targets: np.ndarray, predicted: np.ndarray, n_classes: int) -> list[list[Any]]:
    """Return the confusion matrix. Rows are true classes, and columns are predicted ones."""
    counts = np.bincount(targets * n_classes + predicted, minlength=n_classes**2)
    return counts.reshape(n_classes, n_classes).tolist()


def calibration(targets: np.ndarray, probabilities: np.ndarray) -> dict[str, Any]:
    """Return the Brier score, the expected calibration error, and the bins that give it.

    ``probabilities`` has the shape (n_items, n_classes). With two classes, items are binned by the
    probability of the positive class. With more, they are binned by their highest probability.
    """
    one_hot = np.eye(probabilities.shape[1])[targets]
    brier = ((probabilities - one_hot) ** 2).sum(axis=1).mean()
    if probabilities.shape[1] == 2:
        brier /= 2  # by convention, only the positive class counts
        binned_class = np.ones(len(targets), int)
    else:
        binned_class = probabilities.argmax(axis=1)
    items = np.arange(len(targets))
    probability = probabilities[items, binned_class].astype(np.float64)
    bins = np.searchsorted(np.linspace(0, 1, CALIBRATION_BINS + 1)[1:-1], probability)
    counts = np.bincount(bins)
    expected = np.bincount(bins, probability)
    observed = np.bincount(bins, one_hot[items, binned_class])
    return {
        "brier": float(brier),
        "ece": float(np.abs(expected - observed).sum() / len(targets)),
        "bins": [
            {"count": int(n), "probability": float(total / n), "frequency": float(hits / n)}
            for n, total, hits in zip(counts, expected, observed, strict=True)
            if n
        ],
    }


def _areas(
    is_positive: np.ndarray, scores: np.ndarray, subjects: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the area under the ROC curve and the average precision, for each resample.

    Each distinct score of a positive item is a threshold, here called a *level*. The items are
    counted once by level and subject. Multiplying those counts by the weights then gives the curves
    of all resamples, without sorting again.
    """
    levels = np.unique(-scores[is_positive])  # negated, so that the highest score comes first

    def by_level_and_subject(items: np.ndarray, side: Literal["left", "right"]) -> sparse.csr_array:
        # An item is counted at the highest level that its score reaches ("left") or exceeds
        # ("right"). An extra last row holds the remaining items.
        cells = np.searchsorted(levels, -scores[items], side), subjects[items]
        return sparse.csr_array((np.ones(items.sum()), cells), (len(levels) + 1, weights.shape[1]))

    positives = by_level_and_subject(is_positive, "left")
    negatives_with_ties = by_level_and_subject(~is_positive, "left")
    negatives_without_ties = by_level_and_subject(~is_positive, "right")
    aucs, average_precisions = [], []
    step = max(1, _VALUES_AT_ONCE // (len(levels) + 1))
    for start in range(0, len(weights), step):
        some_weights = weights[start : start + step].T
        # These arrays are (levels, resamples). The last row of a cumulative sum is the total.
        positives_at_level = positives @ some_weights
        true_positives = positives_at_level.cumsum(axis=0)
        false_positives = (negatives_with_ties @ some_weights).cumsum(axis=0)
        negatives_above = (negatives_without_ties @ some_weights).cumsum(axis=0)
        # The pairs in which a negative outranks a positive. A tie counts as half.
        wrong_pairs = (positives_at_level * (false_positives + negatives_above) / 2).sum(axis=0)
        aucs.append(1 - ratio(wrong_pairs, true_positives[-1] * false_positives[-1]))
        precision = ratio(true_positives, true_positives + false_positives)
        precision_sum = np.nansum(positives_at_level * precision, axis=0)
        average_precisions.append(ratio(precision_sum, true_positives[-1]))
    return np.concatenate(aucs), np.concatenate(average_precisions)
