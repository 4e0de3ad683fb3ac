"""The steep band-pass of the rule-based detectors, applied through the FFT.

It has the gain of a Chebyshev II filter that is run forward and backward. That filter has about
a hundred sections, and its gain a closed form.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

TRANSITION = 0.5  # Hz
PASS_DECIBELS, STOP_DECIBELS = 0.5, 93.0
_RINGING = 4.0  # seconds


def band_pass(
    signal: np.ndarray, sfreq: float, low: float, high: float | None, envelope: bool = False
) -> np.ndarray:
    """Return what a signal has from ``low`` to ``high`` Hz, or its Hilbert ``envelope``.

    The edges should be more than 0.5 Hz from 0 and from half of ``sfreq``.
    """
    margin = math.ceil(_RINGING * sfreq)
    size = 1 << (min(len(signal), 10 * margin) + 2 * margin - 1).bit_length()
    step = size - 2 * margin
    # A mirrored signal has no step at its ends, at which the filter would ring.
    padded = np.pad(signal, (margin, margin + -len(signal) % step), "reflect", reflect_type="odd")
    gain, result = _gain(size, sfreq, low, high), np.empty(len(signal), np.float32)
    for number, block in enumerate(sliding_window_view(padded, size)[::step]):
        spectrum = fft.rfft(block - np.linspace(block[0], block[-1], size, dtype=np.float32))
        spectrum *= gain
        values = 2 * abs(fft.ifft(spectrum, size)) if envelope else fft.irfft(spectrum, size)
        own = result[number * step : (number + 1) * step]
        own[:] = values[margin : margin + len(own)]
    return result


@lru_cache(maxsize=8)
def _gain(size: int, sfreq: float, low: float, high: float | None) -> np.ndarray:
    def prototype(hertz: np.ndarray) -> np.ndarray:
        """The frequency in the analogue low-pass whose pass band ends at 1."""
        own, first = np.tan(np.pi * hertz / sfreq) + 1e-30, math.tan(math.pi * low / sfreq)
        if high is None:
            return first / own
        last = math.tan(math.pi * high / sfreq)
        return abs(own**2 - first * last) / (own * (last - first)) + 1e-30

    passes, stops = (10 ** (decibels / 10) - 1 for decibels in (PASS_DECIBELS, STOP_DECIBELS))
    needed = math.acosh(math.sqrt(stops / passes))
    edges = np.array([low - TRANSITION, *([high + TRANSITION] if high else [])])
    order = math.ceil(needed / math.acosh(prototype(edges).min()))
    ratio = math.cosh(needed / order) / prototype(fft.rfftfreq(size, 1 / sfreq))
    chebyshev = np.where(
        ratio > 1,
        np.cosh((order * np.arccosh(ratio.clip(min=1))).clip(max=100)),
        np.cos(order * np.arccos(ratio.clip(max=1))),
    )
    return (chebyshev**2 / (chebyshev**2 + stops)).astype(np.float32)
