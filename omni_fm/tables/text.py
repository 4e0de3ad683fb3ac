"""Read text files in the encodings in which people save them, with a limit on their size.

UTF-8, UTF-16, UTF-32 and Windows-1252 are read, and so is gzipped text. A file in another code
page is refused if its bytes show that it is not Windows-1252. They usually do for Cyrillic, Greek
and East Asian text, and often for Polish. Otherwise the file is read as Windows-1252: its digits
and ASCII letters are then right, but other letters may be wrong (the Czech ř becomes ø).
"""

import codecs
import gzip
import io
import os
import re
import zlib
from pathlib import Path

from omni_fm.extension.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with the mark of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python's "surrogateescape" turns a byte that is not valid UTF-8 into the character 0xDC00 + byte.
_ESCAPE_OFFSET = 0xDC00
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# The bytes of Ł, Ą, Ż, ł, ą, ľ and ż in Windows-1250, between two letters. In Windows-1252 they
# are symbols such as £ and ³, which do not occur inside a word.
_CENTRAL_EUROPEAN_LETTER = re.compile(rb"[A-Za-z][\xa3\xa5\xaf\xb3\xb9\xbe\xbf][A-Za-z]")
_GZIP_SIGNATURE = b"\x1f\x8b"
# Git LFS and git-annex leave a small pointer file in place of data that is not downloaded.
_POINTER_PREFIXES = (b"version https://git-lfs", b"/annex/objects/")
_POINTER_SEARCH_BYTES = 200


def require_content(path: Path) -> None:
    """Raise an ``InputError`` if a file is missing, or is only a git-annex or Git LFS pointer."""
    if path.is_dir():
        return
    if path.exists():
        if not path.is_file():
            return  # a pipe can be read only once, so its beginning must not be used up here
        with path.open("rb") as file:
            beginning = file.read(_POINTER_SEARCH_BYTES)
        # Where Git cannot make symbolic links, it writes the link's target into a plain file.
        is_annex_link = beginning.lstrip(b"./").startswith(b"git/annex/")
        is_pointer = beginning.startswith(_POINTER_PREFIXES) or is_annex_link
    elif path.is_symlink():
        is_pointer = "annex" in os.readlink(path)
        if not is_pointer:
            raise InputError(f"{path} links to {os.readlink(path)}, which does not exist.")
    else:
        raise InputError(f"{path} does not exist. Check the path.")
    if is_pointer:
        raise InputError(
            f"{path} is a git-annex or Git LFS pointer: the data was not downloaded. "
            "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
        )


def decode(data: bytes) -> str:
    """Decode UTF-8. Each byte that is not valid UTF-8 is read as Windows-1252 or Latin-1."""
    return _ESCAPED_BYTE.sub(_western_character, data.decode("utf-8", "surrogateescape"))


def _western_character(escaped: re.Match[str]) -> str:
    byte = ord(escaped[0]) - _ESCAPE_OFFSET
    # Windows-1252 leaves five bytes undefined. Latin-1 maps each byte to the same code point.
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)


def _is_utf8(data: bytes) -> bool:
    return not _ESCAPED_BYTE.search(data.decode("utf-8", "surrogateescape"))


def _is_non_western_code_page(data: bytes) -> bool:
    if _is_utf8(data):
        return False
    if _CENTRAL_EUROPEAN_LETTER.search(data):
        return True
    # Western text has single accented letters. Cyrillic, Greek and Asian text has long runs of
    # bytes outside ASCII. The no-break space, 0xA0, does not count.
    non_ascii_runs = re.findall(rb"[\x80-\x9f\xa1-\xff]{4,}", data)
    return not all(_is_utf8(run) for run in non_ascii_runs)


def _wide_encoding(data: bytes) -> str | None:
    """Return the name of the encoding if it is UTF-16 or UTF-32."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 is recognised by the zero byte in its first Latin character.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None


def _unpack_gzip(path: Path, packed: bytes, limit: int) -> bytes:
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
    """Return a file's text with Unix line ends. Refuse a file of more than ``limit`` bytes.

    Gzip is recognised by the content and not by the name, because a browser may unpack a
    download and keep its name. The limit also applies to the unpacked text.
    """
    require_content(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    with path.open("rb") as file:
        data = b"" if path.stat().st_size > limit else file.read(limit + 1)
    # The length of the data counts too, because a pipe or a device reports a size of 0.
    if max(path.stat().st_size, len(data)) > limit:
        raise InputError(
            f"{path} is larger than the {limit / 2**20:g} MiB allowed for a file of its kind. "
            "Check that it is the right file."
        )
    if data.startswith(_GZIP_SIGNATURE):
        data = _unpack_gzip(path, data, limit)
    encoding = _wide_encoding(data)
    if encoding is None and b"\0" not in data and _is_non_western_code_page(data):
        raise InputError(
            f"{path} uses a text encoding (code page) that cannot be identified. Save it as UTF-8."
        )
    try:
        text = data.decode(encoding) if encoding else decode(data.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as UTF-8 text.")
    # Remove a leftover byte-order mark, padding with zeros, and the end-of-file mark of DOS.
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
