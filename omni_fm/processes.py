"""Work that runs side by side: in other processes, or a step ahead in a thread."""

import os
import re
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from omni_fm.extension.errors import InputError

T = TypeVar("T")


class RankFailed(RuntimeError):
    """A rank ended for another reason than wrong input."""


def cores() -> int:
    """Count the cores that this process may use, within any affinity or container limit."""
    from joblib import cpu_count

    return int(cpu_count())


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


def ahead(items: Iterator[T]) -> Iterator[T]:
    """Make the next item in a thread while this one is used. No item may be None."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
