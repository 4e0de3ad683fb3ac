"""Changes a signal's rate with soxr: linear phase, so that nothing moves in time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

# Output samples past which soxr's filter has no reach.
_REACH = 256


def same_rate(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-9)


def resampled(chunks: Iterable[np.ndarray], sfreq: float, target: float) -> Iterator[np.ndarray]:
    """Resample consecutive float32 chunks (channels, time). The result runs past their end.

    The signal is taken to keep its first and last values beyond its ends. soxr assumes zeros
    there, which would make any offset ring.
    """
    chunks = iter(chunks)
    chunk = next(chunks)
    first = chunk[:, :1].copy()
    streams = [soxr.ResampleStream(sfreq, target, 1, "float32", "HQ") for _ in chunk]

    def through(values: np.ndarray, last: bool) -> np.ndarray:
        rows = zip(streams, values - first, strict=True)
        return np.stack([stream.resample_chunk(row, last) for stream, row in rows]) + first

    for following in chunks:
        yield through(chunk, last=False)
        chunk = following
    padding = math.ceil(_REACH * max(1, sfreq / target))
    yield through(np.pad(chunk, ((0, 0), (0, padding)), mode="edge"), last=True)


def resample_windows(windows: np.ndarray, sfreq: float, target: float, samples: int) -> np.ndarray:
    """Bring (..., time) to ``samples`` samples at the target rate."""
    rows = windows.reshape(-1, 1, windows.shape[-1]).astype(np.float32, copy=False)
    results = [next(resampled([row], sfreq, target))[0, :samples] for row in rows]
    return np.stack(results).reshape(*windows.shape[:-1], samples)
