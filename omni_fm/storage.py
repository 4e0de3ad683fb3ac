"""Write and read files safely. Shard sets, model folders and runs all use these functions.

A write is atomic: the file appears complete or not at all, even if the process is killed. Each
stored format has a ``format_version``. Only one process at a time may write to an output folder.
A *shard set* is a folder of windows, and a *run* is the output folder of a training or evaluation.
"""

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
# File managers and file systems create these. A folder that has nothing else counts as empty.
_SYSTEM_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}


class DamagedFile(InputError):
    """A stored file cannot be read at all. A file of a newer version gets a plain InputError."""


def temporary_path(path: Path) -> Path:
    """Return the hidden temporary path under which this process writes ``path``.

    If the process is killed, the next ``lock_output_folder`` deletes what is left there.
    """
    return path.with_name(f".{path.name}.{os.getpid()}{_UNFINISHED}")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Write a file or a new folder atomically.

    The context manager gives a temporary path to write to. That is renamed to ``path`` if the
    ``with`` block succeeds, and deleted if it fails.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_path(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(temporary, path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            # The user knows the final path. The error for a full disk has no file name at all.
            error.filename = str(path)
        raise
    finally:
        _remove(temporary)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, on the file systems that support this."""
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
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: object) -> None:
    """Write JSON atomically. NaN and infinity are refused, because JSON does not allow them."""
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def parse_versioned(
    text: str | bytes, where: object, what: str, newest: int, keys: Iterable[str] = ()
) -> dict[str, Any]:
    """Parse the JSON file that describes a stored format, and check its ``format_version``.

    Parameters
    ----------
    text : str or bytes
        The content of the file.
    where : str or Path
        The file's name, for messages.
    what : str
        The format's name, such as "shard set", for messages.
    newest : int
        The newest version that this omni-fm reads.
    keys : iterable of str
        The keys that the JSON must have.

    Returns
    -------
    dict
        The parsed JSON.

    Raises
    ------
    DamagedFile
        If the text is not JSON, or lacks ``format_version`` or one of ``keys``.
    InputError
        If the version is newer than ``newest``.
    """
    try:
        content = json.loads(text)
        is_newer = content["format_version"] > newest
        # A newer version may have other keys, and is not damaged.
        if not is_newer and not all(key in content for key in keys):
            raise KeyError
    except (ValueError, KeyError, TypeError, RecursionError):
        raise DamagedFile(
            f"{where} is damaged, or is not part of an omni-fm {what}. Copy or make it again."
        ) from None
    if is_newer:
        raise InputError(
            f"{where} is a {what} of format_version {content['format_version']}, and this "
            f"omni-fm reads up to version {newest}. Upgrade omni-fm."
        )
    return dict(content)


def digest(content: object) -> str:
    """Return a hash of 16 hexadecimal digits for any value that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


def sha256(path: Path) -> str:
    """Return the SHA-256 checksum of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def differences(before: Mapping[str, Any], now: Mapping[str, Any], prefix: str = "") -> list[str]:
    """Describe how two nested mappings differ, as in "train.lr was 0.001 and is now 0.01"."""
    descriptions = []
    for key in {**before, **now}:
        old = before.get(key)
        new = now.get(key)
        if isinstance(old, Mapping) and isinstance(new, Mapping):
            descriptions += differences(old, new, f"{prefix}{key}.")
        elif old != new:
            descriptions.append(f"{prefix}{key} was {old} and is now {new}")
    return descriptions


@contextmanager
def lock_output_folder(folder: Path, markers: Iterable[str], what: str) -> Iterator[None]:
    """Lock an output folder for this process, for the length of a ``with`` block.

    Temporary files of an earlier process that was killed are deleted. A folder that this call
    created is removed again if nothing was written to it.

    Parameters
    ----------
    folder : Path
        The output folder. It must be new, be empty, or hold one of ``markers``.
    markers : iterable of str
        Names of files that show that the folder is an earlier output of the same kind.
    what : str
        The kind of output, such as "shard set", for messages.

    Raises
    ------
    InputError
        If the folder holds something else, or another process has locked it.
    """
    from filelock import FileLock, Timeout

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    if not any((folder / marker).exists() for marker in markers):
        other_files = sorted(
            path.name
            for path in folder.iterdir()
            if path.name not in {_LOCK, *_SYSTEM_FILES} and path.suffix != _UNFINISHED
        )
        if other_files:
            raise InputError(
                f"{folder} is not a {what}, and already holds {listing(other_files, 3)}. "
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
