"""Compute Cohen's and Fleiss' κ, which measure how much raters agree beyond chance.

Each rater gives each item a class, written as a number from 0. Items that were all rated in the
same way may share one row, so every row comes with a count of the items that it stands for.
"""

import numpy as np


def cohen_kappa(first: np.ndarray, second: np.ndarray, counts: np.ndarray) -> float | None:
    """Compute Cohen's κ between two raters.

    Parameters
    ----------
    first, second : ndarray of int, shape (n_rows,)
        The classes that the two raters gave.
    counts : ndarray, shape (n_rows,)
        The number of items that each row stands for.

    Returns
    -------
    float or None
        None if both raters always give the same single class, because κ is then undefined.
    """
    weights = counts / counts.sum()
    n_classes = max(first.max(), second.max()) + 1
    observed = weights[first == second].sum()
    expected = np.bincount(first, weights, n_classes) @ np.bincount(second, weights, n_classes)
    return _kappa(observed, float(expected))


def fleiss_kappa(classes: np.ndarray, counts: np.ndarray) -> float | None:
    """Compute Fleiss' κ between two or more raters.

    Parameters
    ----------
    classes : ndarray of int, shape (n_rows, n_raters)
        The classes that the raters gave.
    counts : ndarray, shape (n_rows,)
        The number of items that each row stands for.

    Returns
    -------
    float or None
        None if all raters always give the same single class, because κ is then undefined.
    """
    weights = counts / counts.sum()
    n_raters = classes.shape[1]
    # Count ordered pairs of raters, without the pairs of a rater with itself.
    agreeing_pairs = (classes[:, :, None] == classes[:, None]).sum(axis=(1, 2)) - n_raters
    observed = weights @ agreeing_pairs / (n_raters * (n_raters - 1))
    class_shares = np.bincount(classes.ravel(), weights.repeat(n_raters)) / n_raters
    return _kappa(observed, class_shares @ class_shares)


def _kappa(observed: float, expected: float) -> float | None:
    """Compare the observed agreement with the agreement that is expected by chance."""
    if expected > 1 - 1e-12:  # equal to 1, apart from rounding
        return None
    return float((observed - expected) / (1 - expected))
