"""Simulate windows without events or labels, to check that a network runs."""

import numpy as np


def simulate_windows(count: int, channels: int, samples: int, seed: int = 0) -> np.ndarray:
    """Return float32 µV of shape (count, channels, samples): white noise on a random walk."""
    noise = np.random.default_rng(seed).standard_normal((count, channels, samples), np.float32)
    random_walk = noise.cumsum(axis=-1)
    return 20 * noise + 2 * random_walk
