"""Change a signal's sampling rate with soxr, whose linear-phase filter shifts nothing in time."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

# The filter of soxr reaches no further than this, in samples at the lower sampling rate.
_FILTER_SAMPLES = 256


def same_sfreq(first: float, second: float) -> bool:
    """Return whether two sampling rates are equal, apart from rounding errors."""
    return math.isclose(first, second, rel_tol=1e-9)


def resample_chunks(
    chunks: Iterable[np.ndarray], sfreq: float, new_sfreq: float
) -> Iterator[np.ndarray]:
    """Resample a signal that arrives as consecutive float32 arrays (n_channels, n_times).

    The result runs past the signal's end. Beyond its ends, the signal is assumed to keep its
    first and last values. soxr alone would assume zeros there, so any DC offset would ring.
    """
    chunks = iter(chunks)
    chunk = next(chunks)
    # With the first sample subtracted, the zeros that soxr assumes before the start are right.
    offsets = chunk[:, :1].copy()
    streams = [
        soxr.ResampleStream(sfreq, new_sfreq, num_channels=1, dtype="float32", quality="HQ")
        for _ in chunk
    ]

    def resample(values: np.ndarray, is_last: bool) -> np.ndarray:
        rows = zip(streams, values - offsets, strict=True)
        return np.stack([stream.resample_chunk(row, is_last) for stream, row in rows]) + offsets

    # Stay one chunk behind, because the last chunk must be padded.
    for next_chunk in chunks:
        yield resample(chunk, is_last=False)
        chunk = next_chunk
    padding = math.ceil(_FILTER_SAMPLES * max(1, sfreq / new_sfreq))
    yield resample(np.pad(chunk, ((0, 0), (0, padding)), mode="edge"), is_last=True)


def resample_windows(
    windows: np.ndarray, sfreq: float, new_sfreq: float, n_samples: int
) -> np.ndarray:
    """Resample each window of (..., n_times) separately, and return float32 (..., n_samples)."""
    rows = windows.reshape(-1, 1, windows.shape[-1]).astype(np.float32, copy=False)
    results = []
    for row in rows:
        resampled = next(resample_chunks([row], sfreq, new_sfreq))
        results.append(resampled[0, :n_samples])
    return np.stack(results).reshape(*windows.shape[:-1], n_samples)
