"""Read windows from the shards, by seeking straight to their blocks.

A *block* is a run of up to 64 windows of one recording, in a shard (a tar file). It is stored as
two arrays, int16 ``samples`` and their ``scaling``, whose byte offsets and checksum are in the
table of blocks. The scaling is the offset and the scale that turn the samples into µV.

A *shard set* is a folder of shards. Its *index* is a table with one row for each window, and a
*row* here is a window's row number in the index. A block's windows have consecutive rows. A block's
*position* is its number in ``Blocks.table``. A local block is *verified* once it has passed its
checksum, and single windows may then be read from it.
"""

import io
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.cache import BlockCache
from omni_fm.shards.format import checksum, decode
from omni_fm.shards.locations import Location
from omni_fm.storage import digest

_CHECKSUM_MISMATCH = "is damaged: a block does not match its checksum"
# For more windows of one block, one read that spans them is faster than one read for each.
_MAX_SINGLE_READS = 8
# A download that fails its checksum may have been damaged on the way, so it is repeated once.
_DOWNLOAD_ATTEMPTS = 2
_SCALING_BYTES = 8  # a float32 offset and scale, for each channel of each window

# One row of the table of blocks.
BLOCK = np.dtype(
    [
        ("shard", np.int32),  # a position in Blocks.shards
        ("recording", np.int32),  # a position in the table of recordings
        ("first_row", np.int64),  # the row of the block's first window
        ("samples_at", np.int64),  # the byte offset of the samples in the shard
        ("scaling_at", np.int64),  # the byte offset of the scaling in the shard
        ("windows", np.int32),  # this and the next two are the shape of the samples
        ("channels", np.int32),
        ("samples", np.int32),
        ("crc32", np.uint32),
        ("sfreq", np.float64),
    ]
)


class Shard(NamedTuple):
    """One tar file, with the size and the checksum that the manifest states."""

    location: Location
    bytes: int
    sha256: str


