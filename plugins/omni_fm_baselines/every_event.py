"""Provide the baseline ``every-event``, which calls every window positive.

In some tasks each window is a candidate event that a detector found, such as a high-frequency
oscillation. A classifier of these events is useful only if it does better than keeping them all.
This baseline keeps them all, so its scores and event rates are those of the detector alone.
"""

import numpy as np

from omni_fm.extension import Baseline, Examples, Fitting, InputError, Options


class EveryEvent(Baseline):
    """Give the second (positive) class a probability of 1 in every window.

    Fine-tuning calls ``fit``, then ``predict_proba`` to score, and ``dumps`` to save the baseline
    with the model. ``omni-fm evaluate`` calls ``loads`` and then ``predict_proba``.
    """

    def __init__(self, options: Options) -> None:
        pass

    def fit(self, fitting: Fitting) -> None:
        """Check that the task has two classes. There is nothing to learn."""
        if len(fitting.classes) != 2:
            raise InputError(
                "The baseline every-event needs a task with two classes. "
                "Remove every-event from baselines."
            )

    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return the probabilities [0, 1] for each window, in shape (n_windows, 2)."""
        return np.tile([0.0, 1.0], (len(examples), 1))

    def dumps(self) -> str:
        """Return an empty string, because there is nothing to save."""
        return ""

    def loads(self, text: str) -> None:
        """Do nothing, because nothing was saved."""
