"""Changes of equipment: what another amplifier or hospital would do to the same EEG."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal

from real_eeg_shards import SFREQ

HUM_AMPLITUDE = 10.0  # µV, from zero to peak
NOTCH_QUALITY = 30

# From (channels, time) in µV to the same shape.
Change = Callable[[np.ndarray], np.ndarray]


def _forward_and_backward(sections: np.ndarray) -> Change:
    # SciPy's default padding is a few samples, too short for a high-pass or a notch to settle.
    def change(clip: np.ndarray) -> np.ndarray:
        padding = min(clip.shape[-1] - 1, round(3 * SFREQ))
        return np.asarray(signal.sosfiltfilt(sections, clip, padtype="even", padlen=padding))

    return change


def _butterworth(kind: str, edge: float) -> Change:
    return _forward_and_backward(signal.butter(4, edge, kind, fs=SFREQ, output="sos"))


def _notch(frequency: float) -> Change:
    return _forward_and_backward(signal.tf2sos(*signal.iirnotch(frequency, NOTCH_QUALITY, SFREQ)))


def _hum(frequency: float) -> Change:
    def change(clip: np.ndarray) -> np.ndarray:
        seconds = np.arange(clip.shape[-1]) / SFREQ
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(clip), 1))
        return clip + HUM_AMPLITUDE * np.sin(2 * np.pi * frequency * seconds + phases)

    return change


def _through_half_the_rate(clip: np.ndarray) -> np.ndarray:
    slow = signal.resample_poly(clip, 1, 2, axis=-1, padtype="reflect")
    return np.asarray(signal.resample_poly(slow, 2, 1, axis=-1, padtype="reflect"))


CHANGES: dict[str, Change] = {
    "low-pass 70 Hz": _butterworth("lowpass", 70),
    "low-pass 35 Hz": _butterworth("lowpass", 35),
    "high-pass 1 Hz": _butterworth("highpass", 1),
    "notch 60 Hz": _notch(60),  # CHB-MIT was recorded in Boston
    "hum 50 Hz": _hum(50),
    "hum 60 Hz": _hum(60),
    "polarity": np.negative,
    "through 128 Hz": _through_half_the_rate,
}


def change_clips(windows: np.ndarray, index: pd.DataFrame, change: Change) -> np.ndarray:
    """Join each recording's consecutive windows, change that clip whole, and cut it again.

    Parameters
    ----------
    windows : ndarray, shape (n_windows, n_channels, n_times)
    index : DataFrame
        Each window's ``recording`` and ``onset``, in the order of a shard set.
    change : callable
    """
    follows = np.isclose(index["onset"].diff(), windows.shape[-1] / SFREQ)
    follows &= (index["recording"] == index["recording"].shift()).to_numpy(bool)
    changed = np.empty_like(windows)
    for rows in np.split(np.arange(len(windows)), np.flatnonzero(~follows)[1:]):
        clip = np.concatenate(windows[rows], axis=-1, dtype=np.float64)
        changed[rows] = np.split(change(clip), len(rows), axis=-1)
    return changed
