"""The loss of an objective over batches that the ranks share between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omni_fm.extension.batch import Batch
from omni_fm.extension.networks import Objective
from omni_fm.recipes.schemas import Train
from omni_fm.training.backend import autocast, choose_precision
from omni_fm.training.batches import prefetched
from omni_fm.training.global_batch import connected
from omni_fm.training.ranks import Ranks


def mean_loss(
    objective: Objective, batches: Iterator[Batch], train: Train, ranks: Ranks
) -> dict[str, Any]:
    """Return the mean ``loss`` and other scalars, the ``windows`` and the summed ``histograms``."""
    objective.to(ranks.device).eval()
    windows = 0
    sums: dict[str, Tensor] = {}
    counts: dict[str, Tensor] = {}
    with torch.no_grad(), autocast(choose_precision(train.precision, ranks.device), ranks.device):
        for batch in _pieces(objective, prefetched(batches, ranks.device), train, ranks):
            loss = objective(batch)
            windows += len(batch)
            for name, value in ({"loss": loss.value} | loss.scalars).items():
                sums[name] = sums.get(name, 0) + value.double() * len(batch)
            for name, value in loss.histograms.items():
                counts[name] = counts.get(name, 0) + value
    own = [{name: value.cpu().numpy() for name, value in found.items()} for found in (sums, counts)]
    # A rank may have had no batch, and then knows neither the names nor the shapes.
    shares = [share for share in ranks.gather((windows, own[0], own[1])) if share[0]]
    sizes, all_sums, all_counts = zip(*shares, strict=True)
    means = {name: float(sum(one[name] for one in all_sums)) / sum(sizes) for name in all_sums[0]}
    histograms = {
        name: np.sum([one[name] for one in all_counts], axis=0).tolist() for name in all_counts[0]
    }
    return means | {"windows": sum(sizes), "histograms": histograms}


def _pieces(
    objective: Objective, batches: Iterator[Batch], train: Train, ranks: Ranks
) -> Iterator[Batch]:
    """An objective with ``batch_needs`` is validated on whole batches, cut as in training."""
    needs, count = objective.batch_needs, train.accumulation
    if not (needs.gathers or needs.relates_windows):
        yield from batches
        return
    for batch in batches:
        pieces = [batch.part(number, count) for number in range(count)]
        if needs.gathers:
            pieces = connected(pieces, train.batch_size, ranks, objective)
        yield from pieces
