"""Measure what the recording equipment has done to a signal, from a few short excerpts.

An *excerpt* is a few seconds of all the channels that have no fault at one time. A recording's
*profile* has four measures. None of them relies on what the file's header says about its filters.

- The *bandwidth* is the frequency at which the spectrum falls off a cliff, as it does at a low-pass
  filter or at the Nyquist frequency of an earlier sampling rate. The spectrum of EEG itself falls
  much more slowly. So does that of a first- or second-order filter, which is therefore not seen.
- The *line noise* is the height of the peaks at 50 and 60 Hz above the spectrum around them.
- The *amplitude* is the RMS from 2 to 30 Hz, a band that drift, line noise and most filters spare.
- The *montage* follows from how the channels correlate and sum, and from their names.

Each measure is a median over channels and excerpts, so a seizure, an artefact or a quiet minute
does not move it far. A high-pass filter is not measured: the spectra have a resolution of 1 Hz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from omni_fm.signals.channel_names import comparison_key, ten_twenty_site
from omni_fm.signals.preprocessing import Montage

MontageKind = Literal["referential", "common average", "bipolar"]

LINE_FREQUENCIES = (50, 60)
_MAX_EXCERPTS = 12
_MAX_EXCERPT_SECONDS = 4.0
_AMPLITUDE_BAND = slice(2, 31)  # in Hz, which is also in bins of the spectrum
_MIN_SFREQ = 32.0  # a slower signal has too few frequencies to measure

# A cliff is a fall of this many dB while the frequency grows by half. A spectrum that falls as
# 1/f⁴ loses 7 dB over that span, and a zero-phase Butterworth filter of order 4 takes up to 28 dB.
_CLIFF_DB = 20.0
_CLIFF_SPAN = 1.5
_LOWEST_CLIFF_HZ = 14  # below this, the flank of an alpha or seizure rhythm can be as steep
_EDGE_DB = 10.0  # the bandwidth ends where the spectrum is this far down the cliff
_LINE_HALF_WIDTH_HZ = 2

_MIN_MONTAGE_CHANNELS = 4
# The power of the channels' sum, as a share of the sum of their powers. This share is 0 for a
# common average, 1 for unrelated channels, and more for channels that share a reference.
_MAX_SUM_OF_AVERAGE = 0.03
_MIN_SUM_OF_SHARED_SITES = 2.0  # enough for "referential" if the names are single sites, as Fp1 is
# The mean correlation between channels above which they share a reference. Names such as FP1-F7
# speak against that, so it then takes more.
_SHARED_CORRELATION = 0.3
_SHARED_CORRELATION_OF_PAIRS = 0.5


@dataclass(frozen=True)
class RecordingProfile:
    """The measures of one recording's windows.

    Attributes
    ----------
    bandwidth : float
        In Hz. Without a cliff in the spectrum, it is the Nyquist frequency.
    line_noise : dict
        For 50 and 60 Hz, the height of the peak in dB. It is 0 for no peak.
    amplitude : float
        In µV.
    montage : {"referential", "common average", "bipolar"} or None
        None if neither the signal nor the names tell.
    """

    bandwidth: float
    line_noise: dict[int, float]
    amplitude: float
    montage: MontageKind | None


def spread_evenly(n_windows: int) -> np.ndarray:
    """Choose which of a recording's windows, in order of time, give an excerpt."""
    n_excerpts = min(n_windows, _MAX_EXCERPTS)
    return ((np.arange(n_excerpts) + 0.5) * n_windows / max(n_excerpts, 1)).astype(int)


def excerpt_slice(n_samples: int, sfreq: float) -> slice:
    """Return the samples of a window that make its excerpt: the middle of a long window."""
    length = min(n_samples, round(_MAX_EXCERPT_SECONDS * sfreq))
    start = (n_samples - length) // 2
    return slice(start, start + length)


