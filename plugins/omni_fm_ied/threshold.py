"""The multi-threshold detector that Falach et al. compare with.

A spike is a brief run in which the envelope of the fast activity is high, or a brief run of high
amplitude with a steep gradient beside it.

Departure: the paper does not say how near the gradient must be. It is zero at a spike's very
peak, so here it may lie on either flank, within half of the longest duration.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import Baseline, Detector, Examples, Fitting, InputError
from omni_fm.signals import band_pass, joined_runs, runs_of
from omni_fm_ied import ThresholdOptions


def _scores(values: np.ndarray, sound: np.ndarray) -> np.ndarray:
    own = values[sound]
    return (values - own.mean()) / (own.std() or np.inf)


class Threshold(Detector):
    label = "spike"

    def __init__(self, options: ThresholdOptions) -> None:
        self.options, self.epoch = options, options.epoch_len

    def check(self, sfreq: float) -> None:
        edge = self.options.highpass_freq
        if sfreq < 2.2 * edge:
            raise InputError(
                f"It is sampled at {sfreq:g} Hz, and the band above {edge:g} Hz needs "
                f"{2.2 * edge:g} Hz. Use a recording at a higher rate, or lower highpass_freq."
            )

    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        options, longest = self.options, self.options.max_duration * sfreq
        envelope = band_pass(signal, sfreq, options.highpass_freq, None, envelope=True)
        fast = runs_of(_scores(envelope, sound) > options.envelope)
        large = runs_of(abs(_scores(signal, sound)) > options.amplitude)
        steep = np.flatnonzero(abs(_scores(np.gradient(signal), sound)) > options.gradient)
        beside = np.diff(np.searchsorted(steep, large + np.array([-0.5, 0.5]) * longest))[:, 0]
        events = joined_runs(np.vstack([fast, large[beside > 0]]), longest / 2)
        return events[events[:, 1] - events[:, 0] < longest]


class OnEpochs(Baseline):
    """Joins each channel's epochs again, and calls those positive that hold a spike's middle."""

    def __init__(self, options: ThresholdOptions) -> None:
        self.detector = Threshold(options)

    def fit(self, fitting: Fitting) -> None:
        if len(fitting.classes) != 2 or fitting.train.index["channel"].isna().any():
            raise InputError(
                "The baseline ied-threshold needs two classes, and windows of one channel. "
                "Leave it out."
            )

    def predict_proba(self, examples: Examples) -> np.ndarray:
        index, found = examples.index, np.zeros(len(examples))
        onsets = index["onset"].to_numpy()
        parts = [*(index[key] for key in ("dataset", "recording", "channel")), self._epochs(index)]
        for positions in index.groupby(parts).indices.values():
            windows, rates = examples.read(positions)
            self.detector.check(sfreq := float(rates[0]))
            starts = np.rint((onsets[positions] - onsets[positions].min()) * sfreq).astype(int)
            places = starts[:, None] + np.arange(windows.shape[-1])
            signal, sound = np.zeros(places.max() + 1, np.float32), np.full(places.max() + 1, False)
            signal[places], sound[places] = windows[:, 0], True
            # A line across the gaps leaves no step there.
            signal[~sound] = np.interp(np.flatnonzero(~sound), np.flatnonzero(sound), signal[sound])
            middles = self.detector.detect(signal, sfreq, sound).mean(axis=1)
            found[positions] = (
                np.diff(np.searchsorted(middles, places[:, [0, -1]] + [0, 1]))[:, 0] > 0
            )
        return np.stack([1 - found, found], axis=1)

    def _epochs(self, index: pd.DataFrame) -> pd.Series:
        """Number equal stretches of each recording, as the detector's epochs are."""
        last = index.groupby(["dataset", "recording"])["onset"].transform("max") + 1e-3
        return index["onset"] * (last / self.detector.epoch).round().clip(lower=1) // last

    def dumps(self) -> str:
        return ""

    def loads(self, text: str) -> None:
        pass
