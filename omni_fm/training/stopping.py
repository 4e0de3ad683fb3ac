"""Turns a request to stop into a checkpoint at the end of the step."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


@contextmanager
def listening() -> Iterator[Callable[[], int]]:
    """Yield a function that gives the number of the signal received, or 0.

    A second Ctrl-C does not wait.
    """
    received: list[int] = []

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in SIGNALS if main}
    try:
        yield lambda: received[0] if received else 0
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def stop(number: int) -> NoReturn:
    """End as the signal would have, so that a script or a scheduler sees an unfinished run."""
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
