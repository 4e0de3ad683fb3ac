"""This process's place among the ranks of a job, and the ways in which they talk."""

from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """``hosts`` is a group over gloo, on which the ranks agree without waiting for their GPUs."""

    rank: int
    size: int
    device: torch.device
    hosts: dist.ProcessGroup | None = None

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def barrier(self) -> None:
        if self.size > 1:
            dist.barrier(self.hosts)

    def largest(self, number: int) -> int:
        if self.size == 1:
            return number
        numbers = torch.tensor([number])
        dist.all_reduce(numbers, dist.ReduceOp.MAX, self.hosts)
        return int(numbers)

    def gather(self, value: T) -> list[T]:
        """Give every rank each rank's value."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, self.hosts)
        return values

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def broadcast(self, values: torch.Tensor) -> None:
        """Overwrite a tensor with the first rank's."""
        if self.size > 1:
            dist.broadcast(values, 0)
