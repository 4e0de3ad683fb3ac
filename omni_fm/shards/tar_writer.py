"""Writes blocks into plain WebDataset tar files, and notes where their arrays lie."""

import hashlib
import io
import json
import os
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.shards import format
from omni_fm.storage import unfinished


class WriteError(OSError):
    """The output cannot be written. Unlike a bad recording, this stops the whole run."""


@dataclass
class _Shard:
    path: Path
    size: int = 0
    blocks: int = 0
    checksum: Any = field(default_factory=hashlib.sha256)


class TarWriter:
    """Nothing appears under its final name before ``finish``."""

    def __init__(self, folder: Path, part: str) -> None:
        self._folder, self._part = folder, part
        self._shards: list[_Shard] = []

    def add(
        self, samples: np.ndarray, scaling: np.ndarray, about: dict[str, Any]
    ) -> dict[str, Any]:
        """Write one block, and return its row of the block table."""
        if not self._shards or self._shards[-1].size >= format.SHARD_BYTES:
            name = f"shard-{self._part}-{len(self._shards):04}.tar"
            self._shards.append(_Shard(self._folder / name))
        shard = self._shards[-1]
        key = f"{self._part}-{len(self._shards) - 1:04}-{shard.blocks:06}"
        pieces: list[bytes | memoryview] = []
        ends = []
        for extension, content in (
            ("samples.npy", _npy(samples)),
            ("scaling.npy", _npy(scaling)),
            ("json", [json.dumps(about).encode()]),
        ):
            member = tarfile.TarInfo(f"{key}.{extension}")
            member.size = sum(map(len, content))
            pieces += [member.tobuf(tarfile.USTAR_FORMAT), *content]
            ends.append(shard.size + sum(map(len, pieces)))
            pieces.append(bytes(-member.size % tarfile.BLOCKSIZE))
        _append(shard, pieces)
        shard.blocks += 1
        return {
            "shard": shard.path.name,
            "samples_at": ends[0] - samples.nbytes,
            "scaling_at": ends[1] - scaling.nbytes,
            "windows": samples.shape[0],
            "channels": samples.shape[1],
            "samples": samples.shape[2],
            "crc32": format.checksum(samples, scaling),
        }

    @contextmanager
    def whole_or_not_at_all(self) -> Iterator[None]:
        """Take back the blocks added inside, if an exception ends it."""
        before = [_Shard(s.path, s.size, s.blocks, s.checksum.copy()) for s in self._shards]
        try:
            yield
        except BaseException:
            for shard in self._shards[len(before) :]:
                unfinished(shard.path).unlink(missing_ok=True)
            if before:
                os.truncate(unfinished(before[-1].path), before[-1].size)
            self._shards = before
            raise

    def finish(self) -> list[dict[str, Any]]:
        """Close the files, and return their entries for the manifest."""
        for shard in self._shards:
            _append(shard, [bytes(2 * tarfile.BLOCKSIZE)], sync=True)
            os.replace(unfinished(shard.path), shard.path)
        return [
            {"file": shard.path.name, "bytes": shard.size, "sha256": shard.checksum.hexdigest()}
            for shard in self._shards
        ]


def _npy(array: np.ndarray) -> list[bytes | memoryview]:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return [header.getvalue(), array.data.cast("B")]


def _append(shard: _Shard, pieces: list[bytes | memoryview], sync: bool = False) -> None:
    try:
        with unfinished(shard.path).open("ab") as file:
            for piece in pieces:
                shard.size += file.write(piece)
                shard.checksum.update(piece)
            if sync:
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        raise WriteError(error.errno, error.strerror, str(shard.path)) from None
