"""The constants of the stored format, and how a window's samples are encoded."""

import zlib

import numpy as np

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
PARTS = "parts"  # the folder of the writer's journals
BLOCK_WINDOWS = 64
# Long or multi-channel windows go into smaller blocks, so that shuffling stays cheap.
BLOCK_BYTES = 2**19
SHARD_BYTES = 2**29

_FULL_SCALE = 32767


def block_windows(channels: int, samples: int) -> int:
    return min(BLOCK_WINDOWS, max(1, BLOCK_BYTES // (2 * channels * samples)))


def encode(signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn (n, channels, time) in µV into int16, and (n, channels, 2) offsets and scales."""
    low, high = signals.min(axis=-1, keepdims=True), signals.max(axis=-1, keepdims=True)
    offset = low / 2 + high / 2
    reach = np.maximum(high - offset, offset - low)
    scale = np.maximum(reach / _FULL_SCALE, np.finfo(np.float32).tiny)
    steps = signals - offset
    steps /= scale
    samples = np.rint(steps, out=steps).astype("<i2")
    return samples, np.concatenate([offset, scale], axis=-1).astype("<f4")


def decode(samples: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """Return float32 µV."""
    signals = samples.astype(np.float32)
    signals *= scaling[..., 1:]
    signals += scaling[..., :1]
    return signals


def checksum(samples: np.ndarray, scaling: np.ndarray) -> int:
    """Return a block's CRC-32."""
    return zlib.crc32(scaling.data, zlib.crc32(samples.data))
