"""Read the files of a shard set, from a local folder or from a URL that fsspec can open.

A *shard set* is a folder of tar files that hold windows. Its *manifest* lists those files.
"""

import errno
import os
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from omni_fm.extension.errors import InputError
from omni_fm.storage import StrPath

# The folders or URLs of one or several shard sets.
Paths = StrPath | Sequence[StrPath]

# Seconds to wait before each retry of a failed request.
RETRY_DELAYS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# A request fails if the server is silent for this long.
TIMEOUT_SECONDS = 60

_ACCESS_DENIED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)


def is_url(path: StrPath) -> bool:
    """Tell whether a path begins with a scheme, such as ``https://`` or ``s3://``."""
    return isinstance(path, str) and re.match(r"[a-z][a-z0-9+.-]+://", path, re.I) is not None


def path_strings(paths: Paths) -> list[str]:
    """Convert one or several folders or URLs to a list of strings, with ``~`` expanded."""
    path_list = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not path_list:
        raise InputError("No shard set is given. Name one with --shards DIR.")
    return [str(path) if is_url(path) else str(Path(path).expanduser()) for path in path_list]


@dataclass(frozen=True)
class Location:
    """A local or remote file or folder.

    Print ``str(location)`` and never ``address``: a URL may hold a password or a token.
    """

    address: str

    @cached_property
    def is_remote(self) -> bool:
        return is_url(self.address)

    def __str__(self) -> str:
        if not self.is_remote:
            return self.address
        # Remove "user:password@" and the query.
        return re.sub(r"(?<=//)[^/]*@|\?.*", "", self.address)

    def __truediv__(self, name: str) -> "Location":
        """Return the location of a file in this folder."""
        # The name may come from a manifest, and must not lead out of the folder.
        name = re.sub(r"[^\w.-]", "_", name)
        if not self.is_remote:
            return Location(os.path.join(self.address, name))
        base, question_mark, query = self.address.partition("?")
        return Location(f"{base.rstrip('/')}/{name}{question_mark}{query}")

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """Return the file, or its bytes ``start:end``. A server may send the whole file regardless.

        A missing file raises ``FileNotFoundError``. Other errors are retried, unless access is
        denied.
        """
        if not self.is_remote:
            return Path(self.address).read_bytes()[start:end]
        filesystem, path = self._filesystem_and_path
        for delay in (*RETRY_DELAYS, None):
            try:
                return bytes(filesystem.cat_file(path, start, end))
            except FileNotFoundError:  # fsspec's message has the full address, with any token
                raise FileNotFoundError(errno.ENOENT, "No such file", str(self)) from None
            except Exception as error:  # each file system raises other exceptions
                status = getattr(error, "status", None)
                is_denied = status in _ACCESS_DENIED or isinstance(error, PermissionError)
                if delay is None or is_denied:
                    cause = f"status {status}" if status else type(error).__name__
                    raise InputError(
                        f"{self} cannot be fetched ({cause}). Check the address, your access to it "
                        "and the network, and repeat the command."
                    ) from None
                time.sleep(delay)
        raise AssertionError("The last attempt returns or raises.")

    @cached_property
    def _filesystem_and_path(self) -> tuple[Any, str]:
        import fsspec

        options = {}
        if urlsplit(self.address).scheme in ("http", "https"):
            from aiohttp import ClientTimeout

            timeout = ClientTimeout(sock_connect=TIMEOUT_SECONDS, sock_read=TIMEOUT_SECONDS)
            # trust_env makes aiohttp use the proxy that the environment names.
            options = {"client_kwargs": {"timeout": timeout, "trust_env": True}}
        try:
            return fsspec.url_to_fs(self.address, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self} cannot be opened: {error}.") from None
