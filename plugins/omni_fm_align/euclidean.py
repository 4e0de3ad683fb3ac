"""Compute Euclidean alignment, which makes a subject's mean channel covariance the identity.

The method is from He and Wu (2020), and is equations 1 and 2 of Wang, Li and Wu (2025).

Departures from those equations:

- A covariance is the mean over a window's samples, not their sum, and each channel's mean is
  removed first.
- A direction without signal, as there is under an average reference, is dropped.
- Windows with a huge artifact are left out of the mean covariance.
"""

from collections.abc import Callable, Iterable

import numpy as np

# A direction has no signal if its variance is below this fraction of the largest variance.
# Rounding the samples to 16 bits leaves about 1e-8 in such a direction.
_MIN_RELATIVE_VARIANCE = 1e-7


def remove_mean(windows: np.ndarray) -> np.ndarray:
    """Subtract each channel's mean from (windows, channels, time), in float64."""
    return windows - windows.mean(axis=-1, keepdims=True, dtype=np.float64)


def _window_powers(windows: np.ndarray) -> np.ndarray:
    return np.square(remove_mean(windows)).mean(axis=(1, 2))


def whitening_matrix(
    read_batches: Callable[[], Iterable[np.ndarray]], artifact_factor: float | None
) -> np.ndarray:
    """Compute the inverse square root of one subject's mean covariance.

    Parameters
    ----------
    read_batches : callable
        Each call yields all of the subject's windows, in batches of (windows, channels, time).
    artifact_factor : float or None
        A window with more than this many times the median window's power is left out. With None,
        all windows count.

    Returns
    -------
    ndarray, shape (channels, channels)
        It maps directions without signal to zero.
    """
    max_power = np.inf
    if artifact_factor:
        powers = np.concatenate([_window_powers(windows) for windows in read_batches()])
        if powers.any():
            median_power = np.quantile(powers[powers > 0], 0.5, method="lower")
            max_power = artifact_factor * median_power

    sum_of_products = np.zeros(())
    n_samples = 0
    for windows in read_batches():
        clean_windows = remove_mean(windows[_window_powers(windows) <= max_power])
        # The empty array gives the result its shape if the batch has no clean window.
        samples = np.hstack([np.empty((windows.shape[1], 0)), *clean_windows])
        sum_of_products = sum_of_products + samples @ samples.T
        n_samples += samples.shape[1]

    variances, directions = np.linalg.eigh(sum_of_products / n_samples)  # in increasing order
    has_signal = variances > _MIN_RELATIVE_VARIANCE * variances[-1]
    scaled_directions = directions[:, has_signal] / np.sqrt(variances[has_signal])
    return scaled_directions @ directions[:, has_signal].T
