"""Connect this process to the other ranks (processes) of its job, and choose its device.

A *launcher* starts the ranks, and describes the job in environment variables. It can be
``--nproc`` (see ``launch.py``), torchrun, deepspeed or SLURM's srun. ``--nproc`` also sets
``OMNI_FM_MEETING`` to a file through which its ranks find each other, in place of a port.
"""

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
from omni_fm.processes import positive_number_from_environment
from omni_fm.ranks import Ranks

LOOPBACK = "127.0.0.1"
_DEFAULT_TIMEOUT_SECONDS = 600


def launcher_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """Translate a launcher's environment variables into those of torch.

    Returns
    -------
    dict of str to str
        ``RANK``, ``WORLD_SIZE``, ``LOCAL_RANK`` and ``LOCAL_WORLD_SIZE`` (``"0"`` if unknown), and
        under srun also ``MASTER_ADDR`` and ``MASTER_PORT``. Empty if there is no launcher.
    """
    if "RANK" not in environment or "WORLD_SIZE" not in environment:
        return _slurm_placement(environment)
    # The deepspeed launcher calls it LOCAL_SIZE.
    local_size = environment.get("LOCAL_WORLD_SIZE", environment.get("LOCAL_SIZE", "0"))
    return {
        "RANK": environment["RANK"],
        "WORLD_SIZE": environment["WORLD_SIZE"],
        "LOCAL_RANK": environment.get("LOCAL_RANK", "0"),
        "LOCAL_WORLD_SIZE": local_size,
    }


def _slurm_placement(environment: Mapping[str, str]) -> dict[str, str]:
    # A batch script has SLURM_NTASKS too, but only srun's tasks are in a job step.
    world_size = environment.get("SLURM_STEP_NUM_TASKS", "1")
    if world_size == "1" or "SLURM_PROCID" not in environment:
        return {}
    on_one_node = environment.get("SLURM_STEP_NUM_NODES") == "1"
    address = LOOPBACK if on_one_node else _first_host(environment.get("SLURM_STEP_NODELIST", ""))
    # Every task computes the same port, and jobs that share a node are unlikely to collide.
    job_id = int(environment.get("SLURM_JOB_ID", 0))
    step_id = int(environment.get("SLURM_STEP_ID", 0))
    port = 20_000 + (10 * job_id + step_id) % 10_000
    return {
        "RANK": environment["SLURM_PROCID"],
        "WORLD_SIZE": world_size,
        "LOCAL_RANK": environment.get("SLURM_LOCALID", "0"),
        "LOCAL_WORLD_SIZE": world_size if on_one_node else "0",
        "MASTER_ADDR": environment.get("MASTER_ADDR", address),
        "MASTER_PORT": environment.get("MASTER_PORT", str(port)),
    }


def _first_host(node_list: str) -> str:
    """Return the first host of a SLURM node list: ``gpu03`` for ``gpu[03-04,07],cpu1``."""
    return re.sub(r"\[([0-9]+)[^\]]*\]", r"\1", node_list).split(",")[0]


def _select_device(local_rank: int | None) -> torch.device:
    """Choose this rank's GPU, or else the CPU. Without a launcher, ``local_rank`` is None."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    n_gpus = torch.cuda.device_count()
    started_by_srun = "SLURM_LOCALID" in os.environ and "OMNI_FM_MEETING" not in os.environ
    if local_rank is None:
        index = torch.cuda.current_device()
    elif n_gpus == 1 and started_by_srun:
        index = 0  # with --gpus-per-task, each task sees only the GPU that it was given
    else:
        index = local_rank
    if index >= n_gpus:
        raise InputError(
            f"This machine has more ranks than its {n_gpus} GPU(s). Start one rank for each GPU."
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


def join_job() -> Ranks:
    """Join the launcher's job. Without a launcher, this process is the only rank."""
    if launcher_variables(os.environ):
        return _connect()
    return Ranks(0, 1, _select_device(None))


@cache  # a process joins once, however many commands it runs
def _connect() -> Ranks:
    variables = launcher_variables(os.environ)
    rank = int(variables["RANK"])
    world_size = int(variables["WORLD_SIZE"])
    if rank != 0:  # the user should see each message once
        logging.getLogger("omni_fm").setLevel(logging.ERROR)
    device = _select_device(int(variables["LOCAL_RANK"]))
    on_gpu = device.type == "cuda"
    os.environ.update(variables)
    if on_gpu:
        os.environ["LOCAL_RANK"] = str(device.index)  # DeepSpeed takes its GPU from this
    timeout = timedelta(
        seconds=positive_number_from_environment("OMNI_FM_TIMEOUT", _DEFAULT_TIMEOUT_SECONDS)
    )

    if not dist.is_initialized():
        on_loopback = os.environ.get("MASTER_ADDR") in (LOOPBACK, "localhost")
        if on_loopback or variables["LOCAL_WORLD_SIZE"] == variables["WORLD_SIZE"]:
            # All ranks are on this machine, so they need no port that the network can reach.
            interface = "lo" if sys.platform == "linux" else "lo0"
            os.environ.update(GLOO_SOCKET_IFNAME=interface, NCCL_SOCKET_IFNAME=interface)
        dist.init_process_group(
            "nccl" if on_gpu else "gloo",
            store=_open_store(rank, world_size, on_loopback, timeout),
            rank=rank,
            world_size=world_size,
            timeout=timeout,
            device_id=device if on_gpu else None,
        )
        atexit.register(_leave_job)
    cpu_group: Any = dist.new_group(backend="gloo", timeout=timeout) if on_gpu else None
    return Ranks(rank, world_size, device, cpu_group)


def _leave_job() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
    # A gloo thread needs the GIL to release its last tensors. If the interpreter has begun to
    # shut down by then, the process aborts.
    time.sleep(0.2)


def _open_store(
    rank: int, world_size: int, on_loopback: bool, timeout: timedelta
) -> dist.Store | None:
    """Open the store through which the ranks find each other. None leaves that to torch."""
    if rendezvous_file := os.environ.get("OMNI_FM_MEETING"):
        return dist.FileStore(rendezvous_file, world_size)
    if not (os.environ.get("MASTER_ADDR") and os.environ.get("MASTER_PORT", "").isdigit()):
        raise InputError(
            "RANK and WORLD_SIZE are set, but MASTER_ADDR and MASTER_PORT are not. Set all four "
            "or none."
        )
    if not on_loopback or os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        return None
    # Torch's server would listen on every interface, so it is given a socket on loopback.
    port = int(os.environ["MASTER_PORT"])
    is_server = rank == 0
    listener = socket.create_server((LOOPBACK, port)).detach() if is_server else None
    return dist.TCPStore(LOOPBACK, port, world_size, is_server, timeout, master_listen_fd=listener)
