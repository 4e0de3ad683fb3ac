"""Lets a loss compare windows across the global batch, however that batch is cut.

Every piece of the batch computes the loss of the whole batch, in which only its own rows carry a
gradient. Those gradients add up to the true one, so the backward pass needs no communication. If
a rank holds several pieces, it first runs them all without gradients, to learn their values.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, count

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension.batch import Batch
from omni_fm.shards.stream import slots_of
from omni_fm.training.ranks import Ranks

Gather = Callable[[Tensor], Tensor]


def connected(
    pieces: Sequence[Batch], batch_size: int, ranks: Ranks, network: nn.Module
) -> list[Batch]:
    """Give this rank's pieces a ``gather`` that spans the global batch, for one forward pass each.

    ``network`` runs the objective on a piece. Every rank must call this, and then run its pieces.
    """
    first = slots_of(batch_size, ranks.rank, ranks.size).start
    starts = list(accumulate(map(len, pieces[:-1]), initial=first))
    if len(pieces) == 1:
        return [_with(pieces[0], _gather_now(first, batch_size, ranks))]

    gathered: list[Tensor] = []  # for each call of ``gather`` in one forward pass
    with _without_a_trace(network, ranks.device):
        for piece, start in zip(pieces, starts, strict=True):
            network(_with(piece, _collect(gathered, start, batch_size)))
    gathered = [ranks.sum(values) for values in gathered]
    return [
        _with(piece, _gather_collected(gathered, start))
        for piece, start in zip(pieces, starts, strict=True)
    ]


@contextmanager
def _without_a_trace(network: nn.Module, device: torch.device) -> Iterator[None]:
    """The second pass must draw the same dropout, and batch norm must count each piece once."""
    buffers = {name: buffer.clone() for name, buffer in network.named_buffers()}
    with torch.no_grad(), torch.random.fork_rng([device] if device.type == "cuda" else []):
        yield
        for name, buffer in network.named_buffers():
            buffer.copy_(buffers[name])


def _with(batch: Batch, gather: Gather) -> Batch:
    others = {name: _with(other, gather) for name, other in batch.others.items()}
    return replace(batch, _gather=gather, others=others)


def _gather_now(start: int, batch_size: int, ranks: Ranks) -> Gather:
    def gather(values: Tensor) -> Tensor:
        everyone = ranks.sum(_placed(values.detach(), start, batch_size))
        return _with_gradient(everyone, values, start)

    return gather


def _collect(gathered: list[Tensor], start: int, batch_size: int) -> Gather:
    calls = count()

    def gather(values: Tensor) -> Tensor:
        call, placed = next(calls), _placed(values, start, batch_size)
        if call == len(gathered):
            gathered.append(torch.zeros_like(placed))
        gathered[call] += placed
        return placed

    return gather


def _gather_collected(gathered: list[Tensor], start: int) -> Gather:
    calls = iter(gathered)
    return lambda values: _with_gradient(next(calls), values, start)


def _placed(values: Tensor, start: int, batch_size: int) -> Tensor:
    """Put rows at their places among zeros, so that a sum over the pieces joins them."""
    other_axes = (0, 0) * (values.ndim - 1)
    return functional.pad(values, (*other_axes, start, batch_size - start - len(values)))


def _with_gradient(everyone: Tensor, values: Tensor, start: int) -> Tensor:
    if not values.requires_grad:
        return everyone
    # The backend weighs a piece's loss by its share of the batch, which this factor undoes.
    zeros_with_gradient = (values - values.detach()) * (len(everyone) / len(values))
    return everyone + _placed(zeros_with_gradient, start, len(everyone))
