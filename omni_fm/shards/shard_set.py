"""Open a shard set, or several as one, to read its windows and its tables.

A shard set is the folder that ``omni-fm shard`` writes. Its windows are stored in tar files
(*shards*), in *blocks* of up to 64 windows. Its *index* is the table with a row for each window,
and a window is identified by its row number there. Its *manifest* is a JSON file that lists the
shards, the settings that made them, and the sizes of the tables.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.blocks import BLOCK, Blocks, Shard
from omni_fm.shards.locations import Location, Paths, path_strings
from omni_fm.shards.manifest_and_tables import (
    bad_table_error,
    locate_shard,
    read_manifest,
    read_table,
)
from omni_fm.shards.related_windows import WindowCoordinates
from omni_fm.shards.stream import StreamBatch, slots_of, stream

if TYPE_CHECKING:
    from torch.utils.data import Dataset


class ShardSet:
    """The windows of one or several shard sets, with the tables that describe them.

    Get one from :func:`open_shards`. ``len(shards)`` is the number of windows. Each table is a
    pandas DataFrame that is loaded when it is first used. After the columns that are listed here,
    a table has *facts*: any other columns that the corpus or your own tables state.

    Attributes
    ----------
    paths : list of str
        The folder or URL of each shard set, without any password or token.
    manifests : list of dict
        The content of each shard set's ``manifest.json``.
    """

    def __init__(self, paths: Paths) -> None:
        self._folders = [Location(text) for text in path_strings(paths)]
        self.paths = [str(folder) for folder in self._folders]
        self.manifests = [read_manifest(folder) for folder in self._folders]

    def __len__(self) -> int:
        return sum(manifest["counts"]["windows"] for manifest in self.manifests)

    def __repr__(self) -> str:
        return f"<ShardSet of {len(self):,} windows in {listing(self.paths)}>"

    @cached_property
    def index(self) -> pd.DataFrame:
        """The table with one row for each window. ``read`` takes its row numbers.

        The columns are ``dataset``, ``subject``, ``recording``, ``channel`` (missing for a
        multi-channel window), ``onset`` (s), ``sfreq`` (Hz) and ``modality``. If the windows are
        centred on events, the column ``event`` has the number of each window's event. That event
        has the same ``dataset``, ``recording`` and ``event`` in the table ``events``.
        """
        return self._load_table("index", count_key="windows")

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """The table with one row for each subject.

        The columns are ``dataset``, ``subject`` and ``identified``. The last is false if the
        subject is unknown, so that a recording's name stands in for it.
        """
        table = self._load_table("subjects")
        if len(self.paths) == 1:
            return table
        # One subject may have recordings in several of the shard sets.
        return table.groupby(["dataset", "subject"], sort=False, as_index=False).first()

    @cached_property
    def recordings(self) -> pd.DataFrame:
        """The table with one row for each recording.

        The columns include ``dataset``, ``subject``, ``recording``, ``modality``, ``sfreq`` (Hz),
        ``window`` (s), ``duration`` (s), the official ``split``, and the number of ``windows``.
        """
        table = self._load_table("recordings", count_key="recordings")
        duplicates = table[table.duplicated(["dataset", "recording"])]
        if len(duplicates):
            names = duplicates.dataset + "/" + duplicates.recording
            raise InputError(
                f"The recording {listing(names, 3)} is in more "
                f"than one of {listing(self.paths)}. Give each once or, if they are different "
                "recordings, shard them with different dataset=NAME."
            )
        return table

    @cached_property
    def channels(self) -> pd.DataFrame:
        """The table with one row for each channel of each recording.

        The columns include ``dataset``, ``subject``, ``recording``, ``channel`` and ``left_out``.
        The last is missing for a channel that is used, and else says why it is not.
        """
        return self._load_table("channels")

    @cached_property
    def events(self) -> pd.DataFrame:
        """The table with one row for each annotated event.

        The columns are ``dataset``, ``subject``, ``recording``, ``onset`` (s), ``duration`` (s),
        ``label`` and ``channel``. The last is missing for an event on all channels.
        """
        return self._load_table("events")

    def read(self, rows: npt.ArrayLike | slice) -> np.ndarray:
        """Read windows into memory.

        Parameters
        ----------
        rows : array-like of int, array-like of bool, or slice
            Row numbers of ``index``, in any order, or a mask over all its rows. Negative numbers
            count from the end. The windows must all have the same shape.

        Returns
        -------
        ndarray of float32, shape (n_rows, n_times)
            Signal in µV. In a multi-channel shard set, the shape is (n_rows, n_channels, n_times).

        Examples
        --------
        ::

            windows = shards.read(shards.index["channel"] == "Cz")
        """
        return self._drop_channel_axis(self._blocks.read(self._row_numbers(rows)))

    def dataset(self, rows: npt.ArrayLike | slice = slice(None)) -> "Dataset[dict[str, Any]]":
        """Return windows as a torch ``Dataset``, for use with your own ``DataLoader``.

        It reads the windows in whatever order they are asked for, and so is slower than ``stream``.

        Parameters
        ----------
        rows : array-like of int, array-like of bool, or slice
            The windows, as for ``read``. By default, all.

        Returns
        -------
        torch.utils.data.Dataset
            Each item is a dict of ``signals`` (a tensor in µV, of shape (n_times,) or
            (n_channels, n_times)), ``sfreq`` (Hz) and ``row`` (the window's row in ``index``).
        """
        from omni_fm.shards.dataset import WindowDataset

        row_numbers = self._row_numbers(rows)
        sfreq_of_block = self._blocks.table["sfreq"].astype(np.float32)
        sfreq = sfreq_of_block[self._blocks.positions_of_rows(row_numbers)]
        return WindowDataset(self.read, row_numbers, sfreq)

    def stream(
        self,
        batch_size: int = 256,
        seed: int = 0,
        rank: int = 0,
        world_size: int = 1,
        start_step: int = 0,
        epochs: int | None = 1,
    ) -> Iterator[StreamBatch]:
        """Iterate over shuffled batches of windows, as pretraining does.

        The global batch at a step depends on the data, ``batch_size`` and ``seed``, and not on the
        number of ranks. An epoch gives each window at most once. The windows that do not fill a
        last batch are dropped.

        Parameters
        ----------
        batch_size : int
            The number of windows in the global batch, over all ranks.
        seed : int
            The seed of the shuffling.
        rank, world_size : int
            The number of this process, from 0, and the number of processes that share each batch.
        start_step : int
            The first step to yield. Steps count on from one epoch to the next, and earlier
            batches are not read.
        epochs : int or None
            The number of epochs, counted from step 0. With None, the stream never ends.

        Yields
        ------
        StreamBatch
            This rank's share of the batch. It has ``step``, and the NumPy arrays ``signals`` (as
            from ``read``), ``rows`` (of ``index``) and ``sfreq`` (Hz).

        Examples
        --------
        ::

            for batch in shards.stream(batch_size=64):
                print(batch.step, batch.signals.shape)
        """
        slots = slots_of(batch_size, rank, world_size)
        batches = stream(self._blocks, batch_size, seed, slots, start_step, epochs)
        return (replace(batch, signals=self._drop_channel_axis(batch.signals)) for batch in batches)

    def _row_numbers(self, rows: npt.ArrayLike | slice) -> np.ndarray:
        """Convert any accepted form of ``rows`` to checked row numbers from 0."""
        n_windows = len(self)
        if isinstance(rows, pd.Series) and pd.api.types.is_bool_dtype(rows):
            # As in pandas, a mask is matched by its index, since its table may have been sorted.
            rows = rows.index[rows]
        numbers = np.arange(*rows.indices(n_windows)) if isinstance(rows, slice) else np.ravel(rows)
        if numbers.dtype == bool and len(numbers) == n_windows:
            numbers = np.flatnonzero(numbers)
        if len(numbers):
            are_integers = numbers.dtype.kind in "iu"
            if not are_integers or numbers.min() < -n_windows or numbers.max() >= n_windows:
                raise InputError(f"Rows should be whole numbers from 0 to {n_windows - 1:,}.")
        return numbers.astype(np.int64) % n_windows

    def _drop_channel_axis(self, signals: np.ndarray) -> np.ndarray:
        """Remove the channel axis, unless a shard set has multi-channel windows."""
        multichannel = any(manifest["spec"]["multichannel"] for manifest in self.manifests)
        return signals if multichannel else signals[:, 0]

    def _load_table(self, name: str, count_key: str | None = None) -> pd.DataFrame:
        """Join one table of all shard sets. ``count_key`` names its row count in the manifest."""
        tables = []
        for folder, manifest in zip(self._folders, self.manifests, strict=True):
            n_rows = manifest["counts"][count_key] if count_key else None
            tables.append(read_table(folder, name, n_rows).to_pandas())
        # Empty tables are not joined, so that they do not change the types of the columns.
        tables = [table for table in tables if len(table)] or tables[:1]
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)

    @cached_property
    def _blocks(self) -> Blocks:
        """The blocks of all shard sets, each with where it is stored and which rows it holds."""
        recording_keys = pd.MultiIndex.from_frame(self.recordings[["dataset", "recording"]])
        shards: list[Shard] = []
        tables = []
        for folder, manifest in zip(self._folders, self.manifests, strict=True):
            stored = read_table(folder, "blocks", manifest["counts"]["blocks"]).to_pandas()
            table = np.zeros(len(stored), BLOCK)
            for column in ("samples_at", "scaling_at", "windows", "channels", "samples", "crc32"):
                table[column] = stored[column]
            # The names of shards and recordings become positions. An unknown name becomes -1.
            shard_names = pd.Index([shard["file"] for shard in manifest["shards"]])
            shard_positions = shard_names.get_indexer(stored["shard"])
            table["shard"] = len(shards) + shard_positions
            block_keys = pd.MultiIndex.from_frame(stored[["dataset", "recording"]])
            table["recording"] = recording_keys.get_indexer(block_keys)
            if shard_positions.min() < 0 or table["recording"].min() < 0:
                raise bad_table_error(folder / "blocks.parquet")
            shards += [locate_shard(folder, shard) for shard in manifest["shards"]]
            tables.append(table)
        table = np.concatenate(tables)
        table["first_row"] = np.cumsum(table["windows"], dtype=np.int64) - table["windows"]
        table["sfreq"] = self.recordings["sfreq"].to_numpy()[table["recording"]]
        return Blocks(shards, table)


def open_shards(path: Paths) -> ShardSet:
    """Open a shard set, or several as one.

    Only the manifests are read at once. Tables and windows are read when they are used.

    Parameters
    ----------
    path : path-like, or sequence of path-like
        A folder that :func:`shard` has written, or its URL. The rows of several shard sets follow
        each other in the order given.

    Returns
    -------
    ShardSet

    Raises
    ------
    InputError
        If a path is not a finished shard set, or its format is newer than this version can read.

    Examples
    --------
    ::

        shards = omni_fm.open_shards("S")
        print(shards.index.head())
        windows = shards.read([0, 5])
    """
    return ShardSet(path)


def blocks_of(shards: ShardSet) -> Blocks:
    """Return the blocks of a shard set. This is a function, to keep them out of the public API."""
    return shards._blocks


def window_coordinates(shards: ShardSet) -> WindowCoordinates:
    """Read each window's onset and channel number, without the other columns of the index.

    The whole index would take much memory in every process of a distributed run.
    """
    tables = [
        read_table(folder, "index", manifest["counts"]["windows"], ["onset", "channel"])
        for folder, manifest in zip(shards._folders, shards.manifests, strict=True)
    ]
    channels = [pd.factorize(table["channel"].to_pandas())[0].astype(np.int32) for table in tables]
    onsets = [table["onset"].to_numpy() for table in tables]
    return WindowCoordinates(np.concatenate(onsets), np.concatenate(channels))
