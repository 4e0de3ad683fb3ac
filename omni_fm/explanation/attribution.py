"""Compute exact SHAP values (Lundberg and Lee, 2017) of a window's frequency bands.

The bands are the *players* of Shapley's game, and a *coalition* is the set of bands that are taken
from the window. The others are taken from a reference window. Setting them to zero would show the
model a signal unlike any that it was trained on.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import fft

from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.model import Model
from omni_fm.inference.runner import embedding_forward, probability_forward
from omni_fm.inference.transform import VALUES_PER_FORWARD_PASS
from omni_fm.progress import progress
from omni_fm.recipes.schemas import ExplainRecipe


def band_attribution(model: Model, windows: ShardExamples, recipe: ExplainRecipe) -> pd.DataFrame:
    """Return a table with the SHAP ``value`` of each window (``row``), ``band`` and ``output``."""
    outputs = model.classes or ["embedding"]
    random = np.random.default_rng(recipe.seed)
    rows = windows.rows[: recipe.attributed]
    entries = []
    nyquist = 0.0
    with progress("attributing", len(rows), "windows") as update:
        for n_done, row in enumerate(rows, 1):
            window, sfreq = windows.read_row(row)
            other_rows = random.permutation(windows.rows[windows.rows != row])
            reference = _first_like(window, sfreq, windows, other_rows)
            if reference is not None:
                model_output = partial(_model_output, model, window, sfreq)
                values = band_values(model_output, window, reference, sfreq, recipe.bands)
                nyquist = max(nyquist, sfreq / 2)
                for (band, output), value in np.ndenumerate(values):
                    entries.append((row, band, outputs[output], value))
            update(n_done)

    edges = [0, *(edge for edge in recipe.bands if edge < nyquist), nyquist]
    band_names = dict(
        enumerate(f"{low:g} to {high:g} Hz" for low, high in itertools.pairwise(edges))
    )
    table = pd.DataFrame(entries, columns=["row", "band", "output", "value"])
    table = table[table["band"].isin(band_names)]
    if len(outputs) == 2:  # the first class's values are the second's with the other sign
        table = table[table["output"] != outputs[0]]
    return table.assign(band=table["band"].map(band_names))


def shapley(values: np.ndarray) -> np.ndarray:
    """Turn each coalition's value, (2 ** players, ...), into each player's, (players, ...).

    Player k is in a coalition if bit k of the coalition's row number is set.
    """
    players = len(values).bit_length() - 1
    coalitions = np.arange(len(values))
    weights = np.array([1 / (players * math.comb(players - 1, size)) for size in range(players)])
    shares = []
    for player in range(players):
        without = coalitions[coalitions >> player & 1 == 0]
        gains = values[without | 1 << player] - values[without]
        shares.append(np.tensordot(weights[np.bitwise_count(without)], gains, 1))
    return np.stack(shares)


def band_values(
    function: Callable[[np.ndarray], np.ndarray],
    window: np.ndarray,
    reference: np.ndarray,
    sfreq: float,
    edges: Sequence[float],
) -> np.ndarray:
    """Share ``function(window) - function(reference)`` among the bands between ``edges``.

    ``function`` maps (n, channels, time) to (n, outputs). The result is (bands, outputs), with
    zeros for the bands above the Nyquist frequency.
    """
    samples = window.shape[-1]
    # An edge at the Nyquist frequency should not make a band of that one bin.
    frequencies = np.minimum(fft.rfftfreq(samples, 1 / sfreq), np.nextafter(sfreq / 2, 0))
    band_of_bin = np.searchsorted(edges, frequencies, side="right")
    bands, player_of_bin = np.unique(band_of_bin, return_inverse=True)
    spectrum, reference_spectrum = fft.rfft(window), fft.rfft(reference)
    coalitions = np.arange(2 ** len(bands))
    batch_size = max(1, VALUES_PER_FORWARD_PASS // window.size)
    values = []
    for batch in np.split(coalitions, range(batch_size, len(coalitions), batch_size)):
        in_coalition = batch[:, None, None] >> player_of_bin & 1  # (batch, 1, frequencies)
        mixtures = fft.irfft(np.where(in_coalition, spectrum, reference_spectrum), samples)
        values.append(function(mixtures))
    shares = np.zeros((len(edges) + 1, values[0].shape[1]))
    shares[bands] = shapley(np.concatenate(values).astype(np.float64))
    return shares


def _first_like(
    window: np.ndarray, sfreq: float, windows: ShardExamples, rows: np.ndarray
) -> np.ndarray | None:
    """Read rows until one has the window's shape and sampling rate."""
    for row in rows:
        other, other_sfreq = windows.read_row(row)
        if other.shape == window.shape and other_sfreq == sfreq:
            return other
    return None


def _model_output(model: Model, window: np.ndarray, sfreq: float, mixed: np.ndarray) -> np.ndarray:
    """Return the probabilities or, without classes, each embedding's cosine with the window's."""
    if model.classes:
        return probability_forward(model.network)(mixed, np.full(len(mixed), sfreq))
    signals = np.concatenate([window[None], mixed])
    embeddings = embedding_forward(model.network)(signals, np.full(len(signals), sfreq))
    embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True) + 1e-12
    return embeddings[1:] @ embeddings[:1].T
