"""Simulated windows with no truth in them, for trying a network."""

import numpy as np


def some_windows(count: int, channels: int, samples: int, seed: int = 0) -> np.ndarray:
    """Return float32 µV, (count, channels, samples): white noise on a random walk."""
    steps = np.random.default_rng(seed).standard_normal((count, channels, samples), np.float32)
    return 20 * steps + 2 * steps.cumsum(axis=-1)
