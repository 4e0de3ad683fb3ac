"""Compute exact SHAP values (Lundberg and Lee, 2017) of a window's frequency bands.

The bands are the *players* of Shapley's game, and a *coalition* is the set of bands that are taken
from the window. The other bands are taken from a *reference*, which is another window chosen at
random (not a reference electrode). Setting those bands to zero instead would show the model a
signal unlike any that it was trained on.

``ShardExamples`` reads stored windows, each of which is known by its *row* number.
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
    """Return a table with the SHAP ``value`` of each window (``row``), ``band`` and ``output``.

    The first ``recipe.attributed`` windows are explained, apart from those without a reference of
    the same shape and sampling rate. An output is the probability of a class. For a model without
    classes, it is the cosine similarity to the embedding of the unchanged window.
    """
    outputs = model.classes or ["embedding"]
    random = np.random.default_rng(recipe.seed)
    rows = windows.rows[: recipe.attributed]
    entries = []
    nyquist = 0.0  # the highest of the explained windows, in Hz
    with progress("attributing", len(rows), "windows") as update:
        for n_done, row in enumerate(rows, 1):
            window, sfreq = windows.read_row(row)
            other_rows = random.permutation(windows.rows[windows.rows != row])
            reference = _first_matching_window(window, sfreq, windows, other_rows)
            if reference is not None:
                model_output = partial(_model_output, model, window, sfreq)
                values = band_values(model_output, window, reference, sfreq, recipe.bands)
                nyquist = max(nyquist, sfreq / 2)
                for (band, output), value in np.ndenumerate(values):
                    entries.append((row, band, outputs[output], value))
            update(n_done)

    # Name the bands, and drop those that lie above every Nyquist frequency.
    edges = [0, *(edge for edge in recipe.bands if edge < nyquist), nyquist]
    band_names = dict(
        enumerate(f"{low:g} to {high:g} Hz" for low, high in itertools.pairwise(edges))
    )
    table = pd.DataFrame(entries, columns=["row", "band", "output", "value"])
    table = table[table["band"].isin(band_names)]
    if len(outputs) == 2:
        # The values of two classes differ only in sign, so only the second class is kept.
        table = table[table["output"] != outputs[0]]
    return table.assign(band=table["band"].map(band_names))


def shapley(values: np.ndarray) -> np.ndarray:
    """Compute the Shapley value of each player from the value of each coalition.

    ``values`` has the shape (2 ** n_players, ...), and the result (n_players, ...). Player k is in
    the coalition ``values[i]`` if bit k of the number i is set.
    """
    n_players = len(values).bit_length() - 1
    coalitions = np.arange(len(values))
    # Shapley's weight for joining a coalition of each size.
    weights = np.array(
        [1 / (n_players * math.comb(n_players - 1, size)) for size in range(n_players)]
    )
    shares = []
    for player in range(n_players):
        player_bit = 1 << player
        without_player = coalitions[(coalitions & player_bit) == 0]
        gains = values[without_player | player_bit] - values[without_player]
        coalition_sizes = np.bitwise_count(without_player)
        shares.append(np.tensordot(weights[coalition_sizes], gains, axes=1))
    return np.stack(shares)


def band_values(
    function: Callable[[np.ndarray], np.ndarray],
    window: np.ndarray,
    reference: np.ndarray,
    sfreq: float,
    edges: Sequence[float],
) -> np.ndarray:
    """Divide ``function(window) - function(reference)`` among the frequency bands.

    ``window`` and ``reference`` are (channels, time), and ``function`` maps (n, channels, time) to
    (n, outputs). ``edges`` are the borders between the bands in Hz, so there is one band more than
    there are edges. The result is (bands, outputs), with zeros above the Nyquist frequency.
    """
    n_samples = window.shape[-1]
    # Move the Nyquist bin slightly down, so that an edge there does not give it a band of its own.
    frequencies = np.minimum(fft.rfftfreq(n_samples, 1 / sfreq), np.nextafter(sfreq / 2, 0))
    band_of_bin = np.searchsorted(edges, frequencies, side="right")
    # Only the bands that hold a frequency bin are players.
    bands, player_of_bin = np.unique(band_of_bin, return_inverse=True)
    spectrum, reference_spectrum = fft.rfft(window), fft.rfft(reference)
    coalitions = np.arange(2 ** len(bands))
    batch_size = max(1, VALUES_PER_FORWARD_PASS // window.size)
    values = []
    for batch in np.split(coalitions, range(batch_size, len(coalitions), batch_size)):
        # Shape (batch, 1, frequencies): 1 where the bin's band is in the coalition, and else 0.
        in_coalition = (batch[:, None, None] >> player_of_bin) & 1
        mixtures = fft.irfft(np.where(in_coalition, spectrum, reference_spectrum), n_samples)
        values.append(function(mixtures))
    shares = np.zeros((len(edges) + 1, values[0].shape[1]))
    shares[bands] = shapley(np.concatenate(values).astype(np.float64))
    return shares


def _first_matching_window(
    window: np.ndarray, sfreq: float, windows: ShardExamples, rows: np.ndarray
) -> np.ndarray | None:
    """Return the first window in ``rows`` with the same shape and sampling rate, or None."""
    for row in rows:
        other, other_sfreq = windows.read_row(row)
        if other.shape == window.shape and other_sfreq == sfreq:
            return other
    return None


def _model_output(model: Model, window: np.ndarray, sfreq: float, mixed: np.ndarray) -> np.ndarray:
    """Return the outputs for ``mixed``: probabilities, or else cosines with ``window``."""
    if model.classes:
        return probability_forward(model.network)(mixed, np.full(len(mixed), sfreq))
    signals = np.concatenate([window[None], mixed])
    embeddings = embedding_forward(model.network)(signals, np.full(len(signals), sfreq))
    embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True) + 1e-12
    return embeddings[1:] @ embeddings[:1].T
