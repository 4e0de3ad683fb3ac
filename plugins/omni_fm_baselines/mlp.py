"""Omni-iEEG's baseline on handcrafted features (its Appendix F.5).

Departures: amplitudes and powers are logarithms, and every feature is standardised.
"""

import json
import warnings

import numpy as np
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

from omni_fm.extension import Baseline, Examples, Fitting
from omni_fm.signals import classic_features
from omni_fm_baselines import MlpOptions

WELCH_SECONDS = 2.0


def describe(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Give each feature's mean over a window's channels."""
    features = classic_features(signals, sfreq, "omni-ieeg", segment=WELCH_SECONDS)
    return np.stack(list(features.values()), axis=-1).mean(axis=1).astype(np.float32)


class FeaturesMlp(Baseline):
    def __init__(self, options: MlpOptions) -> None:
        self.options = options

    def fit(self, fitting: Fitting) -> None:
        features, targets = fitting.train.map(describe).astype(np.float64), fitting.train.targets
        scaler, hidden = StandardScaler().fit(features), self.options.hidden
        network = MLPClassifier(
            [hidden] if hidden else [],
            solver="lbfgs",
            alpha=self.options.penalty,
            max_iter=1000,
            random_state=fitting.seed,
        )
        weights = compute_sample_weight("balanced" if fitting.balanced else None, targets)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit(scaler.transform(features), targets, sample_weight=weights)
        self.layers = list(zip(network.coefs_, network.intercepts_, strict=True))
        matrix, bias = self.layers[0]
        matrix = matrix / scaler.scale_[:, None]
        self.layers[0] = matrix, bias - scaler.mean_ @ matrix

    def predict_proba(self, examples: Examples) -> np.ndarray:
        values = examples.map(describe)
        for number, (matrix, bias) in enumerate(self.layers):
            values = (np.maximum(values, 0) if number else values) @ matrix + bias
        # Of two classes, it gives the second's logit alone.
        return softmax(np.pad(values, [(0, 0), (int(values.shape[1] == 1), 0)]), axis=1)

    def dumps(self) -> str:
        return json.dumps([[part.tolist() for part in layer] for layer in self.layers])

    def loads(self, text: str) -> None:
        self.layers = [(np.array(matrix), np.array(bias)) for matrix, bias in json.loads(text)]
