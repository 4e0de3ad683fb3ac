"""The notch and the band-pass: zero phase, and run over a signal of any length in chunks.

The result is that of scipy's ``iirnotch`` and ``butter`` run forward and backward. It is computed
by overlap-save with their squared magnitude, which is three times as fast, and spares the second
that importing scipy.signal takes.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from omni_fm.signals.preprocessing import Resolved

NOTCH_QUALITY = 30.0
BAND_ORDER = 4
# The share of the slowest transient that is left at the far side of a block's margin.
_SETTLED = 1e-6
_BLOCK_SAMPLES = 2**15
_ROWS_AT_ONCE = 8  # enough for the FFT's vector code, and few enough for the cache


class _Design(NamedTuple):
    """Frequencies in cycles per sample, or 0 for none."""

    notch: float
    highpass: float
    lowpass: float

    @property
    def margin(self) -> int:
        """The samples over which the pole nearest the unit circle dies away."""
        width = math.tan(math.pi * self.notch / NOTCH_QUALITY)
        radii = [0.5, math.sqrt((1 - width) / (1 + width)) if self.notch else 0]
        for edge in filter(None, (self.highpass, self.lowpass)):
            pole = math.tan(math.pi * edge) * 1j * np.exp(0.5j * math.pi / BAND_ORDER)
            radii.append(abs((1 + pole) / (1 - pole)))
        return math.ceil(math.log(_SETTLED) / math.log(max(radii)))


@lru_cache(maxsize=8)
def _gain(design: _Design, samples: int) -> np.ndarray:
    angle = 2 * np.pi * np.fft.rfftfreq(samples)
    gain = np.ones_like(angle)
    if design.notch:
        away = (np.cos(angle) - math.cos(2 * math.pi * design.notch)) ** 2
        width = math.tan(math.pi * design.notch / NOTCH_QUALITY)
        gain *= away / (away + (width * np.sin(angle)) ** 2)
    for edge, passes_high in ((design.highpass, True), (design.lowpass, False)):
        if edge:
            ratio = (np.tan(angle / 2) / math.tan(math.pi * edge)) ** (2 * BAND_ORDER)
            gain *= (ratio if passes_high else 1) / (1 + ratio)
    return gain.astype(np.float32)


def filtered(
    chunks: Iterable[np.ndarray], settings: Resolved, notch: float | None
) -> Iterator[np.ndarray]:
    """Filter the consecutive chunks (channels, time) of one segment.

    The blocks lie where they do however the chunks are cut, so the result is the same to the bit.
    """
    edges = (notch, settings.highpass, settings.lowpass)
    design = _Design(*((edge or 0) / settings.sfreq for edge in edges))
    if not any(design):
        yield from chunks
        return
    margin = design.margin
    size = max(_BLOCK_SAMPLES, _power_of_two(3 * margin))
    waiting: list[np.ndarray] = []
    for chunk in _extended(chunks, margin, design.notch):
        waiting.append(chunk)
        while sum(part.shape[1] for part in waiting) >= size:
            held = _joined(waiting)
            yield _convolved(held[:, :size], design, margin)
            waiting = [held[:, size - 2 * margin :]]
    if sum(part.shape[1] for part in waiting) > 2 * margin:
        yield _convolved(_joined(waiting), design, margin)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _joined(chunks: list[np.ndarray]) -> np.ndarray:
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=1, dtype=np.float32)


def _convolved(block: np.ndarray, design: _Design, margin: int) -> np.ndarray:
    """Filter a block, and return it without its two margins."""
    size, end = _power_of_two(block.shape[1]), block.shape[1] - margin
    gain = _gain(design, size)
    result = np.empty((len(block), end - margin), np.float32)
    for first in range(0, len(block), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        # A large offset would use up float32's digits. With "ortho", NumPy stays in float32.
        offset = block[rows, margin : margin + 1]
        spectrum = np.fft.rfft(block[rows] - offset, size, norm="ortho")
        spectrum *= gain
        values = np.fft.irfft(spectrum, size, norm="ortho")
        np.add(values[:, margin:end], offset * gain[0], out=result[rows])
    return result


def _extended(chunks: Iterable[np.ndarray], margin: int, line: float) -> Iterator[np.ndarray]:
    """Put a margin of invented samples before the signal, and one after it."""
    chunks, first = iter(chunks), []
    for chunk in chunks:
        first.append(chunk)
        if sum(part.shape[1] for part in first) > margin:
            break
    if not first:
        return
    last = _joined(first)
    yield _continuation(last[:, : margin + 1], margin, line)[:, ::-1]
    yield last
    for chunk in chunks:
        yield chunk
        last = chunk if chunk.shape[1] > margin else _joined([last[:, -margin:], chunk])
    yield _continuation(last[:, : -margin - 2 : -1], margin, line)


def _continuation(inward: np.ndarray, samples: int, line: float) -> np.ndarray:
    """Invent the samples beyond an edge, from the signal as seen from that edge inward.

    The signal is mirrored, but its line noise goes on in phase. Mirrored noise would jump in
    phase, and the notch would let half a second of it through.
    """
    rest, hum = inward.astype(np.float64), 0.0
    if line:
        phase = 2 * np.pi * line * np.arange(inward.shape[1])
        basis = np.stack([np.cos(phase), np.sin(phase), np.ones_like(phase)])
        near = min(inward.shape[1], round(NOTCH_QUALITY / line))
        weights = (rest[:, :near] @ np.linalg.pinv(basis[:, :near]))[:, :2]
        rest = rest - weights @ basis[:2]
        outward = -2 * np.pi * line * np.arange(1, samples + 1)
        hum = weights @ np.stack([np.cos(outward), np.sin(outward)])
    return np.pad(rest, ((0, 0), (samples, 0)), mode="reflect")[:, samples - 1 :: -1] + hum
