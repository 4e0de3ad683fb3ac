"""Simulate how the same EEG would look if another amplifier or hospital had recorded it.

real_eeg.py applies each of the ``CHANGES`` to CHB-MIT, and counts the decisions of a seizure
classifier that it alters. A change is applied to a whole clip (consecutive windows of one
recording), because a filter on single windows would add edge effects to each.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal

from real_eeg_shards import SFREQ

HUM_AMPLITUDE = 10.0  # of the added line noise, in µV from zero to peak
NOTCH_QUALITY = 30
BUTTERWORTH_ORDER = 4
# SciPy's default padding is a few samples, which is too short for a high-pass or a notch to settle.
PADDING_SECONDS = 3

# From a clip (n_channels, n_times) in µV to a clip of the same shape.
Change = Callable[[np.ndarray], np.ndarray]


def _zero_phase_filter(second_order_sections: np.ndarray) -> Change:
    def change(clip: np.ndarray) -> np.ndarray:
        padding = min(clip.shape[-1] - 1, round(PADDING_SECONDS * SFREQ))
        filtered = signal.sosfiltfilt(second_order_sections, clip, padtype="even", padlen=padding)
        return np.asarray(filtered)

    return change


def _butterworth(kind: str, cutoff: float) -> Change:
    sections = signal.butter(BUTTERWORTH_ORDER, cutoff, kind, fs=SFREQ, output="sos")
    return _zero_phase_filter(sections)


def _notch(frequency: float) -> Change:
    numerator, denominator = signal.iirnotch(frequency, NOTCH_QUALITY, SFREQ)
    return _zero_phase_filter(signal.tf2sos(numerator, denominator))


def _hum(frequency: float) -> Change:
    """Return a change that adds line noise, with a different phase in each channel."""

    def change(clip: np.ndarray) -> np.ndarray:
        times = np.arange(clip.shape[-1]) / SFREQ
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(clip), 1))
        return clip + HUM_AMPLITUDE * np.sin(2 * np.pi * frequency * times + phases)

    return change


def _resample_to_half_and_back(clip: np.ndarray) -> np.ndarray:
    downsampled = signal.resample_poly(clip, up=1, down=2, axis=-1, padtype="reflect")
    return np.asarray(signal.resample_poly(downsampled, up=2, down=1, axis=-1, padtype="reflect"))


CHANGES: dict[str, Change] = {
    "low-pass 70 Hz": _butterworth("lowpass", 70),
    "low-pass 35 Hz": _butterworth("lowpass", 35),
    "high-pass 1 Hz": _butterworth("highpass", 1),
    "notch 60 Hz": _notch(60),  # the line frequency in Boston, where CHB-MIT was recorded
    "hum 50 Hz": _hum(50),
    "hum 60 Hz": _hum(60),
    "polarity": np.negative,
    "through 128 Hz": _resample_to_half_and_back,
}


def change_clips(windows: np.ndarray, index: pd.DataFrame, change: Change) -> np.ndarray:
    """Join consecutive windows into clips, change each clip, and cut it into windows again.

    Parameters
    ----------
    windows : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV, at 256 Hz.
    index : DataFrame
        Each window's ``recording``, and its ``onset`` in seconds. The rows are in the order of a
        shard set, so the windows of a recording are together and in order of time.
    change : callable
        One of the ``CHANGES``.

    Returns
    -------
    ndarray, shape (n_windows, n_channels, n_times)
        The changed windows.
    """
    window_seconds = windows.shape[-1] / SFREQ
    starts_at_previous_end = np.isclose(index["onset"].diff(), window_seconds)
    in_previous_recording = (index["recording"] == index["recording"].shift()).to_numpy(bool)
    clip_starts = np.flatnonzero(~(starts_at_previous_end & in_previous_recording))

    changed = np.empty_like(windows)
    for rows in np.split(np.arange(len(windows)), clip_starts[1:]):
        clip = np.concatenate(windows[rows], axis=-1, dtype=np.float64)
        changed[rows] = np.split(change(clip), len(rows), axis=-1)
    return changed
