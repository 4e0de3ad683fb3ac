"""Opens one or several shard sets as one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.blocks import BLOCK, Blocks, Shard, damaged
from omni_fm.shards.format import FORMAT_VERSION, MANIFEST, PARTS
from omni_fm.shards.locations import Location, Paths, as_texts
from omni_fm.shards.related_windows import WindowPlaces
from omni_fm.shards.stream import StreamBatch, slots_of, stream
from omni_fm.storage import parse_versioned

if TYPE_CHECKING:
    from torch.utils.data import Dataset


class ShardSet:
    """Windows and the facts about them. Each table is loaded when it is first used."""

    def __init__(self, paths: Paths) -> None:
        self._folders = [Location(text) for text in as_texts(paths)]
        self.paths = [str(folder) for folder in self._folders]
        self.manifests = [_read_manifest(folder) for folder in self._folders]

    def __len__(self) -> int:
        return sum(manifest["counts"]["windows"] for manifest in self.manifests)

    def __repr__(self) -> str:
        return f"<ShardSet of {len(self):,} windows in {listing(self.paths)}>"

    @cached_property
    def index(self) -> pd.DataFrame:
        """A row per window: dataset, subject, recording, channel, onset, sfreq, modality."""
        return self._table("index", counted="windows")

    @cached_property
    def subjects(self) -> pd.DataFrame:
        table = self._table("subjects")
        if len(self.paths) == 1:
            return table
        return table.groupby(["dataset", "subject"], sort=False, as_index=False).first()

    @cached_property
    def recordings(self) -> pd.DataFrame:
        table = self._table("recordings", counted="recordings")
        twice = table[table.duplicated(["dataset", "recording"])]
        if len(twice):
            raise InputError(
                f"The recording {listing(twice.dataset + '/' + twice.recording, 3)} is in more "
                f"than one of {listing(self.paths)}. Give each once or, if they are different "
                "recordings, shard them with different dataset=NAME."
            )
        return table

    @cached_property
    def channels(self) -> pd.DataFrame:
        """A row per channel of each recording. ``left_out`` gives the reason if it is not used."""
        return self._table("channels")

    @cached_property
    def events(self) -> pd.DataFrame:
        """A row per event: recording, onset, duration, label, channel (missing if on all)."""
        return self._table("events")

    def read(self, rows: npt.ArrayLike | slice) -> np.ndarray:
        """Return float32 µV: (n, time), or (n, channels, time) in a multi-channel set."""
        return self._shaped(self._blocks.read(self._numbers(rows)))

    def dataset(self, rows: npt.ArrayLike | slice = slice(None)) -> "Dataset[dict[str, Any]]":
        """Return a torch ``Dataset`` of these rows. An item has ``signals``, ``sfreq`` and ``row``.

        It reads windows one by one in any order, and so is slower than ``stream``.
        """
        from omni_fm.shards.dataset import WindowDataset

        numbers = self._numbers(rows)
        sfreq = self._blocks.table["sfreq"].astype(np.float32)[self._blocks.holding(numbers)]
        return WindowDataset(self.read, numbers, sfreq)

    def _numbers(self, rows: npt.ArrayLike | slice) -> np.ndarray:
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            rows = rows.index[rows]  # as in pandas, a mask of a sorted table goes by its index
        numbers = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else np.ravel(rows)
        if numbers.dtype == bool and len(numbers) == len(self):
            numbers = np.flatnonzero(numbers)
        if len(numbers) and not (
            numbers.dtype.kind in "iu" and -len(self) <= numbers.min() <= numbers.max() < len(self)
        ):
            raise InputError(f"Rows should be whole numbers from 0 to {len(self) - 1:,}.")
        return numbers.astype(np.int64) % len(self)

    def stream(
        self,
        batch_size: int = 256,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        start_step: int = 0,
        epochs: int | None = 1,
    ) -> Iterator[StreamBatch]:
        """Yield this rank's part of each shuffled global batch of ``batch_size`` windows.

        Steps count on from epoch to epoch, and ``epochs=None`` never ends. An epoch gives each
        window at most once, and drops fewer than one global batch.
        """
        slots = slots_of(batch_size, rank, world_size)
        batches = stream(self._blocks, batch_size, seed, slots, start_step, epochs)
        return (replace(batch, signals=self._shaped(batch.signals)) for batch in batches)

    def _shaped(self, signals: np.ndarray) -> np.ndarray:
        multichannel = any(manifest["spec"]["multichannel"] for manifest in self.manifests)
        return signals if multichannel else signals[:, 0]

    def _table(self, name: str, counted: str | None = None) -> pd.DataFrame:
        tables = [
            _read_table(path, name, manifest["counts"][counted] if counted else None).to_pandas()
            for path, manifest in zip(self._folders, self.manifests, strict=True)
        ]
        filled = [table for table in tables if len(table)] or tables[:1]
        return filled[0] if len(filled) == 1 else pd.concat(filled, ignore_index=True)

    @cached_property
    def _blocks(self) -> Blocks:
        recordings = pd.MultiIndex.from_frame(self.recordings[["dataset", "recording"]])
        shards: list[Shard] = []
        tables = []
        for path, manifest in zip(self._folders, self.manifests, strict=True):
            stored = _read_table(path, "blocks", manifest["counts"]["blocks"]).to_pandas()
            table = np.zeros(len(stored), BLOCK)
            for column in ("samples_at", "scaling_at", "windows", "channels", "samples", "crc32"):
                table[column] = stored[column]
            files = pd.Index([shard["file"] for shard in manifest["shards"]])
            positions = files.get_indexer(stored["shard"])
            table["shard"] = len(shards) + positions
            keys = pd.MultiIndex.from_frame(stored[["dataset", "recording"]])
            table["recording"] = recordings.get_indexer(keys)
            if min(positions.min(), table["recording"].min()) < 0:
                raise _out_of_step(path / "blocks.parquet")
            shards += [_present(path, shard) for shard in manifest["shards"]]
            tables.append(table)
        table = np.concatenate(tables)
        table["first_row"] = np.cumsum(table["windows"], dtype=np.int64) - table["windows"]
        table["sfreq"] = self.recordings["sfreq"].to_numpy()[table["recording"]]
        return Blocks(shards, table)


def open_shards(path: Paths) -> ShardSet:
    """Open a shard set in a folder or at a URL, or a list of them as one."""
    return ShardSet(path)


def blocks_of(shards: ShardSet) -> Blocks:
    """The platform's way to the blocks, which are not part of the public API."""
    return shards._blocks


