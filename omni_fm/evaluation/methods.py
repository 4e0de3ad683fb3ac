"""Name the *methods* that a test compares: the model, a constant prediction, and any baselines."""

from typing import NamedTuple

import numpy as np

from omni_fm.models.config import Thresholds

# Keys in results.json. A baseline's key is its plugin's name.
MODEL = "model"
CONSTANT = "constant"


class MethodOutput(NamedTuple):
    """One method's probabilities, (n_windows, n_classes), and its decision thresholds.

    ``thresholds`` holds two cut-offs for the positive class. Its ``threshold`` is for the items
    that the task scores, such as windows or channels. Its ``event_threshold`` is for the windows
    that are joined into events. Both are None if there are more than two classes.
    """

    probabilities: np.ndarray
    thresholds: Thresholds
