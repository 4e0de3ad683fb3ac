"""Detect HFOs with the MNI detector.

The method is from Zelmann et al. (EMBC 2010, 2329; Clinical Neurophysiology 123, 106, 2012).

1. Find the baseline, which is where the band-passed signal has no rhythm. There, the wavelet
   entropy of its autocorrelation is high.
2. Fit a gamma distribution to the baseline's RMS, and take a very high percentile as the threshold.
3. If there is too little baseline, fit the whole signal instead and take a lower percentile. Remove
   the events that this finds and fit again, until no more are found.

An HFO is where the RMS stays above the threshold. The argument ``sound`` of ``detect`` marks the
valid samples, which are the only ones that may set a threshold.

Departures from the papers: the wavelets' energy is summed over the lags, so a segment has one
entropy. The wavelets and the window of the RMS are our choice.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from omni_fm.signals import band_pass, joined_runs
from omni_fm_hfo.detectors import BandDetector, moving_rms, runs_longer_than
from omni_fm_hfo.options import MniOptions

_MIN_EPOCH_SECONDS = 600  # The amount of baseline is judged over ten minutes.
_WAVELET_WIDTH = 1 / 7  # the SD of a wavelet's spectrum, divided by its centre frequency
_MAX_REFITS = 20
_SEGMENTS_PER_BATCH = 1024  # It limits the memory.
_NOISE_SEGMENTS = 200  # to estimate the entropy of white noise
_EPSILON = 1e-30  # It avoids a division by zero in a flat segment.


class Mni(BandDetector):
    """Detect HFOs as energy that is far above the channel's non-rhythmic baseline.

    The platform calls ``check`` with the sampling rate, and then ``detect`` for each epoch (a
    stretch of time) of each channel. There, the mask ``sound`` marks the valid samples.

    Parameters
    ----------
    options : MniOptions
    """

    options: MniOptions

    def __init__(self, options: MniOptions) -> None:
        self.options = options
        self.epoch = max(_MIN_EPOCH_SECONDS, options.epo_chf, options.epoch_time)

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Return one row of (first sample, last sample + 1) for each HFO in one channel."""
        options = self.options
        filtered = band_pass(signal, sfreq, *options.filter_freq)
        rms = moving_rms(filtered, options.rms_window * sfreq)
        valid = sound & (rms > 0)  # The gamma fit takes logarithms.
        baseline = self.baseline(filtered, sfreq) & valid

        # base_min is in seconds of baseline per minute of valid signal.
        if baseline.any() and 60 * baseline.sum() >= options.base_min * valid.sum():
            above = self._above_baseline_threshold(rms, baseline, sfreq)
        else:
            above = self._above_iterative_threshold(rms, valid, sfreq)
        runs = runs_longer_than(above, options.min_window, sfreq)
        return joined_runs(runs, options.min_gap * sfreq)

    def baseline(self, filtered: np.ndarray, sfreq: float) -> np.ndarray:
        """Mark the samples that lie in no segment with a rhythm.

        Parameters
        ----------
        filtered : ndarray, shape (n_times,)
            The band-passed signal.
        sfreq : float
            Sampling rate in Hz.

        Returns
        -------
        ndarray of bool, shape (n_times,)
        """
        options = self.options
        segment_samples = round(options.base_seg * sfreq)
        step = max(1, round(options.base_shift * segment_samples))
        wavelets, noise_entropy = _make_wavelets(segment_samples, sfreq, *options.filter_freq)
        batches = _wavelet_entropies(filtered, segment_samples, step, wavelets)
        entropies = np.concatenate(list(batches))

        rhythmic_starts = step * np.flatnonzero(entropies <= options.base_thrd * noise_entropy)
        rhythmic_segments = rhythmic_starts[:, None] + [0, segment_samples]
        is_baseline = np.ones(len(filtered), bool)
        for start, stop in joined_runs(rhythmic_segments, 1):
            is_baseline[start:stop] = False
        return is_baseline

    def _above_baseline_threshold(
        self, rms: np.ndarray, baseline: np.ndarray, sfreq: float
    ) -> np.ndarray:
        percentile = self.options.thrd_perc
        overall_threshold = gamma_percentile(rms[baseline], percentile)
        above = []
        for span in _equal_spans(len(rms), self.options.epoch_time * sfreq):
            # A span with less than a second of baseline uses the baseline of all spans.
            if baseline[span].sum() >= sfreq:
                threshold = gamma_percentile(rms[span][baseline[span]], percentile)
            else:
                threshold = overall_threshold
            above.append(rms[span] > threshold)
        return np.concatenate(above)

    def _above_iterative_threshold(
        self, rms: np.ndarray, valid: np.ndarray, sfreq: float
    ) -> np.ndarray:
        above = []
        for span in _equal_spans(len(rms), self.options.epo_chf * sfreq):
            above.append(rms[span] > self._iterative_threshold(rms[span], valid[span], sfreq))
        return np.concatenate(above)

    def _iterative_threshold(self, rms: np.ndarray, valid: np.ndarray, sfreq: float) -> float:
        """Fit the threshold again without the events that it finds, until it finds no new ones."""
        background = valid.copy()
        threshold = math.inf
        for _ in range(_MAX_REFITS):
            n_background = background.sum()
            if n_background == 0:
                break
            threshold = gamma_percentile(rms[background], self.options.per_chf)
            for start, stop in runs_longer_than(rms > threshold, self.options.min_window, sfreq):
                background[start:stop] = False
            if background.sum() == n_background:
                break
        return threshold


