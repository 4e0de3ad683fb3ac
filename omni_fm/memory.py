"""When this process looks for garbage, and when it gives memory back."""

import gc
import sys


def collect_rarely() -> None:
    """Imports make many lasting objects. Searching them takes a tenth of a short command."""
    gc.set_threshold(100_000)


def return_free_memory() -> None:
    """glibc keeps what threads have freed, and over a long job that share creeps up."""
    import ctypes

    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
