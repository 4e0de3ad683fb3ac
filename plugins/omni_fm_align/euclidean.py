"""Euclidean alignment (He and Wu, 2020), the paper's equations 1 and 2.

Departures: a covariance is over a window's samples rather than their sum, and of channels without
their means; a direction without signal is dropped; and huge artifacts are left out of the mean.
"""

from collections.abc import Callable, Iterable

import numpy as np

# Of the largest variance. Rounding to 16 bits leaves about 1e-8 in a direction with no signal.
_NO_SIGNAL = 1e-7


def centred(windows: np.ndarray) -> np.ndarray:
    return windows - windows.mean(axis=-1, keepdims=True, dtype=np.float64)


def _powers(windows: np.ndarray) -> np.ndarray:
    return np.square(centred(windows)).mean(axis=(1, 2))


def whitening(batches: Callable[[], Iterable[np.ndarray]], artifact: float | None) -> np.ndarray:
    """Return the inverse square root of the mean covariance, on its range.

    A window with over ``artifact`` times the median's power does not count.
    """
    limit = np.inf
    if artifact:
        powers = np.concatenate([_powers(windows) for windows in batches()])
        if powers.any():
            limit = artifact * np.quantile(powers[powers > 0], 0.5, method="lower")
    total, count = np.zeros(()), 0
    for windows in batches():
        sound = np.hstack(
            [np.empty((windows.shape[1], 0)), *centred(windows[_powers(windows) <= limit])]
        )
        total, count = total + sound @ sound.T, count + sound.shape[1]
    variances, directions = np.linalg.eigh(total / count)
    kept = variances > _NO_SIGNAL * variances[-1]
    return (directions[:, kept] / np.sqrt(variances[kept])) @ directions[:, kept].T
