"""Provide the baseline ``line-length``, which classifies windows by one feature.

Line length (Esteller et al., 2001) is the sum of the absolute differences between neighbouring
samples. The larger it is, the more probable is the second (positive) class.

A baseline is a classical method that is scored beside the model. ``Fitting`` holds the data to fit
on. ``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers. ``examples.map(function)`` applies a function to the signals of such a set of windows.
"""

import json

import numpy as np
from scipy.special import expit

from omni_fm.extension import Baseline, Examples, Fitting, InputError, Options

_EPSILON = 1e-9  # keeps the logarithm finite for a flat window


def log_line_length(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Compute the logarithm of each window's line length per second.

    Parameters
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV.
    sfreq : float
        Sampling rate in Hz.

    Returns
    -------
    ndarray, shape (n_windows,)
        The natural logarithm of the line length in µV/s, which is first averaged over channels.
    """
    mean_step = np.abs(np.diff(signals)).mean(axis=(1, 2), dtype=float)
    return np.log(mean_step * sfreq + _EPSILON)


class LineLength(Baseline):
    """Turn the log line length into a probability with a logistic function.

    Fine-tuning calls ``fit``, then ``predict_proba`` to score, and ``dumps`` to save the baseline
    with the model. ``omni-fm evaluate`` calls ``loads`` and then ``predict_proba``.

    Attributes
    ----------
    midpoint : float
        The log line length at which the probability is 0.5. It lies midway between the medians of
        the two classes, and is the only value that is learned.
    """

    def __init__(self, options: Options) -> None:
        self.midpoint = 0.0

    def fit(self, fitting: Fitting) -> None:
        """Find the midpoint from the training windows."""
        if len(fitting.classes) != 2:
            raise InputError(
                "The baseline line-length needs a task with two classes. "
                "Remove line-length from baselines."
            )
        log_lengths = fitting.train.map(log_line_length)
        targets = fitting.train.targets
        medians = [np.median(log_lengths[targets == target]) for target in (0, 1)]
        self.midpoint = float(np.mean(medians))

    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return the class probabilities, in shape (n_windows, 2)."""
        p_positive = expit(examples.map(log_line_length) - self.midpoint)
        return np.stack([1 - p_positive, p_positive], axis=1)

    def dumps(self) -> str:
        """Return the midpoint as text."""
        return json.dumps(self.midpoint)

    def loads(self, text: str) -> None:
        """Restore the midpoint from the text that ``dumps`` returned."""
        self.midpoint = float(text)
