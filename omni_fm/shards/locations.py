"""Where a shard set's files are: in a folder, or at a URL that fsspec can open."""

import errno
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from omni_fm.extension.errors import InputError
from omni_fm.storage import StrPath

Paths = StrPath | Sequence[StrPath]

# Seconds to wait before each further try.
RETRY_DELAYS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
STALL_SECONDS = 60


def is_url(path: StrPath) -> bool:
    return isinstance(path, str) and re.match(r"[a-z][a-z0-9+.-]+://", path, re.I) is not None


def as_texts(paths: Paths) -> list[str]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not listed:
        raise InputError("No shard set is given. Name one with --shards DIR.")
    return [str(path) if is_url(path) else str(Path(path).expanduser()) for path in listed]


@dataclass(frozen=True)
class Location:
    """A file or a folder. Its ``str`` leaves out any password or token, and is fit to print."""

    address: str

    @cached_property
    def is_remote(self) -> bool:
        return is_url(self.address)

    def __str__(self) -> str:
        return re.sub(r"(?<=//)[^/]*@|\?.*", "", self.address) if self.is_remote else self.address

    def __truediv__(self, name: str) -> "Location":
        """A name from a manifest cannot lead out of its folder."""
        name = re.sub(r"[^\w.-]", "_", name)
        if not self.is_remote:
            return Location(os.path.join(self.address, name))
        base, mark, query = self.address.partition("?")
        return Location(f"{base.rstrip('/')}/{name}{mark}{query}")

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """Return the file, or some of its bytes. A server may send the whole file regardless.

        A missing file raises ``FileNotFoundError``. Other faults of a server are tried again.
        """
        if not self.is_remote:
            return Path(self.address).read_bytes()[start:end]
        system, path = self._opened
        for delay in (*RETRY_DELAYS, None):
            try:
                return bytes(system.cat_file(path, start, end))
            except FileNotFoundError:  # its own message has the address, with any token
                raise FileNotFoundError(errno.ENOENT, "No such file", str(self)) from None
            except Exception as error:  # each file system has exceptions of its own
                status = getattr(error, "status", None)
                if delay is None or status in (401, 403) or isinstance(error, PermissionError):
                    cause = f"status {status}" if status else type(error).__name__
                    raise InputError(
                        f"{self} cannot be fetched ({cause}). Check the address, your access to it "
                        "and the network, and repeat the command."
                    ) from None
                time.sleep(delay)
        raise AssertionError

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        import fsspec

        options = {}
        if urlsplit(self.address).scheme in ("http", "https"):
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(sock_connect=STALL_SECONDS, sock_read=STALL_SECONDS)
            options = {"client_kwargs": {"timeout": timeout, "trust_env": True}}
        try:
            return fsspec.url_to_fs(self.address, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be opened: {error}.") from None
