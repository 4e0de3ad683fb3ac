"""Detect HFOs with a threshold that is some SDs above the mean: the STE and Hilbert detectors.

The platform calls ``detect`` on one epoch (a long stretch, usually of many minutes) of one channel
at a time, so each epoch sets its own thresholds. The argument ``sound`` marks the valid samples,
which are the only ones that may set a threshold. A run of samples, and so an event, is a row of
(first sample, last sample + 1).
"""

import numpy as np

from omni_fm.extension import Detector, InputError
from omni_fm.signals import band_pass, joined_runs, runs_of
from omni_fm_hfo.options import BandOptions, HilbertOptions, SteOptions

_NYQUIST_MARGIN_HZ = 1  # room for the filter's transition above the band
_SMALLEST_SUGGESTED_BAND_HZ = 20


class BandDetector(Detector):
    """The base of the HFO detectors, which all search the band ``filter_freq``.

    The platform calls ``check`` with the sampling rate, and then ``detect`` for each epoch (a
    stretch of time) of each channel. There, the mask ``sound`` marks the valid samples.
    """

    label = "hfo"
    options: BandOptions

    def check(self, sfreq: float) -> None:
        """Raise an ``InputError`` if the sampling rate is too low for the band."""
        low, high = self.options.filter_freq
        needed_sfreq = 2 * (high + _NYQUIST_MARGIN_HZ)
        if sfreq <= needed_sfreq:
            remedy = "Use a recording with a higher sampling rate"
            suggested_high = 0.4 * sfreq  # well below the Nyquist frequency
            if suggested_high >= low + _SMALLEST_SUGGESTED_BAND_HZ:
                remedy += f", or set filter_freq={low:g},{suggested_high:.0f}"
            raise InputError(
                f"The signal is sampled at {sfreq:g} Hz, but the band of {low:g} to {high:g} Hz "
                f"needs more than {needed_sfreq:g} Hz. {remedy}."
            )


def moving_rms(signal: np.ndarray, window_samples: float) -> np.ndarray:
    """Return the root mean square in a centred window, rounded to an odd number of samples."""
    size = round(window_samples) // 2 * 2 + 1
    return np.sqrt(np.convolve(signal * signal, np.full(size, 1 / size, np.float32), "same"))


def runs_longer_than(mask: np.ndarray, seconds: float, sfreq: float) -> np.ndarray:
    """Return the runs of True whose last sample is more than ``seconds`` after their first."""
    # The 1e-6 keeps a rounding error from losing a sample. A run has one more sample than it has
    # intervals, and it needs one more interval than fit into ``seconds``.
    whole_intervals = int(seconds * sfreq + 1e-6)
    return runs_of(mask, whole_intervals + 2)


def _above_threshold(values: np.ndarray, valid: np.ndarray, n_sds: float) -> np.ndarray:
    valid_values = values[valid]
    return values > valid_values.mean() + n_sds * valid_values.std()


class Ste(BandDetector):
    """Detect HFOs by short-time energy (Staba et al., Journal of Neurophysiology 88, 1743, 2002).

    An event is where the RMS of the band-passed signal stays above a threshold. It must also
    contain enough high peaks of the rectified signal.

    Parameters
    ----------
    options : SteOptions
    """

    options: SteOptions

    def __init__(self, options: SteOptions) -> None:
        self.options = options
        self.epoch = options.epoch_len

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Return the start and stop sample of each run of high RMS that has enough peaks."""
        options = self.options
        filtered = band_pass(signal, sfreq, *options.filter_freq)
        rms = moving_rms(filtered, options.rms_window * sfreq)
        above = _above_threshold(rms, sound, options.rms_thres)
        runs = runs_longer_than(above, options.min_window, sfreq)
        candidates = joined_runs(runs, options.min_gap * sfreq)

        peaks = _find_peaks(abs(filtered), sound, options.peak_thres)
        # The peaks before a candidate's end, minus the peaks before its start, lie within it.
        peaks_per_candidate = np.diff(np.searchsorted(peaks, candidates))[:, 0]
        return candidates[peaks_per_candidate >= options.min_osc]


def _find_peaks(values: np.ndarray, valid: np.ndarray, n_sds: float) -> np.ndarray:
    """Return the indices of the local maxima that are more than ``n_sds`` above the mean."""
    # The first and the last sample lack a neighbour, so they cannot be peaks.
    indices = np.flatnonzero(_above_threshold(values, valid, n_sds)[1:-1]) + 1
    heights = values[indices]
    return indices[(heights > values[indices - 1]) & (heights >= values[indices + 1])]


class Hilbert(BandDetector):
    """Detect HFOs by the Hilbert envelope (Crépon et al., Brain 133, 33, 2010).

    An event is where the envelope of the band-passed signal stays above a threshold.

    Parameters
    ----------
    options : HilbertOptions
    """

    options: HilbertOptions

    def __init__(self, options: HilbertOptions) -> None:
        self.options = options
        self.epoch = options.epoch_len

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Return the start and stop sample of each long enough run of a high envelope."""
        options = self.options
        envelope = band_pass(signal, sfreq, *options.filter_freq, envelope=True)
        above = _above_threshold(envelope, sound, options.sd_thres)
        return runs_longer_than(above, options.min_window, sfreq)
