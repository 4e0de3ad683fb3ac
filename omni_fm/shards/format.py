"""Define the constants of the shard format, and convert windows to and from int16.

A shard is a tar file of *blocks*. A block is a run of windows of one recording, stored as two
arrays: ``samples`` (int16) and ``scaling`` (an offset and a scale for each channel of each window).
"""

import zlib

import numpy as np

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PARTS = "parts"  # the folder of the journals from which an interrupted `omni-fm shard` resumes
BLOCK_WINDOWS = 64
# Long or multi-channel windows go into smaller blocks, so that shuffling stays cheap.
BLOCK_BYTES = 2**19
SHARD_BYTES = 2**29

_INT16_MAX = 32767
_BYTES_PER_SAMPLE = 2


def block_windows(channels: int, samples: int) -> int:
    """Return how many windows of this shape go into one block."""
    window_bytes = _BYTES_PER_SAMPLE * channels * samples
    return min(BLOCK_WINDOWS, max(1, BLOCK_BYTES // window_bytes))


def encode(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert windows to int16, so that each channel of each window spans the whole range.

    Parameters
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV.

    Returns
    -------
    samples : ndarray of int16, shape (n_windows, n_channels, n_times)
    scaling : ndarray of float32, shape (n_windows, n_channels, 2)
        The offset and the scale: µV = samples × scale + offset.
    """
    low = signals.min(axis=-1, keepdims=True)
    high = signals.max(axis=-1, keepdims=True)
    offset = low / 2 + high / 2  # low + high could overflow
    half_range = np.maximum(high - offset, offset - low)
    # A flat window would otherwise get a scale of 0.
    scale = np.maximum(half_range / _INT16_MAX, np.finfo(np.float32).tiny)
    steps = signals - offset
    steps /= scale
    samples = np.rint(steps, out=steps).astype("<i2")
    return samples, np.concatenate([offset, scale], axis=-1).astype("<f4")


def decode(samples: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """Convert the two arrays that ``encode`` returns back to float32 windows in µV."""
    signals = samples.astype(np.float32)
    signals *= scaling[..., 1:]
    signals += scaling[..., :1]
    return signals


def checksum(samples: np.ndarray, scaling: np.ndarray) -> int:
    """Return a block's CRC-32."""
    return zlib.crc32(scaling.data, zlib.crc32(samples.data))
