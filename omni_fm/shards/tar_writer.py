"""Write blocks of windows into shards, which are plain WebDataset tar files.

A *block* is a run of windows of one recording. It is one WebDataset sample of three members:
``KEY.samples.npy``, ``KEY.scaling.npy`` and ``KEY.json``. The writer reports the byte offsets of
the two arrays, so that a reader can seek to any block without parsing the tar file.
"""

import hashlib
import io
import json
import os
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.shards import format
from omni_fm.storage import temporary_path


class WriteError(OSError):
    """The output cannot be written. Unlike a bad recording, this stops the whole run."""


@dataclass
class _UnfinishedShard:
    path: Path  # the final path; until then, the bytes are in temporary_path(path)
    n_bytes: int = 0
    n_blocks: int = 0
    hasher: Any = field(default_factory=hashlib.sha256)


class TarWriter:
    """Write the shards of one worker. No file gets its final name before ``finish``.

    Parameters
    ----------
    folder : Path
        The folder in which to write the shards.
    part_id : str
        Goes into the names of the files and the keys of the blocks, to make them unique.
    """

    def __init__(self, folder: Path, part_id: str) -> None:
        self._folder = folder
        self._part_id = part_id
        self._shards: list[_UnfinishedShard] = []

    def add(
        self, samples: np.ndarray, scaling: np.ndarray, metadata: dict[str, Any]
    ) -> dict[str, Any]:
        """Write one block, and return its row for the table of blocks.

        ``samples`` is int16, of shape (n_windows, n_channels, n_times). ``scaling`` holds the
        offset and the scale that turn them into µV, in the shape (n_windows, n_channels, 2).
        """
        if not self._shards or self._shards[-1].n_bytes >= format.SHARD_BYTES:
            name = f"shard-{self._part_id}-{len(self._shards):04}.tar"
            self._shards.append(_UnfinishedShard(self._folder / name))
        shard = self._shards[-1]
        key = f"{self._part_id}-{len(self._shards) - 1:04}-{shard.n_blocks:06}"
        members: dict[str, list[bytes | memoryview]] = {
            "samples.npy": _as_npy(samples),
            "scaling.npy": _as_npy(scaling),
            "json": [json.dumps(metadata).encode()],
        }
        pieces: list[bytes | memoryview] = []
        end_offsets = {}
        for extension, content in members.items():
            # A member of a tar file is a header, the content, and zeros up to a multiple of 512.
            header = tarfile.TarInfo(f"{key}.{extension}")
            header.size = sum(map(len, content))
            pieces += [header.tobuf(tarfile.USTAR_FORMAT), *content]
            end_offsets[extension] = shard.n_bytes + sum(map(len, pieces))
            pieces.append(bytes(-header.size % tarfile.BLOCKSIZE))
        _append(shard, pieces)
        shard.n_blocks += 1
        return {
            "shard": shard.path.name,
            "samples_at": end_offsets["samples.npy"] - samples.nbytes,
            "scaling_at": end_offsets["scaling.npy"] - scaling.nbytes,
            "windows": samples.shape[0],
            "channels": samples.shape[1],
            "samples": samples.shape[2],
            "crc32": format.checksum(samples, scaling),
        }

    @contextmanager
    def rollback_on_error(self) -> Iterator[None]:
        """If the ``with`` statement raises, remove all blocks that were added inside it."""
        before = [replace(shard, hasher=shard.hasher.copy()) for shard in self._shards]
        try:
            yield
        except BaseException:
            for shard in self._shards[len(before) :]:
                temporary_path(shard.path).unlink(missing_ok=True)
            if before:
                os.truncate(temporary_path(before[-1].path), before[-1].n_bytes)
            self._shards = before
            raise

    def finish(self) -> list[dict[str, Any]]:
        """Give the files their final names, and return the name, size and checksum of each."""
        end_of_archive = bytes(2 * tarfile.BLOCKSIZE)
        for shard in self._shards:
            _append(shard, [end_of_archive], sync=True)
            os.replace(temporary_path(shard.path), shard.path)
        return [
            {"file": shard.path.name, "bytes": shard.n_bytes, "sha256": shard.hasher.hexdigest()}
            for shard in self._shards
        ]


def _as_npy(array: np.ndarray) -> list[bytes | memoryview]:
    """Return the header and the data of an .npy file, without copying the data."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    return [header.getvalue(), array.data.cast("B")]


def _append(shard: _UnfinishedShard, pieces: list[bytes | memoryview], sync: bool = False) -> None:
    try:
        with temporary_path(shard.path).open("ab") as file:
            for piece in pieces:
                shard.n_bytes += file.write(piece)
                shard.hasher.update(piece)
            if sync:
                file.flush()
                os.fsync(file.fileno())
    except OSError as error:
        raise WriteError(error.errno, error.strerror, str(shard.path)) from None