def kind_of_montage(setting: Montage) -> MontageKind | None:
    """Return the kind of montage that a setting makes, or None if it keeps the file's."""
    if setting == "recorded":
        return None
    return "common average" if setting == "average" else "bipolar"


def measure_profile(
    excerpts: Sequence[np.ndarray], sfreq: float, names: Sequence[str], applied_montage: Montage
) -> RecordingProfile | None:
    """Measure a recording. Return None if its excerpts are flat, or shorter than a second.

    Parameters
    ----------
    excerpts : sequence of ndarray, shape (n_channels, n_times)
        Signal in µV. The number of channels may differ between excerpts.
    sfreq : float
        Sampling rate in Hz.
    names : sequence of str
        The names of all the recording's channels, after the montage.
    applied_montage : str
        The setting ``montage`` with which the windows were made.
    """
    not_flat = [excerpt[np.ptp(excerpt, axis=1) > 0] for excerpt in excerpts]
    usable = [excerpt for excerpt in not_flat if len(excerpt) and excerpt.shape[1] >= round(sfreq)]
    if not usable or sfreq < _MIN_SFREQ:
        return None
    spectra = [_spectra_of_seconds(excerpt, sfreq) for excerpt in usable]
    power = np.concatenate([(np.abs(spectrum) ** 2).mean(axis=1) for spectrum in spectra])
    band_power = power[:, _AMPLITUDE_BAND].sum(axis=1)
    amplitude = float(np.sqrt(np.median(band_power)))
    if not amplitude:
        return None
    # Each row is divided by its own power, so that the median is one of shapes and not of gains.
    shapes = power[band_power > 0] / band_power[band_power > 0, None]
    decibels = 10 * np.log10(np.median(shapes, axis=0) + 1e-20)
    return RecordingProfile(
        bandwidth=_cliff_frequency(decibels) or sfreq / 2,
        line_noise={line: _peak_height(decibels, line) for line in LINE_FREQUENCIES},
        amplitude=amplitude,
        montage=kind_of_montage(applied_montage) or _recorded_montage(spectra, names),
    )


def _spectra_of_seconds(excerpt: np.ndarray, sfreq: float) -> np.ndarray:
    """Return (n_channels, n_seconds, n_bins). Bin k is at k Hz, and its square is in µV²."""
    length = round(sfreq)
    seconds = sliding_window_view(excerpt.astype(np.float64), length, axis=1)[:, ::length]
    taper = np.hanning(length)
    tapered = (seconds - seconds.mean(axis=-1, keepdims=True)) * taper
    return np.fft.rfft(tapered) * np.sqrt(2 / (length * np.sum(taper**2)))


def _cliff_frequency(decibels: np.ndarray) -> float | None:
    """Find the first steep fall from which the spectrum does not recover."""
    frequencies = np.arange(len(decibels))
    # Line noise and notch filters are bridged, as they say nothing about the bandwidth.
    distances = np.abs(frequencies[:, None] - np.array(LINE_FREQUENCIES)).min(axis=1)
    is_clear = distances > _LINE_HALF_WIDTH_HZ
    bridged = np.interp(frequencies, frequencies[is_clear], decibels[is_clear])
    smooth = np.median(sliding_window_view(np.pad(bridged, 3, mode="edge"), 7), axis=1)
    highest_from_here = np.maximum.accumulate(smooth[::-1])[::-1]

    tops = frequencies[_LOWEST_CLIFF_HZ:]
    feet = np.minimum(np.ceil(_CLIFF_SPAN * tops).astype(int), frequencies[-1])
    is_cliff = smooth[tops] - highest_from_here[feet] >= _CLIFF_DB
    if not is_cliff.any():
        return None
    top = tops[is_cliff.argmax()]
    return float(top + np.argmax(highest_from_here[top:] <= smooth[top] - _EDGE_DB))


