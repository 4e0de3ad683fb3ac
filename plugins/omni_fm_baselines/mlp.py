"""Provide the baseline ``features-mlp``: a perceptron on handcrafted features.

This is the baseline of the Omni-iEEG paper (Appendix F.5).

A baseline is a classical method that is scored beside the model. ``Fitting`` holds the data to fit
on. ``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers. ``examples.map(function)`` applies a function to the signals of such a set of windows.

Departures from the paper:

- Amplitudes and powers are given as logarithms.
- Every feature is standardised.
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

WELCH_SECONDS = 2.0  # the length of a segment in Welch's estimate of the spectrum


def window_features(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Compute the mean of each Omni-iEEG feature over a window's channels.

    Parameters
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV.
    sfreq : float
        Sampling rate in Hz.

    Returns
    -------
    ndarray, shape (n_windows, n_features)
    """
    features = classic_features(signals, sfreq, "omni-ieeg", segment=WELCH_SECONDS)
    return np.stack(list(features.values()), axis=-1).mean(axis=1).astype(np.float32)


class FeaturesMlp(Baseline):
    """Classify windows with a perceptron that has one hidden layer, or none.

    scikit-learn fits the network, and NumPy runs it. So it can be saved as JSON, with no pickle.

    Fine-tuning calls ``fit``, then ``predict_proba`` to score, and ``dumps`` to save the baseline
    with the model. ``omni-fm evaluate`` calls ``loads`` and then ``predict_proba``.

    Attributes
    ----------
    layers : list of (ndarray, ndarray)
        For each layer, the weight of shape (n_inputs, n_outputs) and the bias.
    """

    def __init__(self, options: MlpOptions) -> None:
        self.options = options

    def fit(self, fitting: Fitting) -> None:
        """Fit the network to the standardised features of the training windows."""
        features = fitting.train.map(window_features).astype(np.float64)
        targets = fitting.train.targets
        scaler = StandardScaler().fit(features)
        hidden_layer_sizes = [self.options.hidden] if self.options.hidden else []
        network = MLPClassifier(
            hidden_layer_sizes,
            solver="lbfgs",
            alpha=self.options.penalty,
            max_iter=1000,
            random_state=fitting.seed,
        )
        sample_weights = compute_sample_weight("balanced" if fitting.balanced else None, targets)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            network.fit(scaler.transform(features), targets, sample_weight=sample_weights)
        self.layers = list(zip(network.coefs_, network.intercepts_, strict=True))

        # Merge the scaler into the first layer, so that only the layers have to be saved.
        weight, bias = self.layers[0]
        weight = weight / scaler.scale_[:, None]
        self.layers[0] = (weight, bias - scaler.mean_ @ weight)

    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return the class probabilities, in shape (n_windows, n_classes)."""
        activations = examples.map(window_features)
        for weight, bias in self.layers[:-1]:
            activations = np.maximum(activations @ weight + bias, 0)  # ReLU
        weight, bias = self.layers[-1]
        logits = activations @ weight + bias
        if logits.shape[1] == 1:
            # For two classes, the network gives only the second logit. The first is 0.
            logits = np.hstack([np.zeros_like(logits), logits])
        return softmax(logits, axis=1)

    def dumps(self) -> str:
        """Return the weight and bias of each layer as JSON."""
        return json.dumps([[weight.tolist(), bias.tolist()] for weight, bias in self.layers])

    def loads(self, text: str) -> None:
        """Restore the layers from the text that ``dumps`` returned."""
        self.layers = [(np.array(weight), np.array(bias)) for weight, bias in json.loads(text)]
