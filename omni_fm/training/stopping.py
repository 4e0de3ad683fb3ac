"""Catch Ctrl-C and a scheduler's signals, so that training can save a checkpoint and then exit."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

# Windows has no SIGUSR1.
SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]
SIGNAL_EXIT_BASE = 128  # by convention, a process that signal N stopped exits with 128 + N


@contextmanager
def catch_signals() -> Iterator[Callable[[], int]]:
    """Record ``SIGNALS`` instead of exiting. A second Ctrl-C still interrupts at once.

    Yields
    ------
    callable
        Returns the number of the first signal that was received, or 0 if there was none.
    """
    received: list[int] = []

    def record_signal(signal_number: int, _frame: object) -> None:
        if signal_number == signal.SIGINT and signal_number in received:
            raise KeyboardInterrupt
        received.append(signal_number)

    previous_handlers = {}
    # Python lets only the main thread set handlers.
    if threading.current_thread() is threading.main_thread():
        for signal_number in SIGNALS:
            previous_handlers[signal_number] = signal.signal(signal_number, record_signal)
    try:
        yield lambda: received[0] if received else 0
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, signal.SIG_DFL if handler is None else handler)


def exit_for_signal(signal_number: int) -> NoReturn:
    """Exit as the signal would have, so that a script or a scheduler sees an unfinished run."""
    if signal_number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(SIGNAL_EXIT_BASE + signal_number)
