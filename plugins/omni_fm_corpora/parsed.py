"""Parses a file that many recordings share once per process, and again when it changes."""

import hashlib
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from omni_fm.extension import InputError
from omni_fm.signals import Row, read_table
from omni_fm_corpora.corpus import absolute

T = TypeVar("T")

_MOST_FILES = 64
# File times are coarse. Until a file is this old, a second write may leave them as they were.
_SETTLED_SECONDS = 3.0


@dataclass
class _Entry:
    stamp: tuple[int, ...]
    digest: bytes | None  # None once the stamp can be trusted
    value: Any
    failure: str | None


_entries: OrderedDict[tuple[object, ...], _Entry] = OrderedDict()


def parsed(parse: Callable[..., T], path: Path, *arguments: object) -> T:
    """Return ``parse(path, *arguments)``. Callers share the result, and must not change it."""
    if not path.is_file():
        return parse(path, *arguments)
    key, status = (parse, absolute(path), *arguments), path.stat()
    stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    young = time.time() - max(status.st_mtime, status.st_ctime) < _SETTLED_SECONDS
    entry = _entries.pop(key, None)
    digest = _digest(path) if young or (entry and entry.digest) else None
    if entry is None or entry.stamp != stamp or entry.digest not in (None, digest):
        try:
            entry = _Entry(stamp, None, parse(path, *arguments), None)
        except InputError as error:
            entry = _Entry(stamp, None, None, str(error))
    entry.digest = digest if young else None
    _entries[key] = entry
    if len(_entries) > _MOST_FILES:
        _entries.popitem(last=False)
    if entry.failure is not None:
        raise InputError(entry.failure)
    return entry.value


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def rows_by(
    path: Path, column: str, *required: str, key: Callable[[str], str] = str.lower
) -> dict[str, list[Row]]:
    """Group a shared table's rows by the ``key`` of their cell in one column."""
    return parsed(_grouped, path, column, required, key)


def _grouped(
    path: Path, column: str, required: tuple[str, ...], key: Callable[[str], str]
) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in read_table(path, [column, *required]):
        groups.setdefault(key(row.cell(column)), []).append(row)
    return groups


def the_row(rows: list[Row] | None, name: str) -> Row | None:
    """Return the row that describes something. It may be repeated, but not contradicted."""
    if not rows:
        return None
    for other in rows[1:]:
        if other.facts() != rows[0].facts():
            raise InputError(f"{other.where}: there are different rows for {name}. Keep one.")
    return rows[0]
