"""The MNI detector (Zelmann et al., EMBC 2010, 2329; Clinical Neurophysiology 123, 106, 2012).

Baseline is where the band has no rhythm: the wavelet entropy of its autocorrelation is high. An
HFO is where the RMS exceeds a far percentile of a gamma distribution fitted to the baseline's. A
channel with too little baseline gets a nearer percentile, fitted again without each round's events.

Departures: the wavelets' energy is summed over the lags, so a segment has one entropy. The
wavelets, and the window of the RMS, are our choice.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from omni_fm.signals import band_pass, joined_runs
from omni_fm_hfo import options as o
from omni_fm_hfo.detectors import InBand, lasting, rms

_WAVELET_WIDTH = 1 / 7  # the SD of a wavelet's spectrum, over its frequency
_MOST_ROUNDS = 20
_AT_ONCE = 1024  # segments


class Mni(InBand):
    options: o.Mni

    def __init__(self, options: o.Mni) -> None:
        self.options, self.epoch = options, max(600, options.epo_chf, options.epoch_time)

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        options = self.options
        band = band_pass(signal, sfreq, *options.filter_freq)
        energy = rms(band, options.rms_window * sfreq)
        sound = sound & (energy > 0)
        baseline = self.baseline(band, sfreq) & sound
        if baseline.any() and 60 * baseline.sum() >= options.base_min * sound.sum():
            parts = _parts(len(band), options.epoch_time * sfreq)
            # An epoch with under a second of baseline borrows that of its neighbours.
            overall = gamma_percentile(energy[baseline], options.thrd_perc)
            limits = [
                gamma_percentile(energy[part][baseline[part]], options.thrd_perc)
                if baseline[part].sum() >= sfreq
                else overall
                for part in parts
            ]
        else:
            parts = _parts(len(band), options.epo_chf * sfreq)
            limits = [self._iterated(energy[part], sound[part].copy(), sfreq) for part in parts]
        loud = np.concatenate([energy[p] > limit for p, limit in zip(parts, limits, strict=True)])
        return joined_runs(lasting(loud, options.min_window, sfreq), options.min_gap * sfreq)

    def baseline(self, band: np.ndarray, sfreq: float) -> np.ndarray:
        """Mark the samples that lie in no segment with a rhythm."""
        options, size = self.options, round(self.options.base_seg * sfreq)
        step = max(1, round(options.base_shift * size))
        wavelets, of_noise = _wavelets(size, sfreq, *options.filter_freq)
        entropies = np.concatenate(list(_entropies(band, size, step, wavelets)))
        starts = step * np.flatnonzero(entropies <= options.base_thrd * of_noise)
        marks = np.ones(len(band), bool)
        for first, end in joined_runs(starts[:, None] + [0, size], 1):
            marks[first:end] = False
        return marks

    def _iterated(self, energy: np.ndarray, quiet: np.ndarray, sfreq: float) -> float:
        limit = math.inf
        for _ in range(_MOST_ROUNDS):
            if not (count := quiet.sum()):
                break
            limit = gamma_percentile(energy[quiet], self.options.per_chf)
            for first, end in lasting(energy > limit, self.options.min_window, sfreq):
                quiet[first:end] = False
            if quiet.sum() == count:
                break
        return limit


def _parts(samples: int, size: float) -> list[slice]:
    count = max(1, round(samples / size))
    return [slice(*ends) for ends in pairwise(samples * n // count for n in range(count + 1))]


def gamma_percentile(values: np.ndarray, percent: float) -> float:
    """Fit by maximum likelihood, with the closed form for the shape in Minka (2002)."""
    mean = float(values.mean(dtype=np.float64))
    gap = max(math.log(mean) - float(np.log(values).mean(dtype=np.float64)), 1e-9)
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    return float(special.gammaincinv(shape, percent / 100)) * mean / shape


def _entropies(
    band: np.ndarray, size: int, step: int, wavelets: np.ndarray
) -> Iterator[np.ndarray]:
    segments = sliding_window_view(band, size)[::step]
    for first in range(0, len(segments), _AT_ONCE):
        power = abs(fft.rfft(segments[first : first + _AT_ONCE], 2 * len(wavelets) - 2)) ** 2
        # An autocorrelation's spectrum is the power, so its energy at a frequency is the square.
        energy = (power / (power.max(axis=1, keepdims=True) + 1e-30)) ** 2 @ wavelets
        yield special.entr(energy / (energy.sum(axis=1, keepdims=True) + 1e-30)).sum(axis=1)


@lru_cache(maxsize=8)
def _wavelets(size: int, sfreq: float, low: float, high: float) -> tuple[np.ndarray, float]:
    """Return the power spectra (bins, wavelets), and the mean entropy of white noise."""
    hertz = fft.rfftfreq(2 * fft.next_fast_len(size, True), 1 / sfreq)[:, None]
    centres = np.geomspace(low, high, max(3, round(math.log(high / low) / _WAVELET_WIDTH) + 1))
    power = np.exp(-(((hertz / centres - 1) / _WAVELET_WIDTH) ** 2)) + 1e-12
    wavelets = (power / power.sum(axis=0)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(200 * size, np.float32)
    entropies = next(_entropies(band_pass(noise, sfreq, low, high), size, size, wavelets))
    return wavelets, float(entropies.mean())
