"""SHAP values (Lundberg and Lee, 2017) of frequency bands, computed exactly.

A band that is left out is taken from a reference window. Setting it to zero would show the model
a signal unlike any that it has met.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from omni_fm.models.network import INFERENCE_VALUES


def shapley(values: np.ndarray) -> np.ndarray:
    """Take (2 ** players, ...), with player k in bit k of the row. Return (players, ...)."""
    players, coalitions = len(values).bit_length() - 1, np.arange(len(values))
    weights = np.array([1 / (players * math.comb(players - 1, size)) for size in range(players)])
    found = []
    for player in range(players):
        without = coalitions[coalitions >> player & 1 == 0]
        gains = values[without | 1 << player] - values[without]
        found.append(np.tensordot(weights[np.bitwise_count(without)], gains, 1))
    return np.stack(found)


def band_values(
    function: Callable[[np.ndarray], np.ndarray],
    window: np.ndarray,
    reference: np.ndarray,
    sfreq: float,
    edges: Sequence[float],
) -> np.ndarray:
    """Share ``function(window) - function(reference)`` among the bands that ``edges`` part.

    ``function`` maps (n, channels, time) to (n, outputs). The result is (bands, outputs), with
    zeros for the bands that this rate does not have.
    """
    samples = window.shape[-1]
    hertz = np.minimum(fft.rfftfreq(samples, 1 / sfreq), np.nextafter(sfreq / 2, 0))
    bands, player = np.unique(np.searchsorted(edges, hertz, side="right"), return_inverse=True)
    own, other = fft.rfft(window), fft.rfft(reference)
    coalitions, size = np.arange(2 ** len(bands)), max(1, INFERENCE_VALUES // window.size)
    values = [
        function(fft.irfft(np.where(some[:, None, None] >> player & 1, own, other), samples))
        for some in np.split(coalitions, range(size, len(coalitions), size))
    ]
    found = np.zeros((len(edges) + 1, values[0].shape[1]))
    found[bands] = shapley(np.concatenate(values).astype(np.float64))
    return found
