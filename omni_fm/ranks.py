"""Exchange values between the ranks of a job.

A *rank* is one of the processes that run a job together, usually one for each GPU. With a single
rank nothing is exchanged, so callers need no special case for it.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's view of the job. When one rank calls a method, every rank must call it.

    Attributes
    ----------
    rank : int
        The number of this process, from 0.
    size : int
        The number of ranks (torch's world size).
    device : torch.device
        The device that this rank computes on.
    cpu_group : ProcessGroup or None
        With GPUs, a gloo group in which the ranks can exchange values without waiting for their
        GPUs. None means torch's default group.
    """

    rank: int
    size: int
    device: torch.device
    cpu_group: dist.ProcessGroup | None = None

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def barrier(self) -> None:
        """Wait until every rank has reached this call."""
        if self.size > 1:
            dist.barrier(self.cpu_group)

    def largest(self, number: int) -> int:
        """Return the maximum of the ranks' numbers."""
        if self.size == 1:
            return number
        maximum = torch.tensor([number])
        dist.all_reduce(maximum, dist.ReduceOp.MAX, self.cpu_group)
        return int(maximum)

    def gather(self, value: T) -> list[T]:
        """Return the values of all ranks, in rank order."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self.cpu_group)
        return values

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        """Sum a tensor over the ranks in place, and return it."""
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def broadcast(self, values: torch.Tensor) -> None:
        """Overwrite a tensor with that of the first rank."""
        if self.size > 1:
            dist.broadcast(values, 0)
