"""Joins the job that a launcher describes: ``--nproc``, torchrun, deepspeed or SLURM's srun."""

import atexit
import logging
import os
import re
import socket
import sys
import time
from collections.abc import Mapping
from datetime import timedelta
from functools import cache
from typing import Any

import torch
import torch.distributed as dist

from omni_fm.extension.errors import InputError
from omni_fm.processes import positive_setting
from omni_fm.training.ranks import Ranks

LOOPBACK = "127.0.0.1"


def placement(environment: Mapping[str, str]) -> dict[str, str]:
    """Return torch's usual variables for this process, or nothing if no launcher started it."""
    if "RANK" in environment and "WORLD_SIZE" in environment:
        size = environment["WORLD_SIZE"]
        # The deepspeed launcher says LOCAL_SIZE.
        local_size = environment.get("LOCAL_WORLD_SIZE", environment.get("LOCAL_SIZE", "0"))
        local_rank = environment.get("LOCAL_RANK", "0")
        return {
            "RANK": environment["RANK"],
            "WORLD_SIZE": size,
            "LOCAL_RANK": local_rank,
            "LOCAL_WORLD_SIZE": local_size,
        }
    # A batch script has SLURM_NTASKS too, but only srun's tasks are in a step.
    size = environment.get("SLURM_STEP_NUM_TASKS", "1")
    if size == "1" or "SLURM_PROCID" not in environment:
        return {}
    one_node = environment.get("SLURM_STEP_NUM_NODES") == "1"
    first = LOOPBACK if one_node else _first_host(environment.get("SLURM_STEP_NODELIST", ""))
    job, step = (int(environment.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    return {
        "RANK": environment["SLURM_PROCID"],
        "WORLD_SIZE": size,
        "LOCAL_RANK": environment.get("SLURM_LOCALID", "0"),
        "LOCAL_WORLD_SIZE": size if one_node else "0",
        "MASTER_ADDR": environment.get("MASTER_ADDR", first),
        "MASTER_PORT": environment.get("MASTER_PORT", str(20_000 + (10 * job + step) % 10_000)),
    }


def _first_host(nodes: str) -> str:
    """``gpu[03-04,07],cpu1`` begins with ``gpu03``."""
    return re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _device(local_rank: int | None) -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    gpus, index = torch.cuda.device_count(), local_rank or 0
    if local_rank is None:
        index = torch.cuda.current_device()
    elif gpus == 1 and "SLURM_LOCALID" in os.environ and "OMNI_FM_MEETING" not in os.environ:
        index = 0  # with --gpus-per-task, each task sees its own GPU alone
    if index >= gpus:
        raise InputError(f"There are more ranks than the {gpus} GPU(s). Start one rank for each.")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def join() -> Ranks:
    """Join the job once, however many commands this process runs. Alone, join nothing."""
    return _join_job() if placement(os.environ) else Ranks(0, 1, _device(None))


@cache
def _join_job() -> Ranks:
    place = placement(os.environ)
    rank, size = int(place["RANK"]), int(place["WORLD_SIZE"])
    if rank:
        logging.getLogger("omni_fm").setLevel(logging.ERROR)
    device = _device(int(place["LOCAL_RANK"]))
    os.environ.update(place | ({"LOCAL_RANK": str(device.index)} if device.type == "cuda" else {}))
    timeout = timedelta(seconds=positive_setting("OMNI_FM_TIMEOUT", 600))
    if not dist.is_initialized():
        on_loopback = os.environ.get("MASTER_ADDR") in (LOOPBACK, "localhost")
        if on_loopback or place["LOCAL_WORLD_SIZE"] == place["WORLD_SIZE"]:
            interface = "lo" if sys.platform == "linux" else "lo0"
            os.environ.update(GLOO_SOCKET_IFNAME=interface, NCCL_SOCKET_IFNAME=interface)
        dist.init_process_group(
            "nccl" if device.type == "cuda" else "gloo",
            store=_store(rank, size, on_loopback, timeout),
            rank=rank,
            world_size=size,
            timeout=timeout,
            device_id=device if device.type == "cuda" else None,
        )
        atexit.register(_leave)
    hosts: Any = dist.new_group(backend="gloo", timeout=timeout) if device.type == "cuda" else None
    return Ranks(rank, size, device, hosts)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
    # A gloo thread needs the GIL to let go of its last tensors. If the interpreter has begun to
    # shut down by then, the process aborts.
    time.sleep(0.2)


def _store(rank: int, size: int, on_loopback: bool, timeout: timedelta) -> dist.Store | None:
    """None leaves it to torch, whose own server listens on every interface."""
    if meeting := os.environ.get("OMNI_FM_MEETING"):
        return dist.FileStore(meeting, size)
    if not (os.environ.get("MASTER_ADDR") and os.environ.get("MASTER_PORT", "").isdigit()):
        raise InputError(
            "RANK and WORLD_SIZE are set, but MASTER_ADDR and MASTER_PORT are not. Set all four "
            "or none."
        )
    if not on_loopback or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        return None
    port = int(os.environ["MASTER_PORT"])
    listener = socket.create_server((LOOPBACK, port)).detach() if rank == 0 else None
    return dist.TCPStore(LOOPBACK, port, size, rank == 0, timeout, master_listen_fd=listener)
