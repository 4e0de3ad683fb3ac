"""Read sidecars: the small text and JSON files that lie beside recordings and describe them."""

import json
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.tables.text import read_text

MAX_BYTES = 2**24


def read_lines(path: Path) -> list[str]:
    """Read the lines of a small text file, in any usual encoding and with any line ends.

    Parameters
    ----------
    path : Path
        The file, of at most 16 MiB. It may be gzipped.

    Returns
    -------
    list of str
        The lines without their line ends. If the file ends with a newline, the last is empty.

    Raises
    ------
    InputError
        If the file is missing, is too large, is not text, or is clearly in an encoding other
        than Unicode or Windows-1252.
    """
    return read_text(path, MAX_BYTES).split("\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read a small JSON file that holds one object, such as a BIDS sidecar.

    Parameters
    ----------
    path : Path
        The file, of at most 16 MiB.

    Returns
    -------
    dict
        The object. An empty file gives an empty dictionary.

    Raises
    ------
    InputError
        If the file is missing, is too large, is not valid JSON, or does not hold an object.
    """
    try:
        content = json.loads(read_text(path, MAX_BYTES).strip() or "{}")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Correct that line."
        ) from None
    except RecursionError:  # nested too deeply for the parser
        content = None
    if not isinstance(content, dict):
        raise InputError(f'{path} should hold one JSON object, such as {{"key": "value"}}.')
    return content