def window_places(shards: ShardSet) -> WindowPlaces:
    """Read the onsets and channels alone, since the whole index is large for every rank to hold."""
    tables = [
        _read_table(folder, "index", manifest["counts"]["windows"], ["onset", "channel"])
        for folder, manifest in zip(shards._folders, shards.manifests, strict=True)
    ]
    channels = [pd.factorize(table["channel"].to_pandas())[0].astype(np.int32) for table in tables]
    onsets = [table["onset"].to_numpy() for table in tables]
    return WindowPlaces(np.concatenate(onsets), np.concatenate(channels))


def _read_manifest(folder: Location) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        content = path.read()
    except (FileNotFoundError, NotADirectoryError):
        local = Path(folder.address)
        if (local / PARTS).is_dir():
            message = f"{folder} is unfinished. Repeat the `omni-fm shard` that began it."
            raise InputError(message) from None
        there = folder.is_remote or local.exists()
        cause = f"has no {MANIFEST}, so it is not a shard set" if there else "is not there"
        message = f"{folder} {cause}. Make one with `omni-fm shard INPUT --out DIR`."
        raise InputError(message) from None
    keys = ("spec", "preprocessing", "counts", "shards")
    return parse_versioned(content, path, "shard set", FORMAT_VERSION, keys)


def _read_table(
    folder: Location, name: str, rows: int | None, columns: list[str] | None = None
) -> pa.Table:
    path = folder / f"{name}.parquet"
    try:
        table = pq.ParquetFile(pa.BufferReader(path.read())).read(columns, use_threads=False)
    except (OSError, pa.ArrowException):
        raise _out_of_step(path) from None
    if rows is not None and len(table) != rows:
        raise _out_of_step(path)
    return table


def _out_of_step(path: Location) -> InputError:
    return InputError(
        f"{path} is missing, damaged or out of step with its manifest. Copy the shard set again, "
        "or repeat the `omni-fm shard` command that made it."
    )


def _present(folder: Location, entry: dict[str, Any]) -> Shard:
    """A local shard is checked at once. Asking a server about each would take minutes."""
    shard = Shard(folder / entry["file"], entry["bytes"], entry["sha256"])
    if not folder.is_remote:
        path = Path(shard.location.address)
        if not path.is_file():
            raise damaged(path, "is missing")
        if (size := path.stat().st_size) != shard.bytes:
            raise damaged(path, f"has {size:,} bytes in place of {shard.bytes:,}")
    return shard