def _equal_spans(samples: int, approximate_length: float) -> list[slice]:
    n_spans = max(1, round(samples / approximate_length))
    edges = [samples * number // n_spans for number in range(n_spans + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def gamma_percentile(values: np.ndarray, percent: float) -> float:
    """Fit a gamma distribution by maximum likelihood, and return one of its percentiles.

    The shape parameter comes from the closed-form approximation in Minka (2002).

    Parameters
    ----------
    values : ndarray, shape (n,)
        Positive values.
    percent : float
        The percentile, from 0 to 100.

    Returns
    -------
    float
    """
    mean = float(values.mean(dtype=np.float64))
    mean_of_logs = float(np.log(values).mean(dtype=np.float64))
    log_gap = max(math.log(mean) - mean_of_logs, 1e-9)  # It would be 0 for constant values.
    shape = (3 - log_gap + math.sqrt((log_gap - 3) ** 2 + 24 * log_gap)) / (12 * log_gap)
    return float(special.gammaincinv(shape, percent / 100)) * mean / shape


def _wavelet_entropies(
    filtered: np.ndarray, segment_samples: int, step: int, wavelets: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the wavelet entropy of each segment's autocorrelation, in batches."""
    segments = sliding_window_view(filtered, segment_samples)[::step]
    n_fft = 2 * len(wavelets) - 2
    for start in range(0, len(segments), _SEGMENTS_PER_BATCH):
        power = abs(fft.rfft(segments[start : start + _SEGMENTS_PER_BATCH], n_fft)) ** 2
        relative_power = power / (power.max(axis=1, keepdims=True) + _EPSILON)
        # The autocorrelation's spectrum is the signal's power, so its energy is the power squared.
        energy = relative_power**2 @ wavelets
        yield special.entr(energy / (energy.sum(axis=1, keepdims=True) + _EPSILON)).sum(axis=1)


@lru_cache(maxsize=8)
def _make_wavelets(
    segment_samples: int, sfreq: float, low: float, high: float
) -> tuple[np.ndarray, float]:
    """Return the wavelets' power spectra (bins, wavelets), and the mean entropy of white noise."""
    # Padding to twice the length keeps the autocorrelation from wrapping around.
    n_fft = 2 * fft.next_fast_len(segment_samples, real=True)
    frequencies = fft.rfftfreq(n_fft, 1 / sfreq)[:, None]
    n_wavelets = max(3, round(math.log(high / low) / _WAVELET_WIDTH) + 1)
    centres = np.geomspace(low, high, n_wavelets)
    power = np.exp(-(((frequencies / centres - 1) / _WAVELET_WIDTH) ** 2)) + 1e-12
    wavelets = (power / power.sum(axis=0)).astype(np.float32)

    noise = np.random.default_rng(0).standard_normal(_NOISE_SEGMENTS * segment_samples, np.float32)
    filtered_noise = band_pass(noise, sfreq, low, high)
    # The noise's segments all fit into the first batch.
    entropies = next(_wavelet_entropies(filtered_noise, segment_samples, segment_samples, wavelets))
    return wavelets, float(entropies.mean())
