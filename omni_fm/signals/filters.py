"""Resamples and filters a signal of any length, chunk by chunk.

Both are one overlap-save pass: a block's spectrum is weighted, cut to the new rate and turned
back. That is faster than soxr followed by a filter of its own. Rates that are in no
simple ratio go through soxr first.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from omni_fm.signals.preprocessing import Resolved
from omni_fm.signals.resampling import resampled, same_rate
from omni_fm.signals.response import NOTCH_QUALITY, Response, gain

_BLOCK_SAMPLES, _BLOCK_VALUES = 2**15, 2**21
_ROWS_AT_ONCE = 8  # enough for the FFT's vector code, and few enough for the cache


def conditioned(
    chunks: Iterator[np.ndarray],
    channels: int,
    sfreq: float,
    settings: Resolved,
    notch: float | None,
) -> Iterator[np.ndarray]:
    """Bring the consecutive chunks (channels, time) of one segment to the windows' rate and band.

    The blocks lie where they do however the chunks are cut, so the result is the same to the bit.
    It may run a little past the signal's end.
    """
    ratio = _simple_ratio(sfreq, settings.sfreq)
    if ratio is None:
        chunks, ratio = resampled(chunks, sfreq, settings.sfreq), Fraction(1)
    edges = ((edge or 0) / settings.sfreq for edge in (notch, settings.highpass, settings.lowpass))
    response = Response(ratio.numerator, ratio.denominator, *edges)
    return chunks if response == (1, 1, 0, 0, 0) else _overlap_save(chunks, channels, response)


def _simple_ratio(sfreq: float, target: float) -> Fraction | None:
    """A ratio is simple if it gives short FFTs of small prime factors."""
    ratio = Fraction(target / sfreq).limit_denominator(1024)
    smooth = 210**12 % (ratio.numerator * ratio.denominator or 11) == 0
    short = ratio >= 0.2 and ratio.numerator <= 1024
    return ratio if smooth and short and same_rate(sfreq * ratio, target) else None


def _overlap_save(
    chunks: Iterable[np.ndarray], channels: int, response: Response
) -> Iterator[np.ndarray]:
    up, down = response.up, response.down
    margin = math.ceil(response.reach / up) * down
    wanted = min(_BLOCK_SAMPLES, _BLOCK_VALUES // channels) // up
    size = _power_of_two(max(wanted, 3 * margin // down)) * down
    line = response.notch * up / down
    waiting: list[np.ndarray] = []
    for chunk in _extended(chunks, margin, line if line < 0.49 else 0):
        waiting.append(chunk)
        while sum(part.shape[1] for part in waiting) >= size:
            yield _convolved(_columns(waiting, 0, size), response, margin)
            waiting = _columns(waiting, size - 2 * margin, None)
    if sum(part.shape[1] for part in waiting) > 2 * margin:
        yield _convolved(waiting, response, margin)


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _columns(parts: list[np.ndarray], start: int, stop: int | None) -> list[np.ndarray]:
    """Slice arrays that lie side by side, without joining them."""
    found, at = [], 0
    for part in parts:
        found.append(part[:, max(start - at, 0) : None if stop is None else max(stop - at, 0)])
        at += part.shape[1]
    return [part for part in found if part.shape[1]]


def _convolved(block: list[np.ndarray], response: Response, margin: int) -> np.ndarray:
    """Resample and filter a block that lies in parts, and return it without its two margins."""
    up, down = response.up, response.down
    length = sum(part.shape[1] for part in block)
    units = _power_of_two(math.ceil(length / down))
    bins = min(up, down) * units // 2 + 1
    # With "ortho" NumPy stays in float32, but its scale then depends on the length.
    weights = (gain(response, up * units)[:bins] * math.sqrt(up / down)).astype(np.complex64)
    start, end = margin // down * up, math.ceil((length - margin) * up / down)
    # A large offset would use up float32's digits.
    offsets = _columns(block, margin, margin + 1)[0]
    result = np.empty((len(offsets), end - start), np.float32)
    padded = np.zeros((_ROWS_AT_ONCE, down * units), np.float32)
    for first in range(0, len(offsets), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        offset, at = offsets[rows], 0
        for part in block:
            np.subtract(part[rows], offset, out=padded[: len(offset), at : at + part.shape[1]])
            at += part.shape[1]
        spectrum = np.fft.rfft(padded[: len(offset)], norm="ortho")[:, :bins]
        spectrum *= weights
        values = np.fft.irfft(spectrum, up * units, norm="ortho")
        np.add(values[:, start:end], 0 if response.highpass else offset, out=result[rows])
    return result


def _extended(chunks: Iterable[np.ndarray], margin: int, line: float) -> Iterator[np.ndarray]:
    """Put a margin of invented samples before the signal, and one after it."""
    chunks, last = iter(chunks), []
    for chunk in chunks:
        last.append(chunk)
        if sum(part.shape[1] for part in last) > margin:
            break
    if not last:
        return
    yield _continuation(np.hstack(_columns(last, 0, margin + 1)), margin, line)[:, ::-1]
    yield from last
    for chunk in chunks:
        yield chunk
        last = [*last, chunk]
        last = _columns(last, sum(part.shape[1] for part in last) - margin - 1, None)
    yield _continuation(np.hstack(last)[:, : -margin - 2 : -1], margin, line)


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
    mirrored = np.pad(rest, ((0, 0), (samples, 0)), mode="reflect")[:, samples - 1 :: -1]
    return (mirrored + hum).astype(np.float32)
