"""Progress and messages on standard error: a bar on a terminal, plain lines anywhere else."""

import logging
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

SECONDS_BETWEEN_LINES = 10.0


class Update(Protocol):
    def __call__(self, done: float, note: str = "") -> None: ...


@contextmanager
def progress(what: str, total: int, unit: str, start: int = 0) -> Iterator[Update]:
    """Yield a function that takes how much is done.

    Setting the logger ``omni_fm`` to WARNING or above hides progress.
    """
    if logging.getLogger("omni_fm").level > logging.INFO or total <= start:
        yield lambda done, note="": None
    elif sys.stderr.isatty():
        with _bar(what, total, unit, start) as update:
            yield update
    else:
        yield _lines(what, total, unit, start)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide progress and warnings."""
    logger = logging.getLogger("omni_fm")
    before = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(before)


def _lines(what: str, total: int, unit: str, start: int) -> Update:
    began = last = time.monotonic()

    def update(done: float, note: str = "") -> None:
        nonlocal last
        now = time.monotonic()
        if done <= start or (done < total and now - last < SECONDS_BETWEEN_LINES):
            return
        last = now
        left = (now - began) * (total - done) / (done - start)
        timing = f"{_clock(left)} left" if done < total else f"took {_clock(now - began)}"
        parts = [f"{what}: {int(done):,}/{total:,} {unit}", note, timing]
        print(", ".join(filter(None, parts)), file=sys.stderr, flush=True)

    return update


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextmanager
def _bar(what: str, total: int, unit: str, start: int) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn(f"{{task.completed:,.0f}}/{total:,} {unit}"),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(what, total=total, completed=start, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        # Looked up each time, because a progress bar takes sys.stderr over while it is shown.
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def log_to_stderr(level: int) -> None:
    """Show omni-fm's messages as plain lines. Only a process that omni-fm owns calls this."""
    logger = logging.getLogger("omni_fm")
    logger.setLevel(level)
    if not any(isinstance(handler, _Lines) for handler in logger.handlers):
        logger.addHandler(_Lines())


def printable(text: str) -> str:
    """Keep a name from a file from steering the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
