"""Compute classic features of EEG windows, such as band powers and line length.

The baselines and the explanations use these features. Each is computed for all windows at once.
docs/features.md defines them.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from omni_fm.extension.errors import InputError, unknown
from omni_fm.signals.entropies import entropies

# In Hz. A band includes its lower edge, and excludes its upper edge.
BANDS = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "beta": (13, 30),
    "gamma": (30, 80),
    "high_gamma": (80, 150),
    "ripple": (80, 250),
    "fast_ripple": (250, 500),
}
_DELTA_TO_GAMMA = ("delta", "theta", "alpha", "beta", "gamma")
_SHAPE_FEATURES = ("mobility", "complexity", "skewness", "kurtosis", "spectral_entropy")
# Named lists of features, which ``classic_features`` accepts in place of the features' names.
FEATURE_SETS = {
    "default": (
        *_DELTA_TO_GAMMA,
        "ripple",
        "fast_ripple",
        "sd",
        "peak_to_peak",
        "line_length",
        *_SHAPE_FEATURES,
    ),
    "epint": (
        "peak_to_peak",
        "zero_crossings",
        "kurtosis",
        "line_length",
        *_DELTA_TO_GAMMA,
        "ripple",
        "approximate_entropy",
        "sample_entropy",
        "spectral_entropy",
    ),
    "omni-ieeg": (
        "mean",
        "median",
        "variance",
        "sd",
        "rms",
        "line_length",
        "zero_crossings",
        *_SHAPE_FEATURES,
        "peak_frequency",
        "total_power",
        *_DELTA_TO_GAMMA,
        "high_gamma",
    ),
}
_EPSILON = 1e-12  # keeps the features of a flat window, and of an empty band, finite


def classic_features(
    signals: np.ndarray,
    sfreq: float,
    names: str | Sequence[str] = "default",
    *,
    segment: float | None = None,
) -> dict[str, np.ndarray]:
    """Compute classic EEG features for each window.

    Powers, amplitudes and line length are returned as natural logarithms; the mean and the median
    are in µV. Every value is finite, also for a flat window or a band above ``sfreq / 2``.

    Parameters
    ----------
    signals : ndarray, shape (..., n_times)
        Windows in µV, each with at least 2 samples and no NaN or infinity.
    sfreq : float
        Sampling rate in Hz.
    names : str or sequence of str
        A set of features ("default", "epint" or "omni-ieeg"), one feature, or a list of
        features. docs/features.md lists them all.
    segment : float, optional
        The length in seconds of the segments of Welch's spectrum, which have a Hann taper and
        overlap by half. By default the whole window is one segment.

    Returns
    -------
    dict of str to ndarray, shape (...)
        The values of each feature, in the order of ``names``.

    Raises
    ------
    InputError
        If a name is unknown, or an argument is not as described above.

    Examples
    --------
    >>> windows = np.random.default_rng(0).normal(0, 20, (8, 1024))
    >>> features = classic_features(windows, 256.0, ["alpha", "line_length"])
    >>> features["alpha"].shape
    (8,)
    """
    if isinstance(names, str):
        names = FEATURE_SETS.get(names, [names])
    for name in names:
        if name not in _FEATURES:
            raise InputError(unknown("feature", name, [*_FEATURES, *FEATURE_SETS]))
    signals = np.asarray(signals)
    if not signals.ndim or signals.shape[-1] < 2 or signals.dtype.kind not in "iuf":
        raise InputError(
            "Give the signals as numbers of shape (..., time), with 2 samples or more."
        )
    if not 0 < sfreq < np.inf or not (segment is None or 2 <= segment * sfreq < np.inf):
        raise InputError("Give sfreq in Hz, and segment in seconds that hold 2 samples or more.")
    if not np.isfinite(signals).all():
        raise InputError("The signals hold NaN or infinity. Leave such windows out.")
    windows = _Windows(signals, sfreq, segment)
    return {name: _FEATURES[name](windows) for name in names}


class _Windows:
    """Windows with the intermediate results that several features share, each computed once."""

    def __init__(self, signals: np.ndarray, sfreq: float, segment_seconds: float | None) -> None:
        self.signals = signals
        self.sfreq = sfreq
        self.n_times = signals.shape[-1]
        self.mean = signals.mean(axis=-1, dtype=np.float64)
        self.centred = signals - self.mean[..., None]
        self.squares = self.centred * self.centred
        self.variance = self.squares.mean(axis=-1) + _EPSILON
        self.segment_samples = self.n_times
        if segment_seconds:
            self.segment_samples = min(self.n_times, round(segment_seconds * sfreq))
        self.frequencies = fft.rfftfreq(self.segment_samples, 1 / sfreq)

    @cached_property
    def power(self) -> np.ndarray:
        """Welch's spectrum in µV² per frequency bin, of shape (..., n_frequencies)."""
        size = self.segment_samples
        step = size - size // 2
        segments = sliding_window_view(self.centred, size, axis=-1)[..., ::step, :]
        taper = np.hanning(size + 1)[:-1]  # the periodic Hann taper
        spectra = fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * taper)
        power = (spectra.real**2 + spectra.imag**2).mean(axis=-2) / (size * np.sum(taper**2))
        # Add the negative frequencies. The bins at 0 Hz and at the Nyquist frequency have none.
        power[..., 1 : (size + 1) // 2] *= 2
        return power

    @cached_property
    def differences(self) -> np.ndarray:
        """The differences between consecutive samples."""
        if self.n_times < 3:
            # Repeat the first sample, because the complexity needs a second difference.
            return np.diff(self.centred, prepend=self.centred[..., :1])
        return np.diff(self.centred)

    @cached_property
    def mobility(self) -> np.ndarray:
        """Hjorth's mobility, per sample."""
        return np.sqrt((self.differences.var(axis=-1) + _EPSILON) / self.variance)

    @cached_property
    def entropies(self) -> tuple[np.ndarray, np.ndarray]:
        """The approximate entropy and the sample entropy."""
        return entropies(self.centred)


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(values + _EPSILON)


def _band_power(edges: tuple[float, float], windows: _Windows) -> np.ndarray:
    start, stop = np.searchsorted(windows.frequencies, edges)
    return _log(windows.power[..., start:stop].sum(axis=-1))


def _spectral_entropy(windows: _Windows) -> np.ndarray:
    shares = windows.power / (windows.power.sum(axis=-1, keepdims=True) + _EPSILON)
    return -(shares * _log(shares)).sum(axis=-1) / np.log(shares.shape[-1])


def _line_length(windows: _Windows) -> np.ndarray:
    return _log(np.abs(windows.differences).mean(axis=-1) * windows.sfreq)


def _zero_crossings_per_second(windows: _Windows) -> np.ndarray:
    n_crossings = np.diff(np.signbit(windows.centred)).sum(axis=-1)
    return n_crossings * windows.sfreq / windows.n_times


def _hjorth_complexity(windows: _Windows) -> np.ndarray:
    second_differences = np.diff(windows.differences)
    return np.sqrt(second_differences.var(axis=-1) / windows.variance) / windows.mobility**2


def _skewness(windows: _Windows) -> np.ndarray:
    return (windows.squares * windows.centred).mean(axis=-1) / windows.variance**1.5


def _excess_kurtosis(windows: _Windows) -> np.ndarray:
    return (windows.squares * windows.squares).mean(axis=-1) / windows.variance**2 - 3


_FEATURES: dict[str, Callable[[_Windows], np.ndarray]] = {
    **{band: partial(_band_power, edges) for band, edges in BANDS.items()},
    "total_power": lambda windows: _log(windows.power.sum(axis=-1)),
    "peak_frequency": lambda windows: windows.frequencies[windows.power.argmax(axis=-1)],
    "spectral_entropy": _spectral_entropy,
    "mean": lambda windows: windows.mean,
    "median": lambda windows: np.median(windows.signals, axis=-1),
    "variance": lambda windows: np.log(windows.variance),
    "sd": lambda windows: np.log(windows.variance) / 2,
    "rms": lambda windows: np.log(windows.variance + windows.mean**2) / 2,
    "peak_to_peak": lambda windows: _log(np.ptp(windows.centred, axis=-1)),
    "line_length": _line_length,
    "zero_crossings": _zero_crossings_per_second,
    "mobility": lambda windows: windows.mobility * windows.sfreq,
    "complexity": _hjorth_complexity,
    "skewness": _skewness,
    "kurtosis": _excess_kurtosis,
    "approximate_entropy": lambda windows: windows.entropies[0],
    "sample_entropy": lambda windows: windows.entropies[1],
}
