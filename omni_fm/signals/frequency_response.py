"""Compute the combined frequency response of the notch, high-pass, low-pass and resampler.

All four have zero phase, so the response is a real gain at each frequency. The three filters have
the squared magnitude of SciPy's ``iirnotch`` and ``butter``, which is what running those forward
and backward gives. ``filters.py`` applies the gain to a signal.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

NOTCH_QUALITY = 30.0  # the notch's frequency divided by its bandwidth
BUTTERWORTH_ORDER = 4
# Ringing counts as over when it has decayed to this share of its first size.
_NEGLIGIBLE_RINGING = 1e-6
# Resampling passes up to 91% of the lower Nyquist frequency and nothing above 100%, as soxr does.
# In between, the gain falls like the integral of a Gaussian, over 5 SD on each side of its centre.
_ROLLOFF_CENTRE = 0.955
_ROLLOFF_SD = 0.009
_ROLLOFF_RINGING_SAMPLES = 200  # at the lower sampling rate


class Response(NamedTuple):
    """The settings of the resampler and the filters.

    Attributes
    ----------
    up, down : int
        Resampling turns each ``down`` input samples into ``up`` output samples.
    notch, highpass, lowpass : float
        Each filter's frequency in cycles per output sample, or 0 if the filter is off.
    """

    up: int
    down: int
    notch: float
    highpass: float
    lowpass: float

    @property
    def ringing_samples(self) -> int:
        """The number of output samples after which the impulse response is negligible."""
        # A pole at radius r decays as r ** n, so the pole with the largest radius decides.
        pole_radii = [0.5]  # gives a small positive result if there is no filter
        if self.notch:
            width = math.tan(math.pi * self.notch / NOTCH_QUALITY)
            pole_radii.append(math.sqrt((1 - width) / (1 + width)))
        for edge in (self.highpass, self.lowpass):
            if edge:
                # Take the least damped analogue pole, and map it with the bilinear transform.
                pole = math.tan(math.pi * edge) * 1j * np.exp(0.5j * math.pi / BUTTERWORTH_ORDER)
                pole_radii.append(abs((1 + pole) / (1 - pole)))
        filter_samples = math.log(_NEGLIGIBLE_RINGING) / math.log(max(pole_radii))
        resampler_samples = 0.0
        if self.up != self.down:
            resampler_samples = _ROLLOFF_RINGING_SAMPLES * max(1, self.up / self.down)
        return math.ceil(filter_samples + resampler_samples)


@lru_cache(maxsize=8)
def gain(response: Response, n_samples: int) -> np.ndarray:
    """Return the gain at each frequency of a real FFT of ``n_samples`` output samples."""
    angle = 2 * np.pi * np.fft.rfftfreq(n_samples)  # in radians per sample
    gains = np.ones_like(angle)
    if response.notch:
        squared_distance = (np.cos(angle) - math.cos(2 * math.pi * response.notch)) ** 2
        width = math.tan(math.pi * response.notch / NOTCH_QUALITY)
        gains *= squared_distance / (squared_distance + (width * np.sin(angle)) ** 2)
    if response.highpass:
        ratio = _butterworth_ratio(angle, response.highpass)
        gains *= ratio / (1 + ratio)
    if response.lowpass:
        gains *= 1 / (1 + _butterworth_ratio(angle, response.lowpass))
    if response.up != response.down:
        # Each frequency as a share of the lower of the two Nyquist frequencies.
        share = angle / np.pi * max(1, response.up / response.down)
        erfc_arguments = (share - _ROLLOFF_CENTRE) / (_ROLLOFF_SD * math.sqrt(2))
        rolloff = np.array([math.erfc(argument) / 2 for argument in erfc_arguments.tolist()])
        rolloff[share >= 1] = 0
        gains *= rolloff
    return gains


def _butterworth_ratio(angle: np.ndarray, edge: float) -> np.ndarray:
    """Return (frequency / edge) ** (2 * order), with both warped by the bilinear transform."""
    return (np.tan(angle / 2) / math.tan(math.pi * edge)) ** (2 * BUTTERWORTH_ORDER)
