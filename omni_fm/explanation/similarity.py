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
    """Return the cosine of each classic feature (rows) with each embedding dimension (columns).

    ``windows`` reads the signals, and ``embeddings``, (n_windows, dim), is in the same order.
    """
    return pd.DataFrame(cosines(windows.map(_features), embeddings), list(COMPARED_FEATURES))


def _features(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Return (windows, features), averaged over the channels."""
    features = classic_features(signals, sfreq, COMPARED_FEATURES)
    return np.stack(list(features.values()), axis=-1).mean(axis=1)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    """Centre each column, and scale it to length 1. A constant column becomes zeros."""
    centred = values - values.mean(axis=0, dtype=np.float64)
    lengths = np.linalg.norm(centred, axis=0)
    # Centring a constant column leaves rounding errors, which must not be scaled up.
    varies = lengths > 1e-6 * np.linalg.norm(values, axis=0)
    return np.divide(centred, lengths, out=np.zeros_like(centred), where=varies)


def cosines(features: np.ndarray, embeddings: np.ndarray) -> np.ndarray:
    """Return the cosine of each column of ``features`` with each column of ``embeddings``.

    The arguments are (n_windows, n_features) and (n_windows, dim). The result is (n_features, dim).
    The columns are centred first, so this is Pearson's correlation. Without centring, any two
    columns that are mostly positive would look similar.
    """
    return _unit_columns(features).T @ _unit_columns(embeddings)


def _centred_gram(embeddings: np.ndarray) -> np.ndarray:
    """Centre the Gram matrix as Székely and Rizzo (2014) do, without its diagonal."""
    centred = embeddings - embeddings.mean(axis=0, dtype=np.float64)
    gram = centred @ centred.T
    n_windows = len(centred)
    np.fill_diagonal(gram, 0)
    means = gram.sum(axis=0) / (n_windows - 2)
    means -= means.sum() / (2 * (n_windows - 1))
    gram -= means[:, None] + means
    np.fill_diagonal(gram, 0)
    return gram


def cka(first: np.ndarray, second: np.ndarray) -> float | None:
    """Compute linear centred kernel alignment (Kornblith et al., 2019), without bias.

    Each argument is (windows, dim). The usual, biased estimator would make any two models look
    similar when there are few windows and many dimensions. The result is None if either model
    gives all windows the same embedding.
    """
    a, b = _centred_gram(first), _centred_gram(second)
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.vdot(a, b) / scale) if scale else None
