"""Provide the baseline ``features-lgbm``: gradient-boosted trees on classic EEG features.

The features, such as band powers, are those of ``omni_fm.signals.classic_features``.

A baseline is a classical method that is scored beside the model. ``Fitting`` holds the data to fit
on. ``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers. ``examples.map(function)`` applies a function to the signals of such a set of windows.
"""

from typing import Any

import lightgbm
import numpy as np
from sklearn.utils.class_weight import compute_sample_weight

from omni_fm.extension import Baseline, Examples, Fitting, InputError
from omni_fm.signals import classic_features
from omni_fm_baselines import LightGBMOptions

_DEFAULT_MIN_LEAF_SIZE = 20  # LightGBM's default for min_data_in_leaf


def window_features(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Compute the mean and the maximum of each classic feature over a window's channels.

    Parameters
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV.
    sfreq : float
        Sampling rate in Hz.

    Returns
    -------
    ndarray, shape (n_windows, 2 * n_features)
        All the means, followed by all the maxima.
    """
    features = np.stack(list(classic_features(signals, sfreq).values()), axis=-1)
    return np.hstack([features.mean(axis=1), features.max(axis=1)]).astype(np.float32)


class FeaturesLightGBM(Baseline):
    """Classify windows with LightGBM, from their classic features.

    Fine-tuning calls ``fit``, then ``predict_proba`` to score, and ``dumps`` to save the baseline
    with the model. ``omni-fm evaluate`` calls ``loads`` and then ``predict_proba``.
    """

    def __init__(self, options: LightGBMOptions) -> None:
        self.options = options

    def fit(self, fitting: Fitting) -> None:
        """Fit the trees to the training windows."""
        targets = np.asarray(fitting.train.targets)
        weights = compute_sample_weight("balanced" if fitting.balanced else None, targets)

        n_classes = len(fitting.classes)
        objective: dict[str, Any]
        if n_classes > 2:
            objective = {"objective": "multiclass", "num_class": n_classes}
        else:
            objective = {"objective": "binary"}
        # With the default leaf size, no tree could separate a class that has few windows.
        smallest_class_size = np.bincount(targets).min()
        min_leaf_size = int(np.clip(smallest_class_size // 3, 1, _DEFAULT_MIN_LEAF_SIZE))
        settings = {
            **objective,
            "num_leaves": self.options.leaves,
            "min_data_in_leaf": min_leaf_size,
            "min_data_in_bin": 1,
            "seed": fitting.seed % 2**31,  # LightGBM takes a signed 32-bit seed
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        dataset = lightgbm.Dataset(fitting.train.map(window_features), targets, weight=weights)
        self.booster = lightgbm.train(settings, dataset, self.options.trees)

    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return the class probabilities, in shape (n_windows, n_classes)."""
        probabilities = np.asarray(self.booster.predict(examples.map(window_features)))
        if probabilities.ndim == 1:
            # For two classes, LightGBM gives only the probability of the second.
            return np.stack([1 - probabilities, probabilities], axis=1)
        return probabilities

    def dumps(self) -> str:
        """Return the trees in LightGBM's text format."""
        return self.booster.model_to_string()

    def loads(self, text: str) -> None:
        """Restore the trees from the text that ``dumps`` returned."""
        try:
            self.booster = lightgbm.Booster(model_str=text)
        except lightgbm.basic.LightGBMError as error:
            raise InputError(
                f"LightGBM cannot read the saved baseline ({error}). Upgrade LightGBM."
            ) from None
