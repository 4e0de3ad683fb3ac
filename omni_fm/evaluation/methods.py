"""Name the *methods* that a test compares: the model, a constant prediction, and any baselines."""

from typing import NamedTuple

import numpy as np

from omni_fm.models.config import Thresholds

# Keys in results.json. A baseline's key is its plugin's name.
MODEL = "model"
CONSTANT = "constant"


class MethodOutput(NamedTuple):
    """One method's probabilities, (n_windows, n_classes), and its decision thresholds."""

    probabilities: np.ndarray
    thresholds: Thresholds
