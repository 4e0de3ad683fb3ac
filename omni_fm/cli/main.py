"""Runs a command, and turns its errors into one message and an exit status."""

import atexit
import gc
import io
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from omni_fm.cli import plugins
from omni_fm.cli.commands import app
from omni_fm.extension.errors import InputError, ProcessFailed
from omni_fm.memory import collect_rarely
from omni_fm.progress import log_to_stderr, printable

app.add_typer(plugins.app, name="plugins")


def _spread_shards(arguments: Sequence[str]) -> list[str]:
    """Turn ``--shards A B`` into ``--shards A --shards B``, which the parser needs."""
    spread: list[str] = []
    # If the recipe is still to come, only a folder can be told from it.
    recipe_given = len(arguments) > 1 and not arguments[1].startswith("-")
    for argument in arguments:
        follows = spread[-2:-1] == ["--shards"] or "".join(spread[-1:]).startswith("--shards=")
        plain = not re.match(r"-|[\w.]+=", argument)
        is_set = (
            (Path(argument) / "manifest.json").exists()
            if follows and len(argument) < 255
            else False
        )
        if follows and (is_set or (plain and recipe_given)):
            spread.append("--shards")
        spread.append(argument)
    return spread


def main(arguments: Sequence[str] | None = None) -> None:
    log_to_stderr(logging.INFO)
    if arguments is None:
        collect_rarely()
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every locale has µ
    given = sys.argv[1:] if arguments is None else arguments
    # The deepspeed launcher adds this, and sets LOCAL_RANK too.
    given = [argument for argument in given if not re.match(r"--local[_-]rank=", argument)]
    try:
        app(_spread_shards(given), prog_name="omni-fm")
    except InputError as error:
        _fail(str(error), 2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}. Correct that, and repeat the command.", 2)
    except ProcessFailed as error:
        _fail(str(error), 1)


def _fail(message: str, status: int) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
