"""Reads blocks straight from their places in the tar files, and checks them."""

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

_MISMATCH = "is damaged: a block does not match its checksum"
_FEW_WINDOWS = 8  # for more of a block's windows, one read of their span is quicker than one each

BLOCK = np.dtype(
    [
        ("shard", np.int32),  # a position in Blocks.shards
        ("recording", np.int32),  # a position in the table of recordings
        ("first_row", np.int64),
        ("samples_at", np.int64),
        ("scaling_at", np.int64),
        ("windows", np.int32),
        ("channels", np.int32),
        ("samples", np.int32),
        ("crc32", np.uint32),
        ("sfreq", np.float64),
    ]
)


class Shard(NamedTuple):
    location: Location
    bytes: int
    sha256: str


@dataclass(frozen=True)
class Blocks:
    """Some or all of the blocks of the open shard sets. Rows keep their numbers in the index.

    With a ``cap``, an epoch takes no more windows than that of anyone in ``owners``, which has a
    number for each recording.
    """

    shards: list[Shard]
    table: np.ndarray
    cap: int | None = None
    owners: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    _checked: set[int] = field(default_factory=set)

    def of_recordings(self, chosen: np.ndarray) -> Self:
        """Keep the blocks of the recordings that a mask over their table chooses."""
        return replace(self, table=self.table[chosen[self.table["recording"]]])

    def share(self, share: float, seed: int) -> Self:
        """Keep random blocks that hold this share of the windows. A larger share includes it."""
        order = np.random.default_rng([seed, *b"share"]).permutation(len(self.table))
        sizes = self.table["windows"][order]
        wanted = np.cumsum(sizes, dtype=np.int64) - sizes < share * self.windows
        return replace(self, table=self.table[np.sort(order[wanted])])

    @cached_property
    def is_remote(self) -> bool:
        return any(shard.location.is_remote for shard in self.shards)

    @property
    def windows(self) -> int:
        return int(self.table["windows"].sum())

    @property
    def epoch_windows(self) -> int:
        return int(self.taken(np.arange(len(self.table))).sum())

    def taken(self, order: np.ndarray) -> np.ndarray:
        """Count the windows that an epoch takes of each block, if they come in this order."""
        sizes = self.table["windows"][order].astype(np.int64)
        if self.cap is None:
            return sizes
        owners = self.owners[self.table["recording"][order]]
        grouped = np.argsort(owners, kind="stable")
        before = np.cumsum(sizes[grouped]) - sizes[grouped]
        before -= before[np.searchsorted(owners[grouped], owners[grouped])]
        sizes[grouped] = (self.cap - before).clip(0, sizes[grouped])
        return sizes

    def shape(self, positions: np.ndarray | slice = slice(None)) -> tuple[int, int]:
        """Return the (channels, samples) that the blocks share, or refuse them."""
        channels, samples = self.table["channels"][positions], self.table["samples"][positions]
        if np.ptp(channels) or np.ptp(samples):
            shapes = sorted(set(zip(channels.tolist(), samples.tolist(), strict=True)))
            raise InputError(
                "These windows differ in shape, and cannot share a batch: "
                f"{listing(f'{c} × {t}' for c, t in shapes)} (channels × samples). Keep to one "
                "modality with data.modality, or shard them with the same channels and length."
            )
        return int(channels[0]), int(samples[0])

    def rows(self, positions: np.ndarray) -> np.ndarray:
        """Turn positions among these blocks' windows into rows of the index."""
        ends = np.cumsum(self.table["windows"], dtype=np.int64)
        blocks = np.searchsorted(ends, positions, side="right")
        before = ends[blocks] - self.table["windows"][blocks]
        return self.table["first_row"][blocks] + positions - before

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """Return the position of each row's block."""
        return np.searchsorted(self._first_rows, rows, side="right") - 1

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.table["first_row"])

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Return float32 µV, (n, channels, time)."""
        positions = self.holding(rows)
        shape = self.shape(positions if len(rows) else slice(1))
        scattered = self._are_scattered(positions)
        if len(rows) and scattered.all():
            return self._read_singly(rows, positions)
        signals = np.empty((len(rows), *shape), np.float32)
        if scattered.any():
            signals[scattered] = self._read_singly(rows[scattered], positions[scattered])
        order = np.flatnonzero(~scattered)
        order = order[np.argsort(positions[order], kind="stable")]
        for group in np.split(order, np.flatnonzero(np.diff(positions[order])) + 1):
            if len(group):
                position = int(positions[group[0]])
                within = rows[group] - self.table["first_row"][position]
                first = int(within.min())
                samples, scaling = self.load(position, first, int(within.max()) + 1)
                signals[group] = decode(samples[within - first], scaling[within - first])
        return signals

    def _are_scattered(self, positions: np.ndarray) -> np.ndarray:
        """Mark the windows whose block has passed its check, and gives only a few of them."""
        blocks, block_of_row, counts = np.unique(positions, return_inverse=True, return_counts=True)
        checked = [row in self._checked for row in self._first_rows[blocks].tolist()]
        return (np.array(checked, bool) & (counts <= _FEW_WINDOWS))[block_of_row]

    def _read_singly(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Read only the bytes of these local windows, and open each file once."""
        blocks = self.table[positions]
        shapes, within = _shapes(blocks[0], len(rows)), rows - blocks["first_row"]
        samples, scaling = np.empty(shapes[0], "<i2"), np.empty(shapes[1], "<f4")
        samples_at = (blocks["samples_at"] + within * samples[0].nbytes).tolist()
        scaling_at = (blocks["scaling_at"] + within * scaling[0].nbytes).tolist()
        for shard in np.unique(blocks["shard"]):
            location = self.shards[shard].location
            with _opened(location) as file:
                for number in np.flatnonzero(blocks["shard"] == shard).tolist():
                    _read_into(samples[number], file, samples_at[number], location)
                    _read_into(scaling[number], file, scaling_at[number], location)
        return decode(samples, scaling)

    def load(self, position: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored samples and scaling of a block's windows ``first:end``.

        A block is read whole and checked the first time that it is touched, and a remote one
        every time.
        """
        block = self.table[position]
        shard = self.shards[block["shard"]]
        try:
            if shard.location.is_remote:
                samples, scaling = self._fetch(block, shard)
            elif int(block["first_row"]) in self._checked:
                return _read_windows(block, shard.location, first, end)
            else:
                samples, scaling = _read_windows(block, shard.location, 0, block["windows"])
                if checksum(samples, scaling) != block["crc32"]:
                    raise damaged(shard.location, _MISMATCH)
                self._checked.add(int(block["first_row"]))
        except FileNotFoundError:
            raise damaged(shard.location, "is missing") from None
        return samples[first:end], scaling[first:end]

    def _fetch(self, block: np.void, shard: Shard) -> tuple[np.ndarray, np.ndarray]:
        """Take a block from the cache, or else from the server, which gets a second chance."""
        cache = BlockCache()
        if arrays := _unpack(block, cache.get(_cache_key(block, shard))):
            return arrays
        for _ in range(2):
            content = shard.location.read(*_extent(block))
            found = {int(block["first_row"]): (block, content)}
            if len(content) == shard.bytes:  # this server ignores ranges, so keep all that it sent
                others = [*self.table[self.table["shard"] == block["shard"]], block]
                found = {int(b["first_row"]): (b, content[slice(*_extent(b))]) for b in others}
            if arrays := _unpack(*found[int(block["first_row"])]):
                for one, piece in found.values():
                    cache.put(_cache_key(one, shard), piece)
                return arrays
        raise damaged(shard.location, _MISMATCH)


def _shapes(block: np.void, windows: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    channels = int(block["channels"])
    return (int(windows), channels, int(block["samples"])), (int(windows), channels, 2)


def _read_windows(
    block: np.void, shard: Location, first: int, end: int
) -> tuple[np.ndarray, np.ndarray]:
    shapes = _shapes(block, end - first)
    samples, scaling = np.empty(shapes[0], "<i2"), np.empty(shapes[1], "<f4")
    with _opened(shard) as file:
        for array, at in ((samples, block["samples_at"]), (scaling, block["scaling_at"])):
            _read_into(array, file, int(at) + int(first) * array[0].nbytes, shard)
    return samples, scaling


def _opened(shard: Location) -> io.BufferedReader:
    """The buffer is tiny, so that a read fetches no more than it asks for."""
    try:
        return io.BufferedReader(io.FileIO(shard.address), buffer_size=1)
    except FileNotFoundError:
        raise damaged(shard, "is missing") from None


def _read_into(array: np.ndarray, file: io.BufferedReader, at: int, shard: Location) -> None:
    file.seek(at)
    if file.readinto(array.data) != array.nbytes:
        raise damaged(shard, "is cut short")


def _extent(block: np.void) -> tuple[int, int]:
    scaling_bytes = 8 * int(block["windows"]) * int(block["channels"])
    return int(block["samples_at"]), int(block["scaling_at"]) + scaling_bytes


def _cache_key(block: np.void, shard: Shard) -> str:
    return digest([shard.sha256, int(block["samples_at"])])


def _unpack(block: np.void, content: bytes | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the arrays in a block's extent, or None if they are not sound."""
    start, end = _extent(block)
    if content is None or len(content) != end - start:
        return None
    shapes = _shapes(block, block["windows"])
    samples = np.ndarray(shapes[0], "<i2", content)
    scaling = np.ndarray(shapes[1], "<f4", content, int(block["scaling_at"]) - start)
    return (samples, scaling) if checksum(samples, scaling) == block["crc32"] else None


def damaged(shard: object, cause: str) -> InputError:
    return InputError(
        f"The shard {shard} {cause}. Copy it again, or delete it and repeat the `omni-fm shard` "
        "command that made it."
    )
