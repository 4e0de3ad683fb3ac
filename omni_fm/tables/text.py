"""Decodes text files as people save them."""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from omni_fm.extension.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")
_GZIP_MARK = b"\x1f\x8b"
_POINTERS = (b"version https://git-lfs", b"/annex/objects/")


def require_content(path: Path) -> None:
    """Refuse a file that is missing, or is only a version-control pointer to its content."""
    if path.is_dir():
        return
    if path.exists():
        with path.open("rb") as file:
            start = file.read(200)
        pointer = start.startswith(_POINTERS) or start.lstrip(b"./").startswith(b"git/annex/")
    elif path.is_symlink():
        pointer = "annex" in os.readlink(path)
        if not pointer:
            raise InputError(f"{path} links to {os.readlink(path)}, which does not exist.")
    else:
        raise InputError(f"{path} does not exist. Check the path.")
    if pointer:
        raise InputError(
            f"{path} is a git-annex or Git LFS pointer: the data was not downloaded. "
            "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
        )


def decode(data: bytes) -> str:
    """Decode UTF-8, and each byte that is not valid in it as Windows-1252 or Latin-1."""
    return _STRAY.sub(_western, data.decode("utf-8", "surrogateescape"))


def _western(stray: re.Match[str]) -> str:
    code = ord(stray[0]) - 0xDC00
    return bytes([code]).decode("cp1252", "ignore") or chr(code)


def _is_another_code_page(data: bytes) -> bool:
    """Western text has lone accented letters. Cyrillic, Greek and Asian text has runs of them."""
    valid = not _STRAY.search(data.decode("utf-8", "surrogateescape"))
    runs = () if valid else re.findall(rb"[\x80-\x9f\xa1-\xff]{4,}", data)
    return any(_STRAY.search(run.decode("utf-8", "surrogateescape")) for run in runs)


def _unpack(path: Path, packed: bytes, limit: int) -> bytes:
    """Unpack gzip, and stop as soon as there are more than ``limit`` bytes."""
    try:
        with gzip.open(io.BytesIO(packed)) as file:
            data = file.read(limit + 1)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        cause = "is cut short" if isinstance(error, EOFError) else "is damaged"
        raise InputError(
            f"{path} is a gzip file that {cause}. Download or copy it again."
        ) from None
    if len(data) > limit:
        raise InputError(
            f"{path} unpacks to more than the {limit / 2**20:g} MiB allowed for a file of its "
            "kind. Check that it is the right file."
        )
    return data


def read_text(path: Path, limit: int) -> str:
    """Return a file's text with plain newlines. Refuse one of more than ``limit`` bytes.

    Gzip is known by its content, since a browser may unpack a download and keep its name.
    """
    require_content(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > limit else file.read(limit + 1)
    if max(path.stat().st_size, len(data)) > limit:
        raise InputError(
            f"{path} is larger than the {limit / 2**20:g} MiB allowed for a file of its kind. "
            "Check that it is the right file."
        )
    if data.startswith(_GZIP_MARK):
        data = _unpack(path, data, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding is None and b"\0" not in data and _is_another_code_page(data):
        raise InputError(f"{path} is in a code page that it does not name. Save it as UTF-8.")
    try:
        text = data.decode(encoding) if encoding else decode(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as UTF-8 text.")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
