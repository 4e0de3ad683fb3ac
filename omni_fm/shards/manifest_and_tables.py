"""Read the manifest and the Parquet tables of one shard set, and check that they agree.

A *shard set* is a folder of tar files (*shards*) that hold windows, with tables that describe them.
The *manifest* is its JSON file that lists the shards and counts the tables' rows. A ``Location`` is
a local path or a URL.
"""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension.errors import InputError
from omni_fm.shards.blocks import Shard, damaged_shard_error
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST, PARTS
from omni_fm.shards.locations import Location
from omni_fm.storage import parse_versioned

_REQUIRED_MANIFEST_KEYS = ("spec", "preprocessing", "counts", "shards")


def read_manifest(folder: Location) -> dict[str, Any]:
    """Return the manifest of a shard set, or raise an error that says why there is none."""
    path = folder / MANIFEST
    try:
        content = path.read()
    except (FileNotFoundError, NotADirectoryError):
        raise _no_manifest_error(folder) from None
    return parse_versioned(content, path, "shard set", FORMAT_VERSION, _REQUIRED_MANIFEST_KEYS)


def _no_manifest_error(folder: Location) -> InputError:
    local_folder = Path(folder.address)
    # `omni-fm shard` makes the folder PARTS first, and writes the manifest last.
    if (local_folder / PARTS).is_dir():
        return InputError(f"{folder} is unfinished. Repeat the `omni-fm shard` that began it.")
    if folder.is_remote or local_folder.exists():
        cause = f"has no {MANIFEST}, so it is not a shard set"
    else:
        cause = "is not there"
    return InputError(f"{folder} {cause}. Make one with `omni-fm shard INPUT --out DIR`.")


def read_table(
    folder: Location, name: str, n_rows: int | None, columns: list[str] | None = None
) -> pa.Table:
    """Read ``NAME.parquet``. If ``n_rows`` is given, the table must have that many rows."""
    path = folder / f"{name}.parquet"
    try:
        table = pq.ParquetFile(pa.BufferReader(path.read())).read(columns, use_threads=False)
    except (OSError, pa.ArrowException):
        raise bad_table_error(path) from None
    if n_rows is not None and len(table) != n_rows:
        raise bad_table_error(path)
    return table


def bad_table_error(path: Location) -> InputError:
    """Return the error for a table that cannot be used."""
    return InputError(
        f"{path} is missing, is damaged or does not match its manifest. Copy the shard set again, "
        "or repeat the `omni-fm shard` command that made it."
    )


def locate_shard(folder: Location, manifest_entry: dict[str, Any]) -> Shard:
    """Return a shard that the manifest lists, after checking its size if it is local.

    Remote shards are not checked, because asking a server about each would take minutes.
    """
    location = folder / manifest_entry["file"]
    shard = Shard(location, manifest_entry["bytes"], manifest_entry["sha256"])
    if not folder.is_remote:
        path = Path(location.address)
        if not path.is_file():
            raise damaged_shard_error(path, "is missing")
        size = path.stat().st_size
        if size != shard.bytes:
            raise damaged_shard_error(path, f"has {size:,} bytes instead of {shard.bytes:,}")
    return shard
