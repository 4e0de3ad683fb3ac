"""Show progress and log messages on standard error.

A terminal gets a progress bar. Anything else, such as a cluster's log file, gets plain lines.
"""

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
    """A function that reports how much is done in total, with a note such as the latest loss."""

    def __call__(self, done: float, note: str = "") -> None: ...


@contextmanager
def progress(what: str, total: int, unit: str, start: int = 0) -> Iterator[Update]:
    """Show the progress of a job. The context manager gives the function that updates it.

    ``what`` names the job, which counts from ``start`` to ``total`` of ``unit``, such as "steps".
    Setting the logger ``omni_fm`` to WARNING or above hides progress.
    """
    if logging.getLogger("omni_fm").level > logging.INFO or total <= start:
        yield lambda done, note="": None
    elif sys.stderr.isatty():
        with _progress_bar(what, total, unit, start) as update:
            yield update
    else:
        yield _progress_lines(what, total, unit, start)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide progress and warnings within a ``with`` block."""
    logger = logging.getLogger("omni_fm")
    previous_level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(previous_level)


def _progress_lines(what: str, total: int, unit: str, start: int) -> Update:
    start_time = time.monotonic()
    last_line_time = start_time

    def update(done: float, note: str = "") -> None:
        nonlocal last_line_time
        now = time.monotonic()
        if done <= start or (done < total and now - last_line_time < SECONDS_BETWEEN_LINES):
            return
        last_line_time = now
        elapsed = now - start_time
        if done < total:
            remaining = elapsed * (total - done) / (done - start)
            timing = f"{_format_duration(remaining)} left"
        else:
            timing = f"took {_format_duration(elapsed)}"
        parts = [f"{what}: {int(done):,}/{total:,} {unit}", note, timing]
        print(", ".join(part for part in parts if part), file=sys.stderr, flush=True)

    return update


def _format_duration(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))


@contextmanager
def _progress_bar(what: str, total: int, unit: str, start: int) -> Iterator[Update]:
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


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        # sys.stderr is looked up each time, because a progress bar replaces it while it is shown.
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def log_to_stderr(level: int) -> None:
    """Show omni-fm's log messages as plain lines.

    Only the command line and the processes that omni-fm starts call this. A user's program keeps
    its logging configuration.
    """
    logger = logging.getLogger("omni_fm")
    logger.setLevel(level)
    if not any(isinstance(handler, _StderrHandler) for handler in logger.handlers):
        logger.addHandler(_StderrHandler())


def printable(text: str) -> str:
    """Replace control characters, other than the newline, and undecodable bytes with "?".

    Text from a file, such as a channel's name, could otherwise send commands to the terminal.
    """
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
