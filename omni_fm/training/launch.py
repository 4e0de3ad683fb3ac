"""Run a job in this process, or in ``--nproc`` child processes that this one supervises.

A *job* is a function such as pretraining, and a *rank* is one of the processes that run it. Each
child runs this module as a program. It shares a temporary folder with the supervisor:

- ``order.json`` names the job and gives its arguments.
- ``rendezvous`` is where the ranks find each other. They then talk over loopback, so they open no
  port to the network.
- ``result.json`` is the first rank's result.
- ``error-RANK.json`` is the report of a rank that failed. Its ``kind`` is ``input`` (an
  ``InputError``), ``system`` (an ``OSError``), ``lost`` (no contact with another rank) or
  ``other``.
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
from omni_fm.memory import collect_rarely
from omni_fm.processes import count_cores, end_with_parent
from omni_fm.progress import log_to_stderr
from omni_fm.storage import write_json
from omni_fm.training import stopping
from omni_fm.training.rendezvous import join_job, launcher_variables

Job = Callable[..., dict[str, Any]]

# Torch reports a dead peer as a plain RuntimeError, so only the text identifies it.
_LOST_CONTACT = re.compile(r"gloo|nccl|connection (reset|closed)|timed out|timeout", re.I)
_SECONDS_TO_REPORT = 2  # how long the other ranks get to write a report, after one has failed


def launch(
    job: Job, nproc: int, arguments: dict[str, Any], separate_process: bool = False
) -> dict[str, Any]:
    """Call ``job(ranks, **arguments)`` on every rank.

    Parameters
    ----------
    job : callable
        A module-level function that returns a JSON-serialisable dict.
    nproc : int
        The number of ranks to start. It must be 1 if a launcher such as torchrun started them.
    arguments : dict
        The job's keyword arguments, which must be JSON-serialisable.
    separate_process : bool
        Use a child process even for one rank, so that the job cannot crash the caller's process
        or leave a process group in it.

    Returns
    -------
    dict
        The first rank's result, or under a launcher the result of this rank.
    """
    has_launcher = bool(launcher_variables(os.environ))
    if nproc < 1 or (nproc > 1 and has_launcher):
        raise InputError(
            f"--nproc is {nproc}. Give 1 or more, and leave it out when torchrun, deepspeed or "
            "srun starts the ranks."
        )
    if has_launcher or (nproc == 1 and not separate_process):
        return _run_in_this_process(job, arguments)
    with tempfile.TemporaryDirectory(prefix="omni-fm-") as folder_name:
        folder = Path(folder_name)
        order = {
            "job": f"{job.__module__}:{job.__name__}",
            "arguments": arguments,
            "parent": os.getpid(),
            "log_level": logging.getLogger("omni_fm").level,
        }
        write_json(folder / "order.json", order)
        _supervise(folder, nproc)
        return dict(json.loads((folder / "result.json").read_bytes()))


def _run_in_this_process(job: Job, arguments: dict[str, Any]) -> dict[str, Any]:
    try:
        ranks = join_job()
        result = job(ranks, **arguments)
        ranks.barrier()
    except RuntimeError as error:
        if not (launcher_variables(os.environ) and _LOST_CONTACT.search(str(error))):
            raise
        # Torch's message opens with "[file:line]", and only its first sentence is the cause.
        message = re.sub(r"^\[.*?\] *", "", str(error))
        cause = message.split(". ")[0].splitlines()[0]
        raise ProcessFailed(
            f"Rank {os.environ.get('RANK')} lost contact with another rank, which has died or "
            f"hangs ({cause}). Repeat the command to resume from the last checkpoint."
        ) from None
    return result


def _supervise(folder: Path, nproc: int) -> None:
    """Start the ranks, and wait until all have finished or one has failed."""
    children: list[subprocess.Popen[bytes]] = []
    with stopping.catch_signals() as received_signal:
        try:
            for rank in range(nproc):
                children.append(_start_rank(folder, rank, nproc))
            signal_forwarded = False
            exit_codes = _exit_codes(children)
            while None in exit_codes and not any(exit_codes):
                if received_signal() and not signal_forwarded:
                    _forward_signal(received_signal(), children)
                    signal_forwarded = True
                time.sleep(0.05)
                exit_codes = _exit_codes(children)
            if any(exit_codes):
                _wait_for_reports(children)
                _raise_failure(folder, _exit_codes(children), received_signal())
        finally:
            for child in children:
                child.kill()
                child.wait()


def _start_rank(folder: Path, rank: int, nproc: int) -> subprocess.Popen[bytes]:
    environment = dict(os.environ)
    environment.setdefault("OMP_NUM_THREADS", str(max(1, count_cores() // nproc)))
    environment |= {
        "WORLD_SIZE": str(nproc),
        "LOCAL_WORLD_SIZE": str(nproc),
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "OMNI_FM_MEETING": str(folder / "rendezvous"),
    }
    # -P keeps files in the current folder from being imported in place of installed modules.
    command = [sys.executable, "-P", "-m", __name__, str(folder)]
    # In a new process group, the rank gets Ctrl-C only from the supervisor, not from the terminal.
    return subprocess.Popen(command, env=environment, process_group=0)


def _exit_codes(children: list[subprocess.Popen[bytes]]) -> list[int | None]:
    """Return each child's code: None while it runs, and -N if signal N killed it."""
    return [child.poll() for child in children]


