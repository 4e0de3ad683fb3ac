"""Runs a job in this process, or as ``--nproc`` processes that this one watches.

The ranks of ``--nproc`` meet through a file and talk over loopback, so they open no port to the
network.
"""

import json
import logging
import os
import pkgutil
import re
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, ProcessFailed
from omni_fm.processes import cores, end_with_parent
from omni_fm.progress import log_to_stderr
from omni_fm.storage import write_json
from omni_fm.training import stopping
from omni_fm.training.rendezvous import join, placement

Job = Callable[..., dict[str, Any]]

_LOST_CONTACT = re.compile(r"gloo|nccl|connection (reset|closed)|timed out|timeout", re.I)


def launch(job: Job, nproc: int, arguments: dict[str, Any], apart: bool = False) -> dict[str, Any]:
    """Call ``job(ranks, **arguments)`` on every rank, and return the first rank's result.

    The arguments and the result must be fit for JSON. A job that runs ``apart`` gets a process
    of its own even alone, so that it leaves no process group, and no crash, in the caller's.
    """
    launched = bool(placement(os.environ))
    if nproc < 1 or (nproc > 1 and launched):
        raise InputError(
            f"--nproc is {nproc}. Give 1 or more, and leave it out when torchrun, deepspeed or "
            "srun starts the ranks."
        )
    if launched or (nproc == 1 and not apart):
        return _run(job, arguments)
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


def _run(job: Job, arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        ranks = join()
        result = job(ranks, **arguments)
        ranks.barrier()
    except RuntimeError as error:
        if not (placement(os.environ) and _LOST_CONTACT.search(str(error))):
            raise
        cause = re.sub(r"^\[.*?\] *", "", str(error)).split(". ")[0].splitlines()[0]
        raise ProcessFailed(
            f"Rank {os.environ.get('RANK')} lost contact with another rank, which has died or "
            f"hangs ({cause}). Repeat the command to resume from the last checkpoint."
        ) from None
    return result


def _supervise(folder: Path, nproc: int) -> None:
    shared = {"OMP_NUM_THREADS": str(max(1, cores() // nproc))} | dict(os.environ)
    shared |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(nproc))
    shared["OMNI_FM_MEETING"] = str(folder / "meeting")
    # -P keeps files in the current folder from standing in for modules.
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    children: list[subprocess.Popen[bytes]] = []
    with stopping.listening() as asked_to_stop:
        try:
            for rank in range(nproc):
                place = dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank))
                # In a group of their own they miss the terminal's Ctrl-C, and get it from here.
                children.append(subprocess.Popen(command, env=shared | place, process_group=0))
            passed_on = False
            while not any(codes := [child.poll() for child in children]) and None in codes:
                if asked_to_stop() and not passed_on:
                    for child in children:
                        child.send_signal(_as_passed_on(asked_to_stop()))
                    passed_on = True
                time.sleep(0.05)
            if any(codes):
                _wait_for_last_words(children)
                _raise_failure(folder, [child.poll() for child in children], asked_to_stop())
        finally:
            for child in children:
                child.kill()
                child.wait()


def _as_passed_on(number: int) -> int:
    """A rank that is still importing would answer Ctrl-C with a traceback."""
    return signal.SIGTERM if number == signal.SIGINT else number


def _wait_for_last_words(children: list[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + 2
    while time.monotonic() < deadline and any(child.poll() is None for child in children):
        time.sleep(0.02)


def _raise_failure(folder: Path, codes: list[int | None], asked_to_stop: int) -> None:
    """The rank that failed first is the cause; the others fail because they lost it."""
    reports = [json.loads(path.read_bytes()) for path in folder.glob("error-*.json")]
    first = min(reports, key=lambda r: (r["kind"] == "lost", r["time"]), default={"kind": "lost"})
    if first["kind"] == "input":
        raise InputError(first["message"])
    if first["kind"] == "system":
        raise OSError(*first["message"])
    if first["kind"] == "other":
        raise ProcessFailed(f"Rank {first['rank']} failed:\n{first['message']}")
    stopped = [code - 128 for code in codes if code and code - 128 in stopping.SIGNALS]
    if asked_to_stop or stopped:
        stopping.stop(asked_to_stop or stopped[0])
    reported = {report["rank"] for report in reports}
    for rank, code in enumerate(codes):
        if code and rank not in reported:
            how = (
                f"was ended by {signal.Signals(-code).name}"
                if code < 0
                else f"left with status {code}"
            )
            raise ProcessFailed(
                f"Rank {rank} {how}. Repeat the command to resume from the last checkpoint."
            )
    raise ProcessFailed(first["message"])


def _serve(folder: Path) -> int:
    order = json.loads((folder / "order.json").read_bytes())
    end_with_parent(order["parent"])
    log_to_stderr(order["log_level"])
    rank = int(os.environ["RANK"])
    try:
        result = _run(pkgutil.resolve_name(order["job"]), order["arguments"])
        if rank == 0:
            write_json(folder / "result.json", result)
        return 0
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except Exception as error:
        report: dict[str, Any] = {"kind": "other", "message": traceback.format_exc()}
        if isinstance(error, InputError | ProcessFailed):
            report = {
                "kind": "input" if isinstance(error, InputError) else "lost",
                "message": str(error),
            }
        elif isinstance(error, OSError) and error.errno:
            place = [str(error.filename)] if error.filename else []
            report = {"kind": "system", "message": [error.errno, error.strerror, *place]}
        write_json(folder / f"error-{rank}.json", report | {"rank": rank, "time": time.time()})
        return 1


if __name__ == "__main__":
    # Where a terminal stops background writers, the progress bar would stop the rank.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    status = _serve(Path(sys.argv[1]))
    sys.stdout.flush()
    # Taking the process group down can wait for ranks that are gone.
    os._exit(status)
