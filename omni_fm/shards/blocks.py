"""Reads blocks straight from their places in the tar files, and checks them."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.format import decode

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


@dataclass(frozen=True)
class Blocks:
    """Some or all of the blocks of the open shard sets. Rows keep their numbers in the index."""

    shards: list[Path]
    table: np.ndarray
    _checked: set[int] = field(default_factory=set)

    def of_recordings(self, chosen: np.ndarray) -> Self:
        """Keep the blocks of the recordings that a mask over their table chooses."""
        return replace(self, table=self.table[chosen[self.table["recording"]]])

    @property
    def windows(self) -> int:
        return int(self.table["windows"].sum())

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
        signals = np.empty((len(rows), *shape), np.float32)
        order = np.argsort(positions, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(positions[order])) + 1):
            if len(group):
                position = int(positions[group[0]])
                within = rows[group] - self.table["first_row"][position]
                first = int(within.min())
                samples, scaling = self.load(position, first, int(within.max()) + 1)
                signals[group] = decode(samples[within - first], scaling[within - first])
        return signals

    def load(self, position: int, first: int, end: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored samples and scaling of a block's windows ``first:end``.

        A block is read whole and checked the first time that it is touched.
        """
        block = self.table[position]
        checked = int(block["first_row"]) in self._checked
        start, stop = (first, end) if checked else (0, int(block["windows"]))
        samples = np.empty((stop - start, block["channels"], block["samples"]), "<i2")
        scaling = np.empty((stop - start, block["channels"], 2), "<f4")
        path = self.shards[block["shard"]]
        try:
            with path.open("rb") as file:
                for array, at in ((samples, block["samples_at"]), (scaling, block["scaling_at"])):
                    file.seek(int(at) + start * array[0].nbytes)
                    if file.readinto(array.data.cast("B")) != array.nbytes:
                        raise damaged(path, "is cut short")
        except FileNotFoundError:
            raise damaged(path, "is missing") from None
        if not checked:
            if zlib.crc32(scaling.data, zlib.crc32(samples.data)) != block["crc32"]:
                raise damaged(path, "is damaged: a block does not match its checksum")
            self._checked.add(int(block["first_row"]))
        return samples[first - start : end - start], scaling[first - start : end - start]


def damaged(shard: Path, cause: str) -> InputError:
    return InputError(
        f"The shard {shard} {cause}. Copy it again, or delete it and repeat the `omni-fm shard` "
        "command that made it."
    )
