"""What all stored formats share: atomic writes, format versions and one writer per folder."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError, listing

StrPath = str | os.PathLike[str]

_UNFINISHED = ".unfinished"
_LOCK = ".lock"
# File managers leave these in any folder that has been looked at.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


class DamagedFile(InputError):
    """A stored file cannot be read at all, as opposed to being of a newer version."""


def unfinished(path: Path) -> Path:
    """Return the hidden name under which this process writes ``path``. ``claim`` clears these."""
    return path.with_name(f".{path.name}.{os.getpid()}{_UNFINISHED}")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or a new folder, which becomes ``path`` once whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = unfinished(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            error.filename = str(path)  # a full disk names no file
        raise
    finally:
        _remove(temporary)


def _sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, on the file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: object) -> None:
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def parse_versioned(
    text: str | bytes, where: object, what: str, newest: int, keys: Iterable[str] = ()
) -> dict[str, Any]:
    """Parse the JSON that describes a stored format, and refuse a newer version by name."""
    try:
        content = json.loads(text)
        newer = content["format_version"] > newest
        if not (newer or content.keys() >= set(keys)):
            raise KeyError
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DamagedFile(
            f"{where} is damaged, or is not part of an omni-fm {what}. Copy or make it again."
        ) from None
    if newer:
        raise InputError(
            f"{where} is a {what} of format_version {content['format_version']}, and this "
            f"omni-fm reads up to version {newest}. Upgrade omni-fm."
        )
    return dict(content)


def digest(content: object) -> str:
    """Return a short, stable name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differences(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> list[str]:
    """Describe each key whose value differs, by its dotted name."""
    found = []
    for key in {**before, **now}:
        old, new = before.get(key), now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            found += differences(old, new, f"{prefix}{key}.")
        elif old != new:
            found.append(f"{prefix}{key} was {old} and is now {new}")
    return found


@contextmanager
def claim(folder: Path, markers: Iterable[str], what: str) -> Iterator[None]:
    """Hold an output folder for this process. It must be new, empty, or hold a marker."""
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    if not any((folder / marker).exists() for marker in markers):
        foreign = sorted(
            path.name
            for path in folder.iterdir()
            if path.name not in {_LOCK, *_LITTER} and path.suffix != _UNFINISHED
        )
        if foreign:
            raise InputError(
                f"{folder} is not a {what}, and already holds {listing(foreign, 3)}. "
                "Give --out a new or empty folder."
            )
    lock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another omni-fm process is writing to {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        for leftover in list(folder.rglob(f".*{_UNFINISHED}")):
            _remove(leftover)
        yield
    finally:
        lock.release()
        if is_new and {path.name for path in folder.iterdir()} <= {_LOCK}:
            shutil.rmtree(folder)
