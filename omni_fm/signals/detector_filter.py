"""Apply the steep band-pass filter that the rule-based event detectors use.

The filter has the gain of a Chebyshev type II filter that is run forward and backward, so it has
zero phase. That filter would need about a hundred second-order sections, which is slow. Its gain
has a closed form, so this module multiplies the signal's spectrum by the gain instead.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

TRANSITION_HZ = 0.5  # from an edge of the pass band to the stop band
# For one pass: the largest loss in the pass band, and the smallest in the stop band.
PASS_DECIBELS = 0.5
STOP_DECIBELS = 93.0
_RINGING_SECONDS = 4.0  # how far the filter reaches to each side
_EPSILON = 1e-30  # avoids a division by zero


def band_pass(
    signal: np.ndarray, sfreq: float, low: float, high: float | None, envelope: bool = False
) -> np.ndarray:
    """Filter one channel with a steep zero-phase band-pass or high-pass filter.

    The stop band begins 0.5 Hz outside each edge. So the edges should be more than 0.5 Hz away
    from 0 and from ``sfreq / 2``.

    Parameters
    ----------
    signal : ndarray, shape (n_times,)
        The signal, in any unit.
    sfreq : float
        Sampling rate in Hz.
    low : float
        The lower edge of the pass band, in Hz.
    high : float or None
        The upper edge of the pass band, in Hz. None gives a high-pass filter.
    envelope : bool
        If True, return the Hilbert envelope of the filtered signal.

    Returns
    -------
    ndarray of float32, shape (n_times,)
        The filtered signal or its envelope, in the unit of ``signal``.

    Examples
    --------
    >>> times = np.arange(20_000) / 1000
    >>> signal = 100 * np.sin(2 * np.pi * 10 * times) + 5 * np.sin(2 * np.pi * 120 * times)
    >>> ripple_envelope = band_pass(signal, 1000, 80, 250, envelope=True)
    >>> round(float(ripple_envelope[10_000]))
    5
    """
    # Overlap-save: filter overlapping blocks, and discard a margin at both ends of each.
    margin = math.ceil(_RINGING_SECONDS * sfreq)
    min_fft_size = min(len(signal), 10 * margin) + 2 * margin  # so that little work is discarded
    fft_size = 1 << (min_fft_size - 1).bit_length()  # the next power of two
    step = fft_size - 2 * margin
    to_whole_steps = -len(signal) % step
    # Odd reflection continues the signal without a jump, at which the filter would ring.
    padded = np.pad(signal, (margin, margin + to_whole_steps), "reflect", reflect_type="odd")
    gain = _gain(fft_size, sfreq, low, high)
    result = np.empty(len(signal), np.float32)
    for number, block in enumerate(sliding_window_view(padded, fft_size)[::step]):
        # The FFT joins a block's end to its start. Removing this line avoids a jump there.
        trend = np.linspace(block[0], block[-1], fft_size, dtype=np.float32)
        spectrum = fft.rfft(block - trend)
        spectrum *= gain
        if envelope:
            # Without the negative frequencies, the inverse FFT is half the analytic signal.
            filtered = 2 * abs(fft.ifft(spectrum, fft_size))
        else:
            filtered = fft.irfft(spectrum, fft_size)
        destination = result[number * step : (number + 1) * step]
        destination[:] = filtered[margin : margin + len(destination)]
    return result


@lru_cache(maxsize=8)
def _gain(fft_size: int, sfreq: float, low: float, high: float | None) -> np.ndarray:
    """Return the filter's squared magnitude at the frequencies of a real FFT."""

    def to_prototype(frequencies: np.ndarray) -> np.ndarray:
        """Map Hz to the frequency axis of the analogue low-pass whose pass band ends at 1."""
        warped = np.tan(np.pi * frequencies / sfreq) + _EPSILON  # the bilinear transform
        warped_low = math.tan(math.pi * low / sfreq)
        if high is None:
            return warped_low / warped
        warped_high = math.tan(math.pi * high / sfreq)
        bandwidth = warped_high - warped_low
        return abs(warped**2 - warped_low * warped_high) / (warped * bandwidth) + _EPSILON

    # Find the lowest order that meets both limits, as scipy.signal.cheb2ord does.
    pass_loss = 10 ** (PASS_DECIBELS / 10) - 1
    stop_loss = 10 ** (STOP_DECIBELS / 10) - 1
    discrimination = math.acosh(math.sqrt(stop_loss / pass_loss))
    stop_edges = [low - TRANSITION_HZ]
    if high:
        stop_edges.append(high + TRANSITION_HZ)
    order = math.ceil(discrimination / math.acosh(to_prototype(np.array(stop_edges)).min()))

    # Evaluate the Chebyshev polynomial of that order. The clip at 100 avoids an overflow.
    prototype_stop_edge = math.cosh(discrimination / order)
    ratio = prototype_stop_edge / to_prototype(fft.rfftfreq(fft_size, 1 / sfreq))
    chebyshev = np.where(
        ratio > 1,
        np.cosh((order * np.arccosh(ratio.clip(min=1))).clip(max=100)),
        np.cos(order * np.arccos(ratio.clip(max=1))),
    )
    return (chebyshev**2 / (chebyshev**2 + stop_loss)).astype(np.float32)
