"""Measure how much of some stretches of time is covered by others."""

import numpy as np

from omni_fm.signals.runs import joined_runs

_TOUCHING = 1e-9  # spans this close are apart only by rounding


def covered_length(spans: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Measure how much of each stretch lies in at least one span.

    Parameters
    ----------
    spans : ndarray, shape (n_spans, 2)
        The (start, end) of each span, in any order. They may overlap.
    starts, ends : ndarray, shape (n_stretches,)
        The stretches, in the unit of ``spans``.

    Returns
    -------
    ndarray, shape (n_stretches,)

    Examples
    --------
    >>> covered_length(np.array([[0, 4], [2, 6], [9, 12]]), np.array([1]), np.array([10])).tolist()
    [6.0]
    """
    if not len(spans):
        return np.zeros(len(starts))
    joined = joined_runs(spans, gap=_TOUCHING)
    lengths = joined[:, 1] - joined[:, 0]
    # The covered time so far rises within each span, and stays level between two spans.
    totals = np.cumsum(lengths)
    edges, covered = joined.ravel(), np.column_stack([totals - lengths, totals]).ravel()
    return np.interp(ends, edges, covered) - np.interp(starts, edges, covered)
