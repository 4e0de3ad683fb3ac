"""Work that runs side by side: in other processes, or a step ahead in a thread."""

import multiprocessing
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from omni_fm.extension.errors import InputError, ProcessFailed
from omni_fm.memory import collect_rarely

T = TypeVar("T")

# Below this, starting workers takes longer than the work.
_BYTES_WORTH_WORKERS = 2**25

_WORKER = threading.Event()


def cores() -> int:
    """Count the cores that this process may use, within any affinity or container limit."""
    from joblib import cpu_count

    return int(cpu_count())


def workers_for(size: int) -> int:
    """Choose the number of workers for recordings of so many bytes."""
    return cores() if size > _BYTES_WORTH_WORKERS else 1


def require_workers(workers: int | None) -> None:
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}, but it should be 1 or more.")


def positive_setting(variable: str, default: float) -> float:
    text = os.environ.get(variable) or str(default)
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", text) or not float(text):
        raise InputError(f"The variable {variable} is '{text}'. Set it to a number above 0.")
    return float(text)


def end_with_parent(parent: int) -> None:
    """Exit once the parent is gone, so that a killed job leaves nothing writing to its folder."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def in_workers(
    work: Callable[..., T], jobs: Sequence[Sequence[object]], workers: int
) -> Iterator[Iterator[T]]:
    """Start ``work(*job)`` for each job in other processes, and yield the results as they come."""
    options: dict[str, Any] = {"initializer": _become_worker, "initargs": (os.getpid(),)}
    # A fork starts at once, where a new interpreter takes most of a second. It is safe only on
    # Linux, and before threads or torch are there. loky needs no guard in the caller's script.
    if sys.platform == "linux" and threading.active_count() == 1 and "torch" not in sys.modules:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), **options)
    else:
        from joblib.externals import loky

        pool = loky.ProcessPoolExecutor(workers, **options)
    waiting = [pool.submit(work, *job) for job in jobs]
    try:
        yield (done.result() for done in as_completed(waiting))
    except BrokenExecutor:
        raise ProcessFailed(
            "A worker process was killed, perhaps for lack of memory. Repeat the command to "
            "resume, with fewer --workers."
        ) from None
    finally:
        for future in waiting:
            future.cancel()
        pool.shutdown()


def _become_worker(parent: int) -> None:
    _WORKER.set()
    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it without a traceback
    end_with_parent(parent)


def ahead(items: Iterator[T]) -> Iterator[T]:
    """Make the next item in a thread while this one is used. No item may be None."""
    if _WORKER.is_set():  # no core is free for it
        yield from items
        return
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
