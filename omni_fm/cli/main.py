"""Run a command, and turn its errors into one message and an exit status.

A typical command is ``omni-fm pretrain RECIPE --shards A B --out RUN train.steps=10``. The *recipe*
is a YAML file with the run's settings, or the name of one. A and B are *shard sets*: folders of
windows that ``omni-fm shard`` wrote, each with a ``manifest.json``. An *override* is a
``key=value`` that changes one setting of the recipe.
"""

import atexit
import gc
import io
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from omni_fm.cli import commands, plugins  # noqa: F401 (importing the commands adds them to app)
from omni_fm.cli.app import app
from omni_fm.extension.errors import InputError, ProcessFailed
from omni_fm.memory import collect_rarely
from omni_fm.progress import log_to_stderr, printable

app.add_typer(plugins.app, name="plugins")

_STATUS_PROCESS_FAILED = 1
_STATUS_WRONG_INPUT = 2
_MAX_FILE_NAME_LENGTH = 255  # looking up a longer name raises OSError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, by default the one in ``sys.argv``. This always ends in ``SystemExit``."""
    log_to_stderr(logging.INFO)
    if arguments is None:
        arguments = sys.argv[1:]
        # The process exists only for this command, so its garbage collector may be tuned.
        collect_rarely()
        atexit.register(gc.freeze)  # skips the last, slow collection at exit
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every locale has µ
    # The deepspeed launcher adds --local_rank. It also sets LOCAL_RANK, which omni-fm reads.
    arguments = [word for word in arguments if not re.match(r"--local[_-]rank=", word)]
    try:
        app(_repeat_shards_flag(arguments), prog_name="omni-fm")
    except InputError as error:
        _exit_with_error(str(error), _STATUS_WRONG_INPUT)
    except OSError as error:
        file_prefix = f"{error.filename}: " if error.filename else ""
        message = f"{file_prefix}{error.strerror or error}. Correct that, and repeat the command."
        _exit_with_error(message, _STATUS_WRONG_INPUT)
    except ProcessFailed as error:
        _exit_with_error(str(error), _STATUS_PROCESS_FAILED)


def _repeat_shards_flag(arguments: Sequence[str]) -> list[str]:
    """Turn ``--shards A B`` into ``--shards A --shards B``, which the parser needs."""
    # In `pretrain --shards A B`, B could be a second shard set or the recipe. If the recipe
    # (or the model) directly follows the command's name, as in `pretrain RECIPE --shards A B`, then
    # B is a shard set unless it is a flag or an override. With any other order of the arguments, B
    # counts as a shard set only if it is a local folder with a manifest.
    recipe_comes_first = len(arguments) > 1 and not arguments[1].startswith("-")
    expanded: list[str] = []
    for word in arguments:
        if _ends_with_shards_value(expanded):
            is_flag_or_override = re.match(r"-|[\w.]+=", word)
            if _has_manifest(word) or (recipe_comes_first and not is_flag_or_override):
                expanded.append("--shards")
        expanded.append(word)
    return expanded


def _ends_with_shards_value(words: Sequence[str]) -> bool:
    """Tell whether the words end with ``--shards A`` or with ``--shards=A``."""
    if len(words) >= 2 and words[-2] == "--shards":
        return True
    return len(words) >= 1 and words[-1].startswith("--shards=")


def _has_manifest(word: str) -> bool:
    return len(word) < _MAX_FILE_NAME_LENGTH and (Path(word) / "manifest.json").exists()


def _exit_with_error(message: str, status: int) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