def _peak_height(decibels: np.ndarray, line: int) -> float:
    if line + 3 >= len(decibels):
        return 0.0
    below, above = decibels[line - 7 : line - 2], decibels[line + 3 : line + 8]
    # The higher side counts, so that a filter's flank is no peak. In a band that a filter has
    # emptied, a harmless trace of line noise would tower over its neighbours. So the background
    # is taken to be at most 30 dB below the EEG.
    eeg_level = np.median(decibels[_AMPLITUDE_BAND])
    background = max(np.median(below), np.median(above), eeg_level - 30)
    return max(0.0, float(decibels[line - 1 : line + 2].max() - background))


def _recorded_montage(spectra: Sequence[np.ndarray], names: Sequence[str]) -> MontageKind | None:
    has_pair_names = _are_pairs(names)
    # For each excerpt, the Fourier coefficients of the band, as (n_channels, n_coefficients).
    excerpts = [
        spectrum[..., _AMPLITUDE_BAND].reshape(len(spectrum), -1)
        for spectrum in spectra
        if len(spectrum) >= _MIN_MONTAGE_CHANNELS
    ]
    if not excerpts:
        return "bipolar" if has_pair_names else None
    sum_share, correlation = np.median(list(map(_sum_and_correlation, excerpts)), axis=0)
    if has_pair_names:
        return "referential" if correlation > _SHARED_CORRELATION_OF_PAIRS else "bipolar"
    if sum_share < _MAX_SUM_OF_AVERAGE:
        return "common average"
    if _has_closed_loop(max(excerpts, key=len)):
        return "bipolar"
    has_site_names = 2 * sum(bool(ten_twenty_site(name)) for name in names) > len(names)
    if correlation > _SHARED_CORRELATION or (
        has_site_names and sum_share > _MIN_SUM_OF_SHARED_SITES
    ):
        return "referential"
    return None


def _has_closed_loop(coefficients: np.ndarray) -> bool:
    """Tell whether some channels add up to others, as two bipolar chains from Fp1 to O1 do."""
    powers, directions = np.linalg.eigh((coefficients @ coefficients.conj().T).real)
    cancelling = directions[:, powers < 1e-3 * np.median(powers)]
    # In the projection on the sums that cancel, the row of a channel in a loop of n channels is
    # 1/n or -1/n at those channels, and 0 elsewhere. An interpolated channel gives uneven weights.
    for row in cancelling @ cancelling.T:
        largest = np.abs(row).max()
        weights = row[np.abs(row) > 0.2 * largest]
        is_even = bool(np.all(np.abs(weights) > 0.8 * largest))
        # Two channels that cancel are only copies of each other.
        if len(weights) > 2 and is_even and weights.min() < 0:
            return True
    return False


def _sum_and_correlation(coefficients: np.ndarray) -> tuple[float, float]:
    """Return the power of the channels' sum as a share, and their mean correlation."""
    n_channels = len(coefficients)
    norms = np.linalg.norm(coefficients, axis=1, keepdims=True) + 1e-20
    sum_share = np.linalg.norm(coefficients.sum(axis=0)) ** 2 / np.sum(norms**2)
    # The power of a sum of standardised channels is the sum of their correlation matrix.
    matrix_sum = np.linalg.norm((coefficients / norms).sum(axis=0)) ** 2
    return float(sum_share), float((matrix_sum - n_channels) / (n_channels * (n_channels - 1)))


def _are_pairs(names: Sequence[str]) -> bool:
    """Tell whether most names are links of chains, as FP1-F7 and F7-T7 are. FP1-A1 is not."""
    pairs = [parts for name in names if len(parts := comparison_key(name).split("-")[:2]) == 2]
    # The dash of a name such as LA-1 is not a minus.
    pairs = [pair for pair in pairs if pair[0][-1:].isdigit() or not pair[1].isdigit()]
    second_electrodes = {second for _, second in pairs}
    return 2 * len(pairs) > len(names) and len(second_electrodes) > max(2, len(pairs) / 2)
