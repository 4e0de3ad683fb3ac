"""Run work in parallel: in worker processes, or one item ahead in a background thread."""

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

# For inputs smaller than this (32 MiB), starting workers takes longer than the work.
_MIN_BYTES_FOR_WORKERS = 2**25
_SECONDS_BETWEEN_PARENT_CHECKS = 0.1

_IN_WORKER = threading.Event()  # set in a worker process


def count_cores() -> int:
    """Count the cores that this process may use, within any affinity or container limit."""
    from joblib import cpu_count

    return int(cpu_count())


def workers_for(size: int) -> int:
    """Choose the number of workers for recordings whose total size is ``size`` bytes."""
    return count_cores() if size > _MIN_BYTES_FOR_WORKERS else 1


def require_workers(workers: int | None) -> None:
    """Refuse a number of workers below 1. None, which means the default, is accepted."""
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}, but it should be 1 or more.")


def positive_number_from_environment(variable: str, default: float) -> float:
    """Read a number above 0 from an environment variable, or return the default."""
    text = os.environ.get(variable) or str(default)
    if not re.fullmatch(r"[0-9]*\.?[0-9]+", text) or float(text) == 0:
        raise InputError(f"The variable {variable} is '{text}'. Set it to a number above 0.")
    return float(text)


def end_with_parent(parent: int) -> None:
    """Make this process exit when its parent, whose process ID is ``parent``, has ended.

    Otherwise a job that is killed would leave processes that keep writing to its folder.
    """

    def exit_when_orphaned() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_PARENT_CHECKS)
        os._exit(1)

    threading.Thread(target=exit_when_orphaned, daemon=True).start()


@contextmanager
def run_in_workers(
    work: Callable[..., T], jobs: Sequence[Sequence[object]], workers: int
) -> Iterator[Iterator[T]]:
    """Run ``work(*job)`` for each job in worker processes.

    The context manager gives an iterator over the results, in the order in which the jobs finish.
    Leaving it cancels the jobs that have not started.
    """
    options: dict[str, Any] = {"initializer": _become_worker, "initargs": (os.getpid(),)}
    # A fork starts at once, while a new interpreter takes most of a second. But forking is safe
    # only on Linux, with no other thread, and before torch is imported. Otherwise loky starts new
    # interpreters: unlike multiprocessing, it needs no `if __name__ == "__main__"` in a script.
    if sys.platform == "linux" and threading.active_count() == 1 and "torch" not in sys.modules:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), **options)
    else:
        from joblib.externals import loky

        pool = loky.ProcessPoolExecutor(workers, **options)
    futures = [pool.submit(work, *job) for job in jobs]
    try:
        yield (future.result() for future in as_completed(futures))
    except BrokenExecutor:
        raise ProcessFailed(
            "A worker process was killed, perhaps for lack of memory. Repeat the command to "
            "resume, with fewer --workers."
        ) from None
    finally:
        for future in futures:
            future.cancel()
        pool.shutdown()


def _become_worker(parent: int) -> None:
    _IN_WORKER.set()
    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends the worker without a traceback
    end_with_parent(parent)


def prefetch(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, and compute each next one in a background thread. No item may be None."""
    if _IN_WORKER.is_set():  # the workers occupy every core, so a thread would gain nothing
        yield from items
        return
    with ThreadPoolExecutor(1) as thread:
        next_item = thread.submit(next, items, None)
        while (item := next_item.result()) is not None:
            next_item = thread.submit(next, items, None)
            yield item
