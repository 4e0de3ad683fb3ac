"""Let a loss compare windows across the global batch, as a contrastive loss does.

The *global batch* is all the windows of one step. It is cut over the ranks, and again into
*micro-batches* for gradient accumulation. This module implements ``Batch.gather``, which gives an
objective the values of all those windows, however they were cut. A *rank* is one process of a
distributed run, and an *objective* is the module that computes the loss.

Every micro-batch computes the loss of the whole global batch, in which only its rows carry a
gradient. Those gradients add up to the true one, so the backward pass needs no communication. If a
rank has several micro-batches, it first runs them all without gradients, to collect their values.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension.batch import Batch
from omni_fm.ranks import Ranks
from omni_fm.shards.stream import slots_of

# Takes a micro-batch's values, (micro_batch, ...), and returns all values, (global_batch, ...).
Gather = Callable[[Tensor], Tensor]


def with_global_gather(
    micro_batches: Sequence[Batch], batch_size: int, ranks: Ranks, network: nn.Module
) -> list[Batch]:
    """Give this rank's micro-batches a ``gather`` that spans the global batch.

    Every rank must call this, and then run each returned micro-batch exactly once.

    Parameters
    ----------
    micro_batches : sequence of Batch
        This rank's windows, in order.
    batch_size : int
        The number of windows in the global batch.
    ranks : Ranks
        The processes that share the global batch.
    network : torch.nn.Module
        Runs the objective on a micro-batch.

    Returns
    -------
    list of Batch
        The same micro-batches, each with its ``gather``.
    """
    rank_start = slots_of(batch_size, ranks.rank, ranks.size).start
    if len(micro_batches) == 1:
        return [_attach(micro_batches[0], _direct_gather(rank_start, batch_size, ranks))]

    # Where each micro-batch begins in the global batch.
    starts = list(itertools.accumulate(map(len, micro_batches[:-1]), initial=rank_start))
    collected: list[Tensor] = []  # one tensor for each call of ``gather`` in a forward pass
    with _without_side_effects(network, ranks.device):
        for micro_batch, start in zip(micro_batches, starts, strict=True):
            network(_attach(micro_batch, _collecting_gather(collected, start, batch_size)))
    collected = [ranks.sum(values) for values in collected]
    return [
        _attach(micro_batch, _replaying_gather(collected, start))
        for micro_batch, start in zip(micro_batches, starts, strict=True)
    ]


@contextmanager
def _without_side_effects(network: nn.Module, device: torch.device) -> Iterator[None]:
    """Run without gradients, and then restore the random state and the buffers."""
    # The second pass must draw the same dropout, and batch norm must count each window once.
    saved_buffers = {name: buffer.clone() for name, buffer in network.named_buffers()}
    gpus = [device] if device.type == "cuda" else []
    with torch.no_grad(), torch.random.fork_rng(gpus):
        yield
        for name, buffer in network.named_buffers():
            buffer.copy_(saved_buffers[name])


def _attach(batch: Batch, gather: Gather) -> Batch:
    others = {name: _attach(other, gather) for name, other in batch.others.items()}
    return replace(batch, _gather=gather, others=others)


def _direct_gather(start: int, batch_size: int, ranks: Ranks) -> Gather:
    """Make the ``gather`` of a rank's only micro-batch, which asks the other ranks at each call."""

    def gather(values: Tensor) -> Tensor:
        global_values = ranks.sum(_pad_to_global(values.detach(), start, batch_size))
        return _with_local_gradient(global_values, values, start)

    return gather


def _collecting_gather(collected: list[Tensor], start: int, batch_size: int) -> Gather:
    """Make the ``gather`` of the first pass, which adds the values to ``collected``."""
    call_numbers = itertools.count()

    def gather(values: Tensor) -> Tensor:
        call_number = next(call_numbers)
        padded = _pad_to_global(values, start, batch_size)
        if call_number == len(collected):
            collected.append(torch.zeros_like(padded))
        collected[call_number] += padded
        return padded  # only its shape matters, as the loss of this pass is not used

    return gather


def _replaying_gather(collected: list[Tensor], start: int) -> Gather:
    """Make the ``gather`` of the second pass, which returns the collected values in turn."""
    remaining = iter(collected)
    return lambda values: _with_local_gradient(next(remaining), values, start)


def _pad_to_global(values: Tensor, start: int, batch_size: int) -> Tensor:
    """Surround rows with zeros, so that a sum over the micro-batches concatenates them."""
    other_axes = (0, 0) * (values.ndim - 1)  # ``pad`` lists the last axis first
    rows_after = batch_size - start - len(values)
    return functional.pad(values, (*other_axes, start, rows_after))


def _with_local_gradient(global_values: Tensor, values: Tensor, start: int) -> Tensor:
    """Return ``global_values``, with the gradient of the rows from ``start`` sent to ``values``."""
    if not values.requires_grad:
        return global_values
    # The training step multiplies a micro-batch's loss by its fraction of the global batch. Here
    # the loss is already that of the whole batch, so the gradient is divided by that fraction.
    inverse_fraction = len(global_values) / len(values)
    zeros_with_gradient = (values - values.detach()) * inverse_fraction
    return global_values + _pad_to_global(zeros_with_gradient, start, len(global_values))
