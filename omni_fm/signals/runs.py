"""Find and merge *runs*: stretches of consecutive samples, such as those above a threshold.

Runs are the rows (start, stop) of an array. As in a slice, ``stop`` is one past the last sample.
"""

import numpy as np


def runs_of(mask: np.ndarray, shortest: float = 1) -> np.ndarray:
    """Find the runs of True in a boolean array.

    Parameters
    ----------
    mask : ndarray of bool, shape (n_times,)
        Marks the samples that belong to a run.
    shortest : float
        Runs of fewer samples than this are dropped.

    Returns
    -------
    ndarray of int, shape (n_runs, 2)
        The (start, stop) of each run, in order. ``stop`` is one past the run's last sample.

    Examples
    --------
    >>> runs_of(np.array([True, False, True, True, True]), shortest=2).tolist()
    [[2, 5]]
    """
    # With False at both ends, the changes alternate between a start and a stop.
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    runs = np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2)
    return runs[runs[:, 1] - runs[:, 0] >= shortest]


def joined_runs(runs: np.ndarray, gap: float) -> np.ndarray:
    """Sort runs, and merge those that overlap or are close together.

    Parameters
    ----------
    runs : ndarray, shape (n_runs, 2)
        The (start, stop) of each run, in any order. They may be in samples or in seconds.
    gap : float
        Runs with less than this distance between them are merged. It has the unit of ``runs``.

    Returns
    -------
    ndarray, shape (n_merged, 2)
        The (start, stop) of each merged run, in order.

    Examples
    --------
    >>> joined_runs(np.array([[20, 25], [0, 5], [7, 10]]), gap=3).tolist()
    [[0, 10], [20, 25]]
    """
    if not len(runs):
        return runs
    starts, stops = runs[np.argsort(runs[:, 0], kind="stable")].T
    # A run can lie inside an earlier one, so compare each start with the latest stop so far.
    latest_stops = np.maximum.accumulate(stops)
    is_gap = starts[1:] - latest_stops[:-1] >= gap
    merged_starts = starts[np.append(True, is_gap)]
    merged_stops = latest_stops[np.append(is_gap, True)]
    return np.stack([merged_starts, merged_stops], axis=1)
