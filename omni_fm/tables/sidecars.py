"""Reads the small text files that describe recordings."""

import json
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.tables.text import read_text

MAX_BYTES = 2**24


def read_lines(path: Path) -> list[str]:
    """Return a text file's lines, whatever its encoding and line ends."""
    return read_text(path, MAX_BYTES).split("\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file. An empty file holds an empty object."""
    try:
        content = json.loads(read_text(path, MAX_BYTES).strip() or "{}")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct that line."
        ) from None
    except RecursionError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f'{path} should hold one JSON object, such as {{"key": "value"}}.')
    return content
