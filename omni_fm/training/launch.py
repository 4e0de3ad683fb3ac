"""Runs a job in this process, or as ``--nproc`` processes that this one watches.

The ranks meet through a file and talk over loopback, so a launch on one machine opens no port
to the network.
"""

import json
import logging
import os
import pkgutil
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.processes import RankFailed, cores, end_with_parent
from omni_fm.progress import log_to_stderr
from omni_fm.storage import write_json
from omni_fm.training.ranks import join, started_by_a_launcher


def launch(job: Callable[..., dict[str, Any]], nproc: int, **arguments: Any) -> dict[str, Any]:
    """Call ``job(ranks, **arguments)`` on every rank, and return the first rank's result.

    The arguments and the result must be fit for JSON.
    """
    if nproc < 1 or (nproc > 1 and started_by_a_launcher()):
        raise InputError(f"--nproc is {nproc}. Give 1 or more, and leave it out under torchrun.")
    if nproc == 1:
        with join() as ranks:
            return job(ranks, **arguments)
    with tempfile.TemporaryDirectory(prefix="omni-fm-") as name:
        folder = Path(name)
        order = {
            "job": f"{job.__module__}:{job.__name__}",
            "arguments": arguments,
            "parent": os.getpid(),
            "log_level": logging.getLogger("omni_fm").level,
        }
        write_json(folder / "order.json", order)
        _supervise(folder, nproc)
        return dict(json.loads((folder / "result.json").read_bytes()))


def _supervise(folder: Path, nproc: int) -> None:
    loopback = "lo" if sys.platform == "linux" else "lo0"
    shared = {"OMP_NUM_THREADS": str(max(1, cores() // nproc))} | dict(os.environ)
    shared |= {"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}
    # -P keeps files in the current folder from standing in for modules.
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    children: list[subprocess.Popen[bytes]] = []
    try:
        for rank in range(nproc):
            place = {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": str(nproc)}
            children.append(subprocess.Popen(command, env=shared | place))
        while (codes := [child.poll() for child in children]) != [0] * nproc:
            if any(codes):
                raise _failure(folder, codes)
            time.sleep(0.05)
    finally:
        for child in children:
            child.kill()
            child.wait()


def _failure(folder: Path, codes: list[int | None]) -> Exception:
    """The rank that failed first is the cause; the others fail because they lost it."""
    for rank, code in enumerate(codes):
        if code and code < 0:
            return RankFailed(
                f"Rank {rank} was ended by {signal.Signals(-code).name}, perhaps for lack of "
                "memory. Repeat the command to resume."
            )
    reports = [json.loads(path.read_bytes()) for path in folder.glob("error-*.json")]
    if not reports:
        return RankFailed(f"A rank exited with status {max(filter(None, codes))}.")
    report = min(reports, key=lambda report: report["time"])
    if report["kind"] == "input":
        return InputError(report["message"])
    if report["kind"] == "system":
        return OSError(*report["message"])
    return RankFailed(f"Rank {report['rank']} failed:\n{report['message']}")


def _serve(folder: Path) -> None:
    order = json.loads((folder / "order.json").read_bytes())
    end_with_parent(order["parent"])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    log_to_stderr(order["log_level"])
    rank = os.environ["RANK"]
    try:
        with join(str(folder / "meeting")) as ranks:
            result = pkgutil.resolve_name(order["job"])(ranks, **order["arguments"])
            if ranks.is_first:
                write_json(folder / "result.json", result)
    except Exception as error:
        report: dict[str, Any] = {"kind": "other", "message": traceback.format_exc()}
        if isinstance(error, InputError):
            report = {"kind": "input", "message": str(error)}
        elif isinstance(error, OSError) and error.errno and error.filename:
            report = {
                "kind": "system",
                "message": [error.errno, error.strerror, str(error.filename)],
            }
        write_json(folder / f"error-{rank}.json", report | {"rank": rank, "time": time.time()})
        os._exit(1)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