@dataclass(frozen=True)
class Blocks:
    """All blocks of the open shard sets, or a selection. Selecting does not renumber the rows.

    Attributes
    ----------
    shards : list of Shard
    table : ndarray of BLOCK, shape (n_blocks,)
    max_windows_per_subject : int or None
        The most windows of one subject that an epoch may take.
    subject_of_recording : ndarray of int, shape (n_recordings,)
        A number for the subject of each recording. Needed with ``max_windows_per_subject``.
    """

    shards: list[Shard]
    table: np.ndarray
    max_windows_per_subject: int | None = None
    subject_of_recording: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    # The first rows of the local blocks that have passed their checksum. Selections share this set.
    _verified: set[int] = field(default_factory=set)

    def of_recordings(self, mask: np.ndarray) -> Self:
        """Keep the blocks of the recordings that a mask of shape (n_recordings,) selects."""
        return replace(self, table=self.table[mask[self.table["recording"]]])

    def share(self, share: float, seed: int) -> Self:
        """Keep random blocks that hold this share of the windows.

        With the same seed, a larger share includes all blocks of a smaller one.
        """
        order = np.random.default_rng([seed, *b"share"]).permutation(len(self.table))
        sizes = self.table["windows"][order]
        windows_before = np.cumsum(sizes, dtype=np.int64) - sizes
        is_kept = windows_before < share * self.windows
        return replace(self, table=self.table[np.sort(order[is_kept])])

    @cached_property
    def is_remote(self) -> bool:
        """Whether any shard is at a URL."""
        return any(shard.location.is_remote for shard in self.shards)

    @property
    def windows(self) -> int:
        """The number of windows in these blocks."""
        return int(self.table["windows"].sum())

    @property
    def epoch_windows(self) -> int:
        """The number of windows in one epoch, which ``max_windows_per_subject`` may lower."""
        return int(self.capped_sizes(np.arange(len(self.table))).sum())

    def capped_sizes(self, order: np.ndarray) -> np.ndarray:
        """Count the windows that an epoch takes from each block, in the order given.

        ``order`` holds positions of blocks. A subject's blocks are taken whole until the subject
        reaches ``max_windows_per_subject``. That block is cut short, and later ones count 0.
        """
        sizes = self.table["windows"][order].astype(np.int64)
        if self.max_windows_per_subject is None:
            return sizes
        subjects = self.subject_of_recording[self.table["recording"][order]]
        by_subject = np.argsort(subjects, kind="stable")
        sorted_subjects = subjects[by_subject]
        sorted_sizes = sizes[by_subject]
        windows_before = np.cumsum(sorted_sizes) - sorted_sizes
        # Searching a sorted array for its own values finds the first occurrence of each.
        first_block_of_subject = np.searchsorted(sorted_subjects, sorted_subjects)
        subject_windows_before = windows_before - windows_before[first_block_of_subject]
        sizes[by_subject] = (self.max_windows_per_subject - subject_windows_before).clip(
            0, sorted_sizes
        )
        return sizes

    def shape(self, positions: np.ndarray | slice = slice(None)) -> tuple[int, int]:
        """Return the windows' (n_channels, n_times). Raise if it differs between the blocks."""
        n_channels = self.table["channels"][positions]
        n_times = self.table["samples"][positions]
        if np.ptp(n_channels) or np.ptp(n_times):
            shapes = sorted(set(zip(n_channels.tolist(), n_times.tolist(), strict=True)))
            shape_list = listing(f"{channels} × {times}" for channels, times in shapes)
            raise InputError(
                "These windows differ in shape, and cannot share a batch: "
                f"{shape_list} (channels × samples). Keep to one "
                "modality with data.modality, or shard them with the same channels and length."
            )
        return int(n_channels[0]), int(n_times[0])

    def rows(self, window_numbers: np.ndarray) -> np.ndarray:
        """Return the rows of windows that are numbered from 0 within these blocks."""
        ends = np.cumsum(self.table["windows"], dtype=np.int64)
        positions = np.searchsorted(ends, window_numbers, side="right")
        windows_before = ends[positions] - self.table["windows"][positions]
        return self.table["first_row"][positions] + window_numbers - windows_before

    def positions_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the position of the block that holds each row. The rows must be in ``table``."""
        return np.searchsorted(self._first_rows, rows, side="right") - 1

    @cached_property
    def _first_rows(self) -> np.ndarray:
        # searchsorted would otherwise copy this column in every call.
        return np.ascontiguousarray(self.table["first_row"])

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Return the windows at these rows, in float32 µV, as (n_rows, n_channels, n_times)."""
        positions = self.positions_of_rows(rows)
        # An empty result takes its shape from the first block.
        shape = self.shape(positions if len(rows) else slice(1))
        is_scattered = self._are_scattered(positions)
        if len(rows) and is_scattered.all():
            return self._read_singly(rows, positions)
        signals = np.empty((len(rows), *shape), np.float32)
        if is_scattered.any():
            signals[is_scattered] = self._read_singly(rows[is_scattered], positions[is_scattered])

        # The other windows take one read for each block.
        others = np.flatnonzero(~is_scattered)
        others = others[np.argsort(positions[others], kind="stable")]
        block_changes = np.flatnonzero(np.diff(positions[others])) + 1
        for group in np.split(others, block_changes):
            if not len(group):
                continue
            position = int(positions[group[0]])
            in_block = rows[group] - self.table["first_row"][position]
            first = int(in_block.min())
            samples, scaling = self.load(position, first, int(in_block.max()) + 1)
            signals[group] = decode(samples[in_block - first], scaling[in_block - first])
        return signals

    def _are_scattered(self, positions: np.ndarray) -> np.ndarray:
        """Return a mask of the windows to read one by one, given the position of each one's block.

        A window is read alone if its block is verified and few windows of that block are wanted.
        """
        blocks, block_of_row, counts = np.unique(positions, return_inverse=True, return_counts=True)
        is_verified = [row in self._verified for row in self._first_rows[blocks].tolist()]
        return (np.array(is_verified, bool) & (counts <= _MAX_SINGLE_READS))[block_of_row]

    def _read_singly(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Read only the bytes of these local windows, and open each file once."""
        blocks = self.table[positions]
        in_block = rows - blocks["first_row"]
        samples, scaling = _empty_arrays(blocks[0], len(rows))
        samples_offsets = (blocks["samples_at"] + in_block * samples[0].nbytes).tolist()
        scaling_offsets = (blocks["scaling_at"] + in_block * scaling[0].nbytes).tolist()
        for shard in np.unique(blocks["shard"]):
            location = self.shards[shard].location
            with _open_shard(location) as file:
                for window in np.flatnonzero(blocks["shard"] == shard).tolist():
                    _read_into(samples[window], file, samples_offsets[window], location)
                    _read_into(scaling[window], file, scaling_offsets[window], location)
        return decode(samples, scaling)

    def load(self, position: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored samples and scaling of the windows ``first:end`` of one block.

        To verify its checksum, a local block is read whole the first time that it is used, and a
        remote block every time.
        """
        block = self.table[position]
        shard = self.shards[block["shard"]]
        try:
            if shard.location.is_remote:
                samples, scaling = self._fetch(block, shard)
            elif int(block["first_row"]) in self._verified:
                return _read_windows(block, shard.location, first, end)
            else:
                samples, scaling = _read_windows(block, shard.location, 0, block["windows"])
                if checksum(samples, scaling) != block["crc32"]:
                    raise damaged_shard_error(shard.location, _CHECKSUM_MISMATCH)
                self._verified.add(int(block["first_row"]))
        except FileNotFoundError:
            raise damaged_shard_error(shard.location, "is missing") from None
        return samples[first:end], scaling[first:end]

    def _fetch(self, block: np.void, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        """Take a remote block from the cache, or else download and cache it."""
        cache = BlockCache()
        arrays = _unpack(block, cache.get(_cache_key(block, shard)))
        if arrays:
            return arrays
        for _ in range(_DOWNLOAD_ATTEMPTS):
            content = shard.location.read(*_byte_range(block))
            to_cache = {_cache_key(block, shard): content}
            if len(content) == shard.bytes:
                # This server ignores ranges and has sent the whole shard, so keep all its blocks.
                shard_blocks = [*self.table[self.table["shard"] == block["shard"]], block]
                to_cache = {
                    _cache_key(other, shard): content[slice(*_byte_range(other))]
                    for other in shard_blocks
                }
            arrays = _unpack(block, to_cache[_cache_key(block, shard)])
            if arrays:
                for key, block_bytes in to_cache.items():
                    cache.put(key, block_bytes)
                return arrays
        raise damaged_shard_error(shard.location, _CHECKSUM_MISMATCH)


def _array_shapes(block: np.void, n_windows: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shapes of the samples and of the scaling, for this many windows of a block."""
    n_channels = int(block["channels"])
    n_times = int(block["samples"])
    return (int(n_windows), n_channels, n_times), (int(n_windows), n_channels, 2)


def _empty_arrays(block: np.void, n_windows: int) -> tuple[np.ndarray, np.ndarray]:
    samples_shape, scaling_shape = _array_shapes(block, n_windows)
    return np.empty(samples_shape, "<i2"), np.empty(scaling_shape, "<f4")


def _read_windows(
    block: np.void, shard: Location, first: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    samples, scaling = _empty_arrays(block, end - first)
    with _open_shard(shard) as file:
        _read_into(samples, file, int(block["samples_at"]) + int(first) * samples[0].nbytes, shard)
        _read_into(scaling, file, int(block["scaling_at"]) + int(first) * scaling[0].nbytes, shard)
    return samples, scaling


def _open_shard(shard: Location) -> io.BufferedReader:
    try:
        # The buffer is tiny, so that a read fetches no more than it asks for.
        return io.BufferedReader(io.FileIO(shard.address), buffer_size=1)
    except FileNotFoundError:
        raise damaged_shard_error(shard, "is missing") from None


def _read_into(array: np.ndarray, file: io.BufferedReader, offset: int, shard: Location) -> None:
    file.seek(offset)
    if file.readinto(array.data) != array.nbytes:
        raise damaged_shard_error(shard, "is cut short")


def _byte_range(block: np.void) -> tuple[int, int]:
    """Return where a block's samples start, and where its scaling ends, in the shard."""
    scaling_bytes = _SCALING_BYTES * int(block["windows"]) * int(block["channels"])
    return int(block["samples_at"]), int(block["scaling_at"]) + scaling_bytes


def _cache_key(block: np.void, shard: Shard) -> str:
    return digest([shard.sha256, int(block["samples_at"])])


def _unpack(block: np.void, content: bytes | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the two arrays in a block's byte range, or None if the size or checksum is wrong."""
    start, end = _byte_range(block)
    if content is None or len(content) != end - start:
        return None
    samples_shape, scaling_shape = _array_shapes(block, block["windows"])
    samples = np.ndarray(samples_shape, "<i2", content)
    scaling = np.ndarray(scaling_shape, "<f4", content, offset=int(block["scaling_at"]) - start)
    if checksum(samples, scaling) != block["crc32"]:
        return None
    return samples, scaling


def damaged_shard_error(shard: object, cause: str) -> InputError:
    """Return the error for a shard that cannot be used. ``cause`` is like "is missing"."""
    return InputError(
        f"The shard {shard} {cause}. Copy it again, or delete it and repeat the `omni-fm shard` "
        "command that made it."
    )
