"""Tune Python's garbage collector, and return unused memory to the operating system."""

import gc
import sys


def collect_rarely() -> None:
    """Run the garbage collector less often.

    Imports create many objects that are never freed. With Python's default threshold, searching
    them for garbage takes a tenth of the time of a short command.
    """
    gc.set_threshold(100_000)  # the number of new objects that starts a collection


def return_free_memory() -> None:
    """Return freed memory to the operating system, on Linux with glibc.

    glibc keeps the memory that threads have freed, so a long job would otherwise slowly grow.
    """
    import ctypes

    if sys.platform == "linux":
        malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if malloc_trim:
            malloc_trim(0)
