"""Measure how similar a model's embeddings are to classic features, or to another model's."""

import numpy as np
import pandas as pd

from omni_fm.extension.examples import Examples
from omni_fm.signals.features import classic_features

# Amplitude, shape, band powers and entropies. docs/features.md defines each.
COMPARED_FEATURES = (
    "peak_to_peak",
    "zero_crossings",
    "kurtosis",
    "line_length",
    "delta",
    "theta",
    "alpha",
    "beta",
    "gamma",
    "ripple",
    "approximate_entropy",
    "sample_entropy",
    "spectral_entropy",
)


def feature_similarity(windows: Examples, embeddings: np.ndarray) -> pd.DataFrame:
    """Return the cosine of each classic feature (rows) with each dimension (columns)."""
    return pd.DataFrame(cosines(windows.map(_features), embeddings), list(COMPARED_FEATURES))


def _features(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Return (windows, features), averaged over the channels."""
    features = classic_features(signals, sfreq, COMPARED_FEATURES)
    return np.stack(list(features.values()), axis=-1).mean(axis=1)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0, dtype=np.float64)
    lengths = np.linalg.norm(centred, axis=0)
    # What rounding leaves of a constant column is no signal.
    varies = lengths > 1e-6 * np.linalg.norm(values, axis=0)
    return np.divide(centred, lengths, out=np.zeros_like(centred), where=varies)


def cosines(features: np.ndarray, embeddings: np.ndarray) -> np.ndarray:
    """Take (windows, features) and (windows, dim), and return (features, dim).

    The columns are centred first. Otherwise any two that are mostly positive would look alike.
    """
    return _unit_columns(features).T @ _unit_columns(embeddings)


def _centred_gram(embeddings: np.ndarray) -> np.ndarray:
    """Centre the Gram matrix as Székely and Rizzo (2014) do, without its diagonal."""
    centred = embeddings - embeddings.mean(axis=0, dtype=np.float64)
    gram, count = centred @ centred.T, len(centred)
    np.fill_diagonal(gram, 0)
    means = gram.sum(axis=0) / (count - 2)
    means -= means.sum() / (2 * (count - 1))
    gram -= means[:, None] + means
    np.fill_diagonal(gram, 0)
    return gram


def cka(first: np.ndarray, second: np.ndarray) -> float | None:
    """Linear centred kernel alignment (Kornblith et al., 2019), by the unbiased estimator.

    Each argument is (windows, dim). The usual, biased estimator would make any two wide embeddings
    of few windows look similar. None means that one of them is constant.
    """
    a, b = _centred_gram(first), _centred_gram(second)
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.vdot(a, b) / scale) if scale else None
