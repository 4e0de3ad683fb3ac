"""What the training loop hands to a network."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from omni_fm.extension.errors import InputError

if TYPE_CHECKING:
    from omni_fm.extension.networks import Encoder


@dataclass(frozen=True)
class Batch:
    """This rank's windows at one step.

    Draw masks and noise with ``uniform`` and ``normal``. Their values belong to the window and
    the step, so a run does not depend on how a batch is cut over ranks or for accumulation.
    """

    signals: Tensor  # (batch, channels, time), µV
    sfreq: Tensor  # (batch,)
    seeds: Tensor  # (batch,), int64
    targets: Tensor | None = None  # (batch,), positions in the task's classes
    others: dict[str, "Batch"] = field(default_factory=dict)  # further streams, by name
    # ``sfreq`` on its device, and the CPU tensor that it was copied from
    _sfreq_copies: tuple[Tensor, Tensor] | None = field(default=None, kw_only=True, repr=False)
    _gather: Callable[[Tensor], Tensor] | None = field(default=None, kw_only=True, repr=False)

    def __len__(self) -> int:
        return len(self.signals)

    def sfreq_for(self, encoder: "Encoder") -> Tensor:
        """Return ``sfreq``, on the CPU if the encoder has ``InputNeeds.sfreq_on_host``."""
        return self._host_sfreq() if encoder.needs.sfreq_on_host else self.sfreq

    def _host_sfreq(self) -> Tensor:
        """The CPU's copy is out of date once an objective has replaced ``sfreq``."""
        if self._sfreq_copies and self._sfreq_copies[0] is self.sfreq:
            return self._sfreq_copies[1]
        return self.sfreq

    def gather(self, values: Tensor) -> Tensor:
        """Join this rank's values with those of the rest of the global batch.

        The objective must set ``BatchNeeds.gathers``. Compute the loss of the whole global batch
        from what this returns, so that it is the same on every rank. What is gathered must not
        depend on the result of an earlier call.

        Parameters
        ----------
        values : Tensor, shape (batch, ...)
            A row for each of this rank's windows.

        Returns
        -------
        Tensor, shape (global_batch, ...)
            The rows of all windows, in their order. Gradients flow through it.
        """
        return self._gather(values) if self._gather else values

    def uniform(self, purpose: str, *shape: int) -> Tensor:
        """Draw (batch, *shape) values in (0, 1). Different purposes give independent values."""
        first = _mix(self.seeds + zlib.crc32(purpose.encode()))
        counter = torch.arange(math.prod(shape), device=first.device)
        bits = _mix(first[:, None] + counter * _GOLDEN_GAMMA)
        return ((_shift(bits, 41).float() + 0.5) / 2**23).reshape(len(self), *shape)

    def normal(self, purpose: str, *shape: int) -> Tensor:
        """Draw (batch, *shape) standard normal values."""
        return torch.erfinv(2 * self.uniform(purpose, *shape) - 1) * math.sqrt(2)

    def masked(self, patches: int, ratio: float) -> Tensor:
        """Draw each window's masked positions, (batch, masked): one at least, and never all."""
        if patches < 2:
            raise InputError(
                "Masking needs windows of two patches or more, and these have one. Shard with a "
                "longer window, or set a smaller model.patch."
            )
        count = min(max(round(ratio * patches), 1), patches - 1)
        return self.uniform("mask", patches).argsort(dim=1, stable=True)[:, :count]

    def part(self, number: int, parts: int) -> Self:
        """Return one of ``parts`` nearly equal pieces, of this stream and of the others."""
        rows = slice(len(self) * number // parts, len(self) * (number + 1) // parts)
        sfreq = self.sfreq[rows]
        return replace(
            self,
            signals=self.signals[rows],
            sfreq=sfreq,
            _sfreq_copies=(sfreq, self._host_sfreq()[rows]),
            seeds=self.seeds[rows],
            targets=None if self.targets is None else self.targets[rows],
            others={name: other.part(number, parts) for name, other in self.others.items()},
        )

    def map(self, move: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function, such as a move to a device, to every tensor."""
        sfreq = move(self.sfreq)
        leaves_the_host = self.sfreq.is_cpu and not sfreq.is_cpu
        return replace(
            self,
            signals=move(self.signals),
            sfreq=sfreq,
            _sfreq_copies=(sfreq, self.sfreq) if leaves_the_host else self._sfreq_copies,
            seeds=move(self.seeds),
            targets=None if self.targets is None else move(self.targets),
            others={name: other.map(move) for name, other in self.others.items()},
        )


# SplitMix64 (Steele, Lea and Flood, 2014). Torch has signed integers only, so the constants
# are given as their two's complements, and the right shift clears the sign's copies.
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15 - 2**64


def _mix(state: Tensor) -> Tensor:
    state = (state ^ _shift(state, 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    state = (state ^ _shift(state, 27)) * (0x94D049BB133111EB - 2**64)
    return state ^ _shift(state, 31)


def _shift(bits: Tensor, places: int) -> Tensor:
    return (bits >> places) & (2 ** (64 - places) - 1)
