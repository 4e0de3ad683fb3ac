"""Cache the parsed contents of files that many recordings share, such as ``participants.tsv``.

Each process parses such a file once, and again when the file changes.

A ``Row`` is one row of a CSV or TSV table. ``row.cell(column)`` is the text of one cell,
``row.facts()`` is a dictionary of the row's values, and ``row.where`` locates the row for a
message.
"""

import hashlib
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from omni_fm.extension import InputError
from omni_fm.signals import Row, read_table
from omni_fm_corpora.corpus import absolute_path

T = TypeVar("T")

_MAX_CACHED_FILES = 64
# File times are coarse, so a write soon after another may leave them unchanged. Until a file is
# this old, its checksum is compared too.
_RECENT_SECONDS = 3.0


@dataclass
class _CacheEntry:
    stat_signature: tuple[int, ...]  # inode, size and file times
    checksum: bytes | None  # None once the file is old enough for its times to be trusted
    value: Any
    error_message: str | None  # set if parsing raised an InputError


# Ordered from the least to the most recently used.
_cache: OrderedDict[tuple[object, ...], _CacheEntry] = OrderedDict()


def parse_cached(parse: Callable[..., T], path: Path, *arguments: object) -> T:
    """Return ``parse(path, *arguments)``, from the cache if the file has not changed.

    All callers get the same object, and must not modify it. An ``InputError`` is cached too.

    ``parse`` and ``arguments`` are part of the cache key, so they must be hashable. Pass functions
    that are defined once: a lambda that is created for each call never finds its earlier result.
    """
    if not path.is_file():
        return parse(path, *arguments)
    cache_key = (parse, absolute_path(path), *arguments)
    stat = path.stat()
    signature = (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    is_recent = time.time() - max(stat.st_mtime, stat.st_ctime) < _RECENT_SECONDS

    entry = _cache.pop(cache_key, None)
    was_recent = entry is not None and entry.checksum is not None
    checksum = _checksum(path) if is_recent or was_recent else None
    stat_changed = entry is not None and entry.stat_signature != signature
    checksum_changed = entry is not None and was_recent and entry.checksum != checksum
    if entry is None or stat_changed or checksum_changed:
        entry = _CacheEntry(signature, checksum=None, value=None, error_message=None)
        try:
            entry.value = parse(path, *arguments)
        except InputError as error:
            entry.error_message = str(error)
    entry.checksum = checksum if is_recent else None

    _cache[cache_key] = entry
    if len(_cache) > _MAX_CACHED_FILES:
        _cache.popitem(last=False)
    if entry.error_message is not None:
        raise InputError(entry.error_message)
    return entry.value


def _checksum(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def read_grouped_rows(
    path: Path, column: str, *required: str, key: Callable[[str], str] = str.lower
) -> dict[str, list[Row]]:
    """Read a table through the cache, and group its rows by one column.

    Parameters
    ----------
    path : Path
        The table.
    column : str
        The column to group by.
    *required : str
        Other columns that the table must have.
    key : callable
        Turns a cell of ``column`` into the name of its group. By default, lower case. Do not pass
        a lambda: a new function object in each call makes the cache read the table again.

    Returns
    -------
    dict of str to list of Row
        The rows of each group, by the group's name.
    """
    return parse_cached(_group_rows, path, column, required, key)


def _group_rows(
    path: Path, column: str, required: tuple[str, ...], group_name_of: Callable[[str], str]
) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in read_table(path, [column, *required]):
        groups.setdefault(group_name_of(row.cell(column)), []).append(row)
    return groups


def unique_row(rows: list[Row] | None, name: str) -> Row | None:
    """Return the one row that describes ``name``, or None if there is no row.

    Identical copies of the row are accepted. Rows that differ raise an ``InputError``.
    """
    if not rows:
        return None
    for other in rows[1:]:
        if other.facts() != rows[0].facts():
            raise InputError(f"{other.where}: there are different rows for {name}. Keep one.")
    return rows[0]