def _forward_signal(signal_number: int, children: list[subprocess.Popen[bytes]]) -> None:
    if signal_number == signal.SIGINT:
        # A rank that is still importing would answer Ctrl-C with a traceback.
        signal_number = signal.SIGTERM
    for child in children:
        child.send_signal(signal_number)


def _wait_for_reports(children: list[subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + _SECONDS_TO_REPORT
    while time.monotonic() < deadline and None in _exit_codes(children):
        time.sleep(0.02)


def _raise_failure(folder: Path, exit_codes: list[int | None], received_signal: int) -> None:
    """Raise the error of the rank that failed first. The others only lost contact with it."""
    reports = [json.loads(path.read_bytes()) for path in folder.glob("error-*.json")]
    # Reports of lost contact come last, because they do not give the cause.
    reports.sort(key=lambda report: (report["kind"] == "lost", report["time"]))
    first_report: dict[str, Any] = reports[0] if reports else {"kind": "lost"}
    if first_report["kind"] == "input":
        raise InputError(first_report["message"])
    if first_report["kind"] == "system":
        raise OSError(*first_report["message"])
    if first_report["kind"] == "other":
        raise ProcessFailed(f"Rank {first_report['rank']} failed:\n{first_report['message']}")

    # No rank reported a cause, so the job was asked to stop, or a rank died without a report.
    if received_signal:
        stopping.exit_for_signal(received_signal)
    for code in exit_codes:
        if code and code - stopping.SIGNAL_EXIT_BASE in stopping.SIGNALS:
            stopping.exit_for_signal(code - stopping.SIGNAL_EXIT_BASE)
    reporting_ranks = {report["rank"] for report in reports}
    for rank, code in enumerate(exit_codes):
        if code and rank not in reporting_ranks:
            raise ProcessFailed(
                f"Rank {rank} {_describe_exit(code)}. Repeat the command to resume from the last "
                "checkpoint."
            )
    raise ProcessFailed(first_report["message"])


def _describe_exit(code: int) -> str:
    if code < 0:
        return f"was ended by {signal.Signals(-code).name}"
    return f"exited with status {code}"


def _run_as_child(folder: Path) -> int:
    """Run the job of ``order.json`` as one rank, and return the exit status."""
    order = json.loads((folder / "order.json").read_bytes())
    end_with_parent(order["parent"])
    log_to_stderr(order["log_level"])
    rank = int(os.environ["RANK"])
    try:
        result = _run_in_this_process(pkgutil.resolve_name(order["job"]), order["arguments"])
        if rank == 0:
            write_json(folder / "result.json", result)
        return 0
    except SystemExit as exit_request:
        return exit_request.code if isinstance(exit_request.code, int) else 1
    except KeyboardInterrupt:
        return stopping.SIGNAL_EXIT_BASE + signal.SIGINT
    except Exception as error:
        report = _error_report(error) | {"rank": rank, "time": time.time()}
        write_json(folder / f"error-{rank}.json", report)
        return 1


def _error_report(error: Exception) -> dict[str, Any]:
    if isinstance(error, InputError):
        return {"kind": "input", "message": str(error)}
    if isinstance(error, ProcessFailed):
        return {"kind": "lost", "message": str(error)}
    if isinstance(error, OSError) and error.errno:
        arguments: list[object] = [error.errno, error.strerror]
        if error.filename:
            arguments.append(str(error.filename))
        return {"kind": "system", "message": arguments}
    return {"kind": "other", "message": "".join(traceback.format_exception(error))}


if __name__ == "__main__":
    # Some terminals suspend a background process that writes, as the progress bar does.
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    collect_rarely()
    status = _run_as_child(Path(sys.argv[1]))
    sys.stdout.flush()
    # A normal exit destroys the process group, which can wait for ranks that are already gone.
    os._exit(status)
