"""Detect interictal spikes with the multi-threshold method that Falach et al. (2024) compare with.

A run is a stretch of consecutive samples above a threshold. A spike is a short run of either kind:

- The envelope of the high-pass filtered signal is high.
- The amplitude is high, and the gradient is steep nearby.

The thresholds are in SDs. The mean and SD are computed separately for each epoch, which in this
file means a long stretch of one channel (about 10 minutes by default).

The baseline gets its windows as ``Examples``, whose ``index`` is a table with one row for each
window.

Departure from the paper: it does not say how near the steep gradient must be. The gradient is zero
at the peak of a spike, so here it may lie on either flank, within half of ``max_duration``.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import Baseline, Detector, Examples, Fitting, InputError
from omni_fm.signals import band_pass, joined_runs, runs_of
from omni_fm_ied import ThresholdOptions

# The Nyquist frequency must be 10% above the high-pass cutoff, or too little of the band is left.
_MIN_SFREQ_OVER_CUTOFF = 2.2


class ThresholdDetector(Detector):
    """Find spikes in one channel, by thresholds on its envelope, amplitude and gradient.

    The platform calls ``check`` with the sampling rate, and then ``detect`` for each epoch (a
    stretch of time) of each channel. There, the mask ``sound`` marks the valid samples.
    """

    label = "spike"

    def __init__(self, options: ThresholdOptions) -> None:
        self.options = options
        self.epoch = options.epoch_len

    def check(self, sfreq: float) -> None:
        """Raise an ``InputError`` if the sampling rate is too low for the high-pass filter."""
        cutoff = self.options.highpass_freq
        min_sfreq = _MIN_SFREQ_OVER_CUTOFF * cutoff
        if sfreq < min_sfreq:
            raise InputError(
                f"The signal is sampled at {sfreq:g} Hz, and the band above {cutoff:g} Hz needs "
                f"{min_sfreq:g} Hz. Use a recording with a higher sampling rate, or lower "
                "highpass_freq."
            )

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Find the spikes in one epoch.

        Parameters
        ----------
        signal : ndarray, shape (n_times,)
            Signal in µV.
        sfreq : float
            Sampling rate in Hz.
        sound : ndarray of bool, shape (n_times,)
            True for the valid samples. Only these count towards the means and SDs.

        Returns
        -------
        ndarray of int, shape (n_spikes, 2)
            The first sample of each spike, and the sample after its last.
        """
        options = self.options
        max_samples = options.max_duration * sfreq

        envelope = band_pass(signal, sfreq, options.highpass_freq, None, envelope=True)
        envelope_runs = runs_of(_z_scores(envelope, sound) > options.envelope)

        amplitude_runs = runs_of(abs(_z_scores(signal, sound)) > options.amplitude)
        is_steep = abs(_z_scores(np.gradient(signal), sound)) > options.gradient
        widened_runs = amplitude_runs + np.array([-0.5, 0.5]) * max_samples
        has_steep_flank = _contains_any(widened_runs, np.flatnonzero(is_steep))

        runs = np.vstack([envelope_runs, amplitude_runs[has_steep_flank]])
        events = joined_runs(runs, max_samples / 2)
        durations = events[:, 1] - events[:, 0]
        return events[durations < max_samples]


class ThresholdBaseline(Baseline):
    """Run ``ThresholdDetector`` as a classifier of windows, so that a model can be compared to it.

    The detector needs a long signal, so the windows of each channel are joined again. A window is
    positive if it contains the middle of a detected spike.

    Fine-tuning calls ``fit``, then ``predict_proba`` to score, and ``dumps`` to save the baseline
    with the model. ``omni-fm evaluate`` calls ``loads`` and then ``predict_proba``.
    """

    def __init__(self, options: ThresholdOptions) -> None:
        self.detector = ThresholdDetector(options)

    def fit(self, fitting: Fitting) -> None:
        """Check that the task and the windows are suitable. There is nothing to learn."""
        # In the index of windows, a window with several channels has no channel name.
        if len(fitting.classes) != 2 or fitting.train.index["channel"].isna().any():
            raise InputError(
                "The baseline ied-threshold needs two classes, and windows of one channel. "
                "Remove ied-threshold from baselines."
            )

    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return class probabilities that are 0 or 1, in shape (n_windows, 2)."""
        index = examples.index
        onsets = index["onset"].to_numpy()
        epoch_keys = [
            index["dataset"],
            index["recording"],
            index["channel"],
            self._epoch_numbers(index),
        ]
        p_spike = np.zeros(len(examples))
        for positions in index.groupby(epoch_keys).indices.values():
            windows, sfreqs = examples.read(positions)
            p_spike[positions] = self._has_spike(windows[:, 0], onsets[positions], float(sfreqs[0]))
        return np.stack([1 - p_spike, p_spike], axis=1)

    def _epoch_numbers(self, index: pd.DataFrame) -> pd.Series:
        """Number each window's epoch, with recordings cut into epochs of about ``epoch_len``."""
        # The extra millisecond puts the last window inside the last epoch, and not after it.
        duration = index.groupby(["dataset", "recording"])["onset"].transform("max") + 1e-3
        n_epochs = (duration / self.detector.epoch).round().clip(lower=1)
        return index["onset"] * n_epochs // duration

    def _has_spike(self, windows: np.ndarray, onsets: np.ndarray, sfreq: float) -> np.ndarray:
        """Join the windows (n_windows, n_times) of one epoch, and mark those with a spike."""
        self.detector.check(sfreq)
        starts = np.rint((onsets - onsets.min()) * sfreq).astype(int)
        n_times = windows.shape[-1]
        sample_numbers = starts[:, None] + np.arange(n_times)
        signal = np.zeros(sample_numbers.max() + 1, np.float32)
        valid = np.full(len(signal), False)
        signal[sample_numbers] = windows
        valid[sample_numbers] = True
        # Fill the gaps between windows with straight lines, since a step would look like a spike.
        signal[~valid] = np.interp(np.flatnonzero(~valid), np.flatnonzero(valid), signal[valid])

        spike_middles = self.detector.detect(signal, sfreq, valid).mean(axis=1)
        window_bounds = np.stack([starts, starts + n_times], axis=1)
        return _contains_any(window_bounds, spike_middles)

    def dumps(self) -> str:
        """Return an empty string, because there is nothing to save."""
        return ""

    def loads(self, text: str) -> None:
        """Do nothing, because nothing was saved."""


def _z_scores(values: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Standardise by the mean and SD of the valid samples. If these are flat, return zeros."""
    valid_values = values[valid]
    return (values - valid_values.mean()) / (valid_values.std() or np.inf)


def _contains_any(intervals: np.ndarray, sorted_points: np.ndarray) -> np.ndarray:
    """Tell for each row (start, end) whether some point has ``start <= point < end``."""
    n_points_before = np.searchsorted(sorted_points, intervals)
    return n_points_before[:, 1] > n_points_before[:, 0]
