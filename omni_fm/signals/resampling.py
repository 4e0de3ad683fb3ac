"""Changes a signal's rate with soxr: linear phase, so that nothing moves in time."""

import math

import numpy as np
import soxr

# Output samples past which soxr's filter has no reach.
_REACH = 256


def same_rate(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-9)


class Resampler:
    """Resamples one channel chunk by chunk, with the same result however it is cut.

    The signal is taken to keep its first and last values beyond its ends. soxr assumes zeros
    there, which would make any offset ring.
    """

    def __init__(self, sfreq: float, target: float) -> None:
        self._stream = None
        if not same_rate(sfreq, target):
            self._stream = soxr.ResampleStream(sfreq, target, 1, dtype="float32", quality="HQ")
        self._padding = math.ceil(_REACH * max(1, sfreq / target))
        self._first: np.float32 | None = None

    def __call__(self, chunk: np.ndarray, last: bool) -> np.ndarray:
        """Take float32 samples. The last chunk's result runs past the signal's end."""
        if self._stream is None:
            return chunk
        if self._first is None:
            self._first = chunk[0]
        if last:
            chunk = np.concatenate([chunk, np.full(self._padding, chunk[-1])])
        return self._stream.resample_chunk(chunk - self._first, last=last) + self._first


def resample_windows(windows: np.ndarray, sfreq: float, target: float, samples: int) -> np.ndarray:
    """Bring (..., time) to ``samples`` samples at the target rate."""
    rows = windows.reshape(-1, windows.shape[-1]).astype(np.float32, copy=False)
    resampled = np.empty((len(rows), samples), np.float32)
    for row, result in zip(rows, resampled, strict=True):
        result[:] = Resampler(sfreq, target)(row, last=True)[:samples]
    return resampled.reshape(*windows.shape[:-1], samples)
