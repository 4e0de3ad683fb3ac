"""Compute intervals and paired tests by the bootstrap: drawing test subjects with replacement.

``values`` are always one metric on the test set itself, followed by its value on each resample.
"""

import numpy as np
from scipy import stats

from omni_fm.evaluation.events import LOWER_IS_BETTER

RESAMPLES = 1000
LEVEL = 0.95

_MIN_DEFINED_SHARE = 0.6  # of the resamples; a metric is undefined in those that lack a class
_NO_SPREAD = 1e-12


def subject_weights(n_subjects: int) -> np.ndarray:
    """Count how often each subject is drawn, (1 + RESAMPLES, n_subjects). Row 0 has each once.

    The draws depend on the number of subjects alone, so those of two runs on one test set pair up.
    """
    random = np.random.default_rng(0)
    draws = random.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), RESAMPLES)
    return np.vstack([np.ones(n_subjects), draws])


def interval(
    values: np.ndarray, n_subjects: int, metric: str, is_difference: bool = False
) -> list[float] | None:
    """Return the 95% interval of a metric or, with ``is_difference``, of two methods' difference in it.

    Percentiles follow a skewed metric, but are far too narrow for few subjects. So each end is
    the further of the percentile and of Student's t with the resampled standard error.
    """
    defined = _defined_resamples(values, n_subjects)
    if defined is None:
        return None
    if not is_difference and np.ptp(defined) <= _NO_SPREAD:
        return None  # resamples that all agree show only that the subjects are few or alike
    tails = np.array([1 - LEVEL, 1 + LEVEL]) / 2
    error = _standard_error(defined, n_subjects)
    t_ends = values[0] + stats.t.ppf(tails, n_subjects - 1) * error
    ends = np.append(np.quantile(defined, tails), t_ends)

    is_unbounded = metric.startswith(LOWER_IS_BETTER) or np.abs(defined).max() > 1
    highest = np.inf if is_unbounded else 1
    lowest = -highest if is_difference or defined.min() < 0 else 0
    return np.clip([ends.min(), ends.max()], lowest, highest).tolist()


def p_value(differences: np.ndarray, n_subjects: int) -> float | None:
    """Test a paired difference against 0, by Student's t with its resampled standard error."""
    defined = _defined_resamples(differences, n_subjects)
    if defined is None or defined.std() < _NO_SPREAD:
        return None
    t = abs(differences[0]) / _standard_error(defined, n_subjects)
    return float(2 * stats.t.sf(t, n_subjects - 1))


def holm(p_values: list[float | None]) -> list[float | None]:
    """Adjust p-values for the number of tests, by Holm's method. Undefined ones do not count."""
    ordered = sorted(p for p in p_values if p is not None)
    scaled = np.maximum.accumulate(np.array(ordered) * np.arange(len(ordered), 0, -1))
    adjusted = dict(zip(ordered, scaled.clip(max=1).tolist(), strict=True))
    return [None if p is None else adjusted[p] for p in p_values]


def _defined_resamples(values: np.ndarray, n_subjects: int) -> np.ndarray | None:
    """Return the resamples that give the metric, unless they are too few to say anything."""
    defined = values[1:][np.isfinite(values[1:])]
    are_enough = len(defined) > _MIN_DEFINED_SHARE * len(values)
    return defined if n_subjects > 1 and np.isfinite(values[0]) and are_enough else None


def _standard_error(defined: np.ndarray, n_subjects: int) -> float:
    return float(defined.std() * np.sqrt(n_subjects / (n_subjects - 1)))
