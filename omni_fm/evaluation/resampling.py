"""Compute confidence intervals and paired tests by the bootstrap.

A *resample* draws as many test subjects as there are, with replacement. ``values`` and
``differences`` have the shape (1 + RESAMPLES,). Element 0 is a metric on the real test set, and the
others are that metric on each resample. NaN means that the metric is undefined there.
"""

import numpy as np
from scipy import stats

from omni_fm.evaluation.events import LOWER_IS_BETTER

RESAMPLES = 1000
LEVEL = 0.95

# A metric must be defined in more than this share of the resamples. It can be undefined in a
# resample that lacks a class.
_MIN_DEFINED_SHARE = 0.6
_NO_SPREAD = 1e-12  # values that differ by less than this count as equal


def subject_weights(n_subjects: int) -> np.ndarray:
    """Count how often each resample draws each subject, shape (1 + RESAMPLES, n_subjects).

    Row 0 is all ones, and stands for the real test set. The seed is fixed, so two runs on one test
    set get the same resamples and can be compared in pairs.
    """
    random = np.random.default_rng(0)
    draws = random.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), RESAMPLES)
    return np.vstack([np.ones(n_subjects), draws])


def interval(
    values: np.ndarray, n_subjects: int, metric: str, is_difference: bool = False
) -> list[float] | None:
    """Return a metric's 95% interval as [low, high], or None if the resamples cannot give one.

    With ``is_difference``, the values are differences between two methods in that metric.

    Two intervals are computed. The percentile interval suits a skewed metric, but is far too narrow
    for few subjects. The other uses Student's t with the resampled standard error. The result
    covers both, and is clipped to the metric's possible range.
    """
    defined_values = _defined_resamples(values, n_subjects)
    if defined_values is None:
        return None
    if not is_difference and np.ptp(defined_values) <= _NO_SPREAD:
        # An interval of zero width would claim certainty, when the subjects are only few or
        # similar.
        return None
    tails = np.array([1 - LEVEL, 1 + LEVEL]) / 2
    error = _standard_error(defined_values, n_subjects)
    t_ends = values[0] + stats.t.ppf(tails, n_subjects - 1) * error
    ends = np.append(np.quantile(defined_values, tails), t_ends)

    # Most metrics lie between 0 and 1, and their differences between -1 and 1. The exceptions are
    # false alarm rates (the names that start with LOWER_IS_BETTER), and metrics that are seen to
    # leave that range.
    is_unbounded = metric.startswith(LOWER_IS_BETTER) or np.abs(defined_values).max() > 1
    highest = np.inf if is_unbounded else 1
    lowest = -highest if is_difference or defined_values.min() < 0 else 0
    return np.clip([ends.min(), ends.max()], lowest, highest).tolist()


def p_value(differences: np.ndarray, n_subjects: int) -> float | None:
    """Test a paired difference against 0, by Student's t with its resampled standard error."""
    defined_values = _defined_resamples(differences, n_subjects)
    if defined_values is None or defined_values.std() < _NO_SPREAD:
        return None
    t = abs(differences[0]) / _standard_error(defined_values, n_subjects)
    return float(2 * stats.t.sf(t, n_subjects - 1))


def holm(p_values: list[float | None]) -> list[float | None]:
    """Adjust p-values for the number of tests, by Holm's method. Undefined ones do not count."""
    ordered = sorted(p for p in p_values if p is not None)
    scaled = np.maximum.accumulate(np.array(ordered) * np.arange(len(ordered), 0, -1))
    adjusted = dict(zip(ordered, scaled.clip(max=1).tolist(), strict=True))
    return [None if p is None else adjusted[p] for p in p_values]


def _defined_resamples(values: np.ndarray, n_subjects: int) -> np.ndarray | None:
    """Return the resamples' finite values, or None if there are too few values or subjects."""
    defined_values = values[1:][np.isfinite(values[1:])]
    are_enough = len(defined_values) > _MIN_DEFINED_SHARE * len(values)
    return defined_values if n_subjects > 1 and np.isfinite(values[0]) and are_enough else None


def _standard_error(defined_values: np.ndarray, n_subjects: int) -> float:
    return float(defined_values.std() * np.sqrt(n_subjects / (n_subjects - 1)))
