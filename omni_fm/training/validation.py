"""Compute an objective's mean loss over validation batches that are spread over the ranks.

An *objective* is an encoder with its loss, and a *rank* is one process of a distributed run. A
*micro-batch* is one of the pieces into which a rank cuts its batch, to save memory.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omni_fm.extension.batch import Batch
from omni_fm.extension.networks import Objective
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import autocast, choose_precision
from omni_fm.training.batches import prefetch_to_device
from omni_fm.training.global_batch import with_global_gather


def mean_loss(
    objective: Objective, batches: Iterator[Batch], train: Train, ranks: Ranks
) -> dict[str, Any]:
    """Run an objective in evaluation mode on this rank's batches. Every rank must call this.

    Returns
    -------
    dict
        Over the windows of all ranks: the mean ``loss``, the mean of each other scalar of the
        objective, the number of ``windows``, and the objective's summed ``histograms``.
    """
    objective.to(ranks.device).eval()
    n_windows = 0
    scalar_sums: dict[str, Tensor] = {}
    histogram_sums: dict[str, Tensor] = {}
    with torch.no_grad(), autocast(choose_precision(train.precision, ranks.device), ranks.device):
        for batch in _micro_batches(
            objective, prefetch_to_device(batches, ranks.device), train, ranks
        ):
            loss = objective(batch)
            n_windows += len(batch)
            for name, value in ({"loss": loss.value} | loss.scalars).items():
                scalar_sums[name] = scalar_sums.get(name, 0) + value.double() * len(batch)
            for name, value in loss.histograms.items():
                histogram_sums[name] = histogram_sums.get(name, 0) + value

    gathered = ranks.gather((n_windows, _to_numpy(scalar_sums), _to_numpy(histogram_sums)))
    # A rank may have had no batch, and then knows neither the names nor the shapes.
    gathered = [(count, scalars, histograms) for count, scalars, histograms in gathered if count]
    windows_by_rank, scalars_by_rank, histograms_by_rank = zip(*gathered, strict=True)
    total_windows = sum(windows_by_rank)
    means = {
        name: float(sum(scalars[name] for scalars in scalars_by_rank)) / total_windows
        for name in scalars_by_rank[0]
    }
    total_histograms = {
        name: np.sum([histograms[name] for histograms in histograms_by_rank], axis=0).tolist()
        for name in histograms_by_rank[0]
    }
    return means | {"windows": total_windows, "histograms": total_histograms}


def _to_numpy(tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}


def _micro_batches(
    objective: Objective, batches: Iterator[Batch], train: Train, ranks: Ranks
) -> Iterator[Batch]:
    needs = objective.batch_needs
    if not (needs.gathers or needs.relates_windows):
        yield from batches  # these are already as small as micro-batches
        return
    # An objective that compares windows gets full batches, which are cut as in training.
    for batch in batches:
        micro_batches = [
            batch.part(number, train.accumulation) for number in range(train.accumulation)
        ]
        if needs.gathers:
            micro_batches = with_global_gather(micro_batches, train.batch_size, ranks, objective)
        yield from micro_batches
