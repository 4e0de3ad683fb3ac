"""Pass windows through a network, in batches, on one rank or on several.

A *rank* is one of the processes of a distributed job. A *source* reads windows, and its method
``transformed`` makes them fit the model, for example by resampling.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.extension.context import ContextClassifier
from omni_fm.inference.transform import SourceBatch, WindowSource
from omni_fm.models.network import device_of, encoder_of
from omni_fm.progress import progress
from omni_fm.ranks import Ranks

# Maps windows (n, channels, time) and their sampling rates (n,) to one row for each window.
Forward = Callable[[np.ndarray, np.ndarray], np.ndarray]


def embedding_forward(network: nn.Module) -> Forward:
    """Return the function that gives a network's embeddings, (n, dim)."""
    return partial(_forward, network, encoder_of(network).embed)


def probability_forward(classifier: nn.Module) -> Forward:
    """Return the function that gives a classifier's probabilities, (n, classes)."""

    def probabilities(signals: Tensor, sfreq: Tensor) -> Tensor:
        return classifier(signals, sfreq).softmax(dim=-1)

    return partial(_forward, classifier, probabilities)


def state_forward(classifier: ContextClassifier) -> Forward:
    """Return the function that gives the states that a classifier then sees in context."""

    def states(signals: Tensor, sfreq: Tensor) -> Tensor:
        return classifier.describe(classifier.encoder.embed(signals, sfreq))

    return partial(_forward, classifier, states)


def run_batch(forward: Forward, source: WindowSource, batch: SourceBatch) -> np.ndarray:
    """Transform a batch that is not empty, and return the network's output for each window."""
    outputs = [
        forward(source.transformed(piece), np.full(len(piece.keys), piece.model_sfreq))
        for piece in batch.split()
    ]
    return np.concatenate(outputs)


def run_on_ranks(
    compute: Callable[[np.ndarray], np.ndarray],
    batches: Sequence[np.ndarray],
    ranks: Ranks,
    activity: str,
) -> np.ndarray:
    """Share batches of windows among the ranks, and give every rank all the results.

    Parameters
    ----------
    compute : callable
        Takes the positions of one batch's windows, and returns a row for each.
    batches : list of ndarray
        The positions 0 to n - 1, divided into batches.
    ranks : Ranks
    activity : str
        The label of the progress bar.

    Returns
    -------
    ndarray, shape (n, ...)
        The rows in the order of their positions.
    """
    windows_done = np.cumsum([len(batch) for batch in batches])
    local_results = []
    with progress(activity, int(windows_done[-1]), "windows") as update:
        for number in range(ranks.rank, len(batches), ranks.size):
            local_results.append(compute(batches[number]))
            # The progress includes the batches that the other ranks compute at the same time.
            update(windows_done[min(number + ranks.size, len(batches)) - 1])
    by_rank = ranks.gather(local_results)
    # The ranks took the batches in turn. Restore the order of the batches, then of the windows.
    results = [by_rank[number % ranks.size][number // ranks.size] for number in range(len(batches))]
    return np.concatenate(results)[np.argsort(np.concatenate(batches))]


def _forward(
    network: nn.Module,
    function: Callable[[Tensor, Tensor], Tensor],
    signals: np.ndarray,
    sfreq: np.ndarray,
) -> np.ndarray:
    """Run one forward pass in float32, on the network's device."""
    device = device_of(network)
    inputs = [
        torch.tensor(np.ascontiguousarray(array, np.float32), device=device)
        for array in (signals, sfreq)
    ]
    with torch.inference_mode():
        return function(*inputs).float().cpu().numpy()
