"""This process's place among the ranks of a job."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from omni_fm.extension.errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    rank: int
    size: int
    device: torch.device

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def barrier(self) -> None:
        if self.size > 1:
            dist.barrier()

    def sum(self, values: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            dist.all_reduce(values)
        return values

    def gather(self, value: T) -> list[T]:
        """Give every rank each rank's value."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


def started_by_a_launcher() -> bool:
    return "RANK" in os.environ and "WORLD_SIZE" in os.environ


@contextmanager
def join(meeting_file: str | None = None) -> Iterator[Ranks]:
    """Join the job that the environment describes, or run alone if it describes none."""
    launched = started_by_a_launcher()
    rank, size = (int(os.environ[name]) for name in ("RANK", "WORLD_SIZE")) if launched else (0, 1)
    device = torch.device("cpu")
    if torch.cuda.is_available():
        local = int(os.environ.get("LOCAL_RANK", rank)) if launched else torch.cuda.current_device()
        if local >= (gpus := torch.cuda.device_count()):
            raise InputError(f"There are more ranks than the {gpus} GPU(s). Use --nproc {gpus}.")
        device = torch.device("cuda", local)
        torch.cuda.set_device(device)
    if size == 1:
        yield Ranks(0, 1, device)
        return
    if rank:
        logging.getLogger("omni_fm").setLevel(logging.ERROR)
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        store=dist.FileStore(meeting_file, size) if meeting_file else None,
        rank=rank,
        world_size=size,
        device_id=device if device.type == "cuda" else None,
    )
    # After an error the group is left as it is: taking it down would wait for the other ranks.
    yield Ranks(rank, size, device)
    dist.barrier()
    dist.destroy_process_group()
