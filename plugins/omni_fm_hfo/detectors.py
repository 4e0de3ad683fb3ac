"""The detectors that set a threshold by an epoch's mean and SD.

STE is that of Staba et al. (Journal of Neurophysiology 88, 1743, 2002), and Hilbert that of Crépon
et al. (Brain 133, 33, 2010).
"""

import numpy as np

from omni_fm.extension import Detector, InputError
from omni_fm.signals import band_pass, joined_runs, runs_of
from omni_fm_hfo import options as o


class InBand(Detector):
    label = "hfo"
    options: o.Band

    def check(self, sfreq: float) -> None:
        low, high = self.options.filter_freq
        if sfreq <= (needed := 2 * (high + 1)):
            lower = f", or set filter_freq={low:g},{0.4 * sfreq:.0f}" * (0.4 * sfreq >= low + 20)
            raise InputError(
                f"It is sampled at {sfreq:g} Hz, and the band of {low:g} to {high:g} Hz needs more "
                f"than {needed:g} Hz. Use a recording at a higher rate{lower}."
            )


def rms(band: np.ndarray, samples: float) -> np.ndarray:
    """Return the root mean square in a centred window, of an odd number of samples."""
    size = round(samples) // 2 * 2 + 1
    return np.sqrt(np.convolve(band * band, np.full(size, 1 / size, np.float32), "same"))


def lasting(mask: np.ndarray, seconds: float, sfreq: float) -> np.ndarray:
    """Return the runs whose last sample is more than so many seconds after their first."""
    return runs_of(mask, int(seconds * sfreq + 1e-6) + 2)


def _above(values: np.ndarray, sound: np.ndarray, sds: float) -> np.ndarray:
    own = values[sound]
    return values > own.mean() + sds * own.std()


class Ste(InBand):
    options: o.Ste

    def __init__(self, options: o.Ste) -> None:
        self.options, self.epoch = options, options.epoch_len

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        options = self.options
        band = band_pass(signal, sfreq, *options.filter_freq)
        loud = _above(rms(band, options.rms_window * sfreq), sound, options.rms_thres)
        events = joined_runs(lasting(loud, options.min_window, sfreq), options.min_gap * sfreq)

        rectified = abs(band)
        high = np.flatnonzero(_above(rectified, sound, options.peak_thres)[1:-1]) + 1
        own = rectified[high]
        peaks = high[(own > rectified[high - 1]) & (own >= rectified[high + 1])]
        return events[np.diff(np.searchsorted(peaks, events))[:, 0] >= options.min_osc]


class Hilbert(InBand):
    options: o.Hilbert

    def __init__(self, options: o.Hilbert) -> None:
        self.options, self.epoch = options, options.epoch_len

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        options = self.options
        envelope = band_pass(signal, sfreq, *options.filter_freq, envelope=True)
        return lasting(_above(envelope, sound, options.sd_thres), options.min_window, sfreq)
