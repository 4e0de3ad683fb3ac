"""Line length alone (Esteller et al., 2001): the longer, the likelier is the second class."""

import json

import numpy as np
from scipy.special import expit

from omni_fm.extension import Baseline, Examples, Fitting, InputError, Options


def log_line_length(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Take the µV that a window's mean channel travels in a second."""
    return np.log(np.abs(np.diff(signals)).mean(axis=(1, 2), dtype=float) * sfreq + 1e-9)


class LineLength(Baseline):
    """Its probability is one half midway between the two classes' medians."""

    def __init__(self, options: Options) -> None:
        self.middle = 0.0

    def fit(self, fitting: Fitting) -> None:
        if len(fitting.classes) != 2:
            raise InputError(
                "The baseline line-length needs a task with two classes. Leave it out."
            )
        lengths, targets = fitting.train.map(log_line_length), fitting.train.targets
        self.middle = float(np.mean([np.median(lengths[targets == k]) for k in range(2)]))

    def predict_proba(self, examples: Examples) -> np.ndarray:
        found = expit(examples.map(log_line_length) - self.middle)
        return np.stack([1 - found, found], axis=1)

    def dumps(self) -> str:
        return json.dumps(self.middle)

    def loads(self, text: str) -> None:
        self.middle = float(text)
