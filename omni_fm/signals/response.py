"""The frequency response of the notch, the band-pass and the resampler, all of zero phase.

The notch and the band-pass have the squared magnitude of scipy's ``iirnotch`` and ``butter``,
which is what running those forward and backward gives.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

NOTCH_QUALITY = 30.0
BAND_ORDER = 4
# The share of the slowest transient that is left at the far side of a margin.
_SETTLED = 1e-6
# Resampling passes up to 91% of the lower Nyquist frequency and nothing above it, as soxr does.
# The edge between is a Gaussian's integral, 5 SD each way, whose ringing ends within 200 samples.
_EDGE, _EDGE_SD, _EDGE_REACH = 0.955, 0.009, 200


class Response(NamedTuple):
    """``down`` samples become ``up``. Frequencies are in cycles per new sample, or 0 for none."""

    up: int
    down: int
    notch: float
    highpass: float
    lowpass: float

    @property
    def reach(self) -> int:
        """The new samples over which an impulse dies away."""
        width = math.tan(math.pi * self.notch / NOTCH_QUALITY)
        radii = [0.5, math.sqrt((1 - width) / (1 + width)) if self.notch else 0]
        for edge in filter(None, (self.highpass, self.lowpass)):
            pole = math.tan(math.pi * edge) * 1j * np.exp(0.5j * math.pi / BAND_ORDER)
            radii.append(abs((1 + pole) / (1 - pole)))
        ringing = 0 if self.up == self.down else _EDGE_REACH * max(1, self.up / self.down)
        return math.ceil(math.log(_SETTLED) / math.log(max(radii)) + ringing)


@lru_cache(maxsize=8)
def gain(response: Response, samples: int) -> np.ndarray:
    """Return the gain at the frequencies of a real FFT of this many new samples."""
    angle = 2 * np.pi * np.fft.rfftfreq(samples)
    values = np.ones_like(angle)
    if response.notch:
        away = (np.cos(angle) - math.cos(2 * math.pi * response.notch)) ** 2
        width = math.tan(math.pi * response.notch / NOTCH_QUALITY)
        values *= away / (away + (width * np.sin(angle)) ** 2)
    for edge, passes_high in ((response.highpass, True), (response.lowpass, False)):
        if edge:
            ratio = (np.tan(angle / 2) / math.tan(math.pi * edge)) ** (2 * BAND_ORDER)
            values *= (ratio if passes_high else 1) / (1 + ratio)
    if response.up != response.down:
        of_nyquist = angle / np.pi * max(1, response.up / response.down)
        beyond = (of_nyquist - _EDGE) / (_EDGE_SD * math.sqrt(2))
        values *= np.array([math.erfc(x) / 2 for x in beyond.tolist()]) * (of_nyquist < 1)
    return values
