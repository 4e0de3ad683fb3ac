"""Stream shuffled batches of windows that do not depend on the number of ranks.

A *rank* is one process of a distributed run, and the *global batch* is the windows of all ranks at
one step. A window's *row* identifies it: it is its row number in the table of all stored windows.
A window is stored as int16 *samples*, with a *scaling* (an offset and a scale) that gives µV.

Windows are stored in *blocks* of up to 64, and reading whole blocks is much faster than reading
single windows. So the stream shuffles in two stages:

1. Each epoch puts the blocks in a new random order. That gives one long sequence of windows, and a
   *position* is a window's number in that sequence.
2. The sequence is cut into up to 64 equal stretches, the *lanes*. A lane loads a few blocks at a
   time into a *pool*, shuffles the pool's windows, and hands them out in that order.

A *slot* is an index into the global batch. Each lane fills the same few slots at every step, so a
batch mixes windows from all lanes. A rank takes a range of slots, and reads only their lanes. Every
position follows from the step by arithmetic, so starting at a later step reads no earlier batch.
"""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.shards.blocks import Blocks
from omni_fm.shards.format import decode

MAX_LANES = 64
BLOCKS_PER_POOL = 4
DOWNLOAD_THREADS = 8

# Three parallel arrays of some windows: their int16 samples, their scaling, and their rows.
_WindowArrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class StreamBatch:
    """One rank's share of a global batch.

    Attributes
    ----------
    signals : ndarray of float32, shape (n_windows, n_channels, n_times)
        Signal in µV. For single-channel windows, ``ShardSet.stream`` removes the channel axis.
    rows : ndarray of int, shape (n_windows,)
        Each window's row in the shard set's index.
    sfreq : ndarray, shape (n_windows,)
        Each window's sampling rate in Hz.
    step : int
        The number of the batch, counted from 0 over all epochs.
    """

    signals: np.ndarray
    rows: np.ndarray
    sfreq: np.ndarray
    step: int


def slots_of(batch_size: int, rank: int, world_size: int) -> range:
    """Return the indices into the global batch that belong to a rank."""
    if not 0 <= rank < world_size <= batch_size:
        raise InputError(
            f"Rank {rank} of {world_size} gets no windows from a batch of {batch_size:,}. The rank "
            "should be from 0 to one less than the number of ranks, and the batch size should be "
            "at least the number of ranks."
        )
    return _equal_share(batch_size, rank, world_size)


def _equal_share(total: int, number: int, n_shares: int) -> range:
    return range(total * number // n_shares, total * (number + 1) // n_shares)


def stream(
    blocks: Blocks, batch_size: int, seed: int, slots: range, start_step: int, epochs: int | None
) -> Iterator[StreamBatch]:
    """Iterate over the given slots of each global batch of ``batch_size`` windows.

    The stream begins at ``start_step``. It ends after ``epochs`` epochs, counted from step 0, or
    never if ``epochs`` is None.

    This is not a generator itself, so that wrong arguments are refused at the call.
    """
    if min(seed, start_step, epochs or 0) < 0:
        raise InputError("seed, start_step and epochs should be 0 or more.")
    n_windows = blocks.epoch_windows
    if batch_size > n_windows:
        raise InputError(
            f"A batch of {batch_size:,} windows cannot be drawn from {n_windows:,} windows. "
            "Choose a smaller batch size."
        )
    n_channels, n_times = blocks.shape()
    steps_per_epoch = n_windows // batch_size
    first_epoch = start_step // steps_per_epoch
    epoch_numbers: Iterable[int]
    epoch_numbers = count(first_epoch) if epochs is None else range(first_epoch, epochs)

    def batches() -> Iterator[StreamBatch]:
        for epoch in epoch_numbers:
            lanes = _Epoch(blocks, seed, epoch).lanes(batch_size, steps_per_epoch, slots)
            steps_before = epoch * steps_per_epoch
            for step in range(max(start_step - steps_before, 0), steps_per_epoch):
                samples = np.empty((len(slots), n_channels, n_times), np.int16)
                scaling = np.empty((len(slots), n_channels, 2), np.float32)
                rows = np.empty(len(slots), np.int64)
                _fill_batch((samples, scaling, rows), lanes, step, blocks.is_remote)
                sfreq = blocks.table["sfreq"][blocks.positions_of_rows(rows)]
                yield StreamBatch(decode(samples, scaling), rows, sfreq, steps_before + step)

    return batches()


def _fill_batch(batch: _WindowArrays, lanes: list["_Lane"], step: int, is_remote: bool) -> None:
    if is_remote:
        # A server answers each request slowly, but can answer many at once.
        with ThreadPoolExecutor(DOWNLOAD_THREADS) as threads:
            list(threads.map(lambda lane: lane.fill(step, batch), lanes))
    else:
        for lane in lanes:
            lane.fill(step, batch)


def apportion(batch_size: int, weights: Sequence[float]) -> list[int]:
    """Divide a batch into whole numbers in proportion to weights, by largest remainders."""
    exact = batch_size * np.array(weights) / sum(weights)
    counts = np.floor(exact + 1e-9).astype(int)  # so that 2.9999999999 counts as 3
    by_largest_remainder = np.argsort(counts - exact, kind="stable")
    counts[by_largest_remainder[: batch_size - counts.sum()]] += 1
    return counts.tolist()


def mixed_stream(
    sources: Sequence[tuple[Blocks, int]], seed: int, slots: range, start_step: int
) -> Iterator[StreamBatch]:
    """Iterate without end over batches that take a fixed number of windows from each source.

    A source is a pair: some blocks, and the number of windows that each global batch takes from
    them. The sources fill the global batch in their order. Each source has its own epochs, so the
    windows of a small source repeat sooner than those of a large one.
    """
    streams = []
    first_slot = 0
    for number, (blocks, n_windows) in enumerate(sources):
        # The slots of this rank that the source fills, counted from the source's first slot.
        source_slots = range(
            max(slots.start - first_slot, 0), min(slots.stop - first_slot, n_windows)
        )
        if source_slots:
            source_seed = seed + (number << 32)  # users' seeds are below 2**32, so none clash
            streams.append(
                stream(blocks, n_windows, source_seed, source_slots, start_step, epochs=None)
            )
        first_slot += n_windows
    if len(streams) == 1:
        return streams[0]
    return (
        StreamBatch(
            signals=np.concatenate([batch.signals for batch in batches]),
            rows=np.concatenate([batch.rows for batch in batches]),
            sfreq=np.concatenate([batch.sfreq for batch in batches]),
            step=batches[0].step,
        )
        for batches in zip(*streams, strict=True)
    )


class _Epoch:
    """The sequence of windows in one epoch.

    Its i-th block is ``blocks.table[order[i]]``, and has the positions ``edges[i]:edges[i + 1]``.
    """

    def __init__(self, blocks: Blocks, seed: int, number: int) -> None:
        self.blocks = blocks
        # Each generator is seeded with these and a third number: 0 here, and above 0 for a pool.
        self.seeds = (seed, number)
        random = np.random.default_rng([*self.seeds, 0])
        order = random.permutation(len(blocks.table))
        sizes = blocks.capped_sizes(order)
        self.order = order[sizes > 0]
        sizes = sizes[sizes > 0]
        # A limit on the windows per subject can mean that only part of a block is used. That part
        # starts at a random window, so that it differs between epochs.
        self.windows_skipped = random.integers(blocks.table["windows"][self.order] - sizes + 1)
        self.edges = np.concatenate([[0], np.cumsum(sizes)])

    def lanes(self, batch_size: int, n_steps: int, rank_slots: range) -> list["_Lane"]:
        """Return the lanes that fill any of a rank's slots."""
        n_lanes = min(MAX_LANES, batch_size)
        lanes = []
        for number in range(n_lanes):
            lane_slots = _equal_share(batch_size, number, n_lanes)
            if lane_slots.start < rank_slots.stop and rank_slots.start < lane_slots.stop:
                lanes.append(_Lane(self, lane_slots, n_steps, rank_slots))
        return lanes

    def load_pool(self, position: int, lane_positions: range) -> tuple[range, _WindowArrays]:
        """Return the positions and the shuffled windows of the pool that holds ``position``."""
        block_at_position = int(np.searchsorted(self.edges, position, side="right")) - 1
        first_block = block_at_position // BLOCKS_PER_POOL * BLOCKS_PER_POOL
        end_block = min(first_block + BLOCKS_PER_POOL, len(self.order))
        # A pool never reaches beyond its lane.
        positions = range(
            max(int(self.edges[first_block]), lane_positions.start),
            min(int(self.edges[end_block]), lane_positions.stop),
        )
        pieces = []
        for i in range(first_block, end_block):
            # Subtracting this turns a position into a window's number within the stored block.
            origin = self.edges[i] - self.windows_skipped[i]
            start = max(positions.start, self.edges[i]) - origin
            stop = min(positions.stop, self.edges[i + 1]) - origin
            if start < stop:
                block = self.order[i]
                samples, scaling = self.blocks.load(block, start, stop)
                rows = self.blocks.table["first_row"][block] + np.arange(start, stop)
                pieces.append((samples, scaling, rows))

        # Each piece is copied straight to its shuffled places, which saves a second copy.
        random = np.random.default_rng([*self.seeds, 1 + positions.start])
        destinations = random.permutation(len(positions))
        pool = tuple(
            np.empty((len(positions), *array.shape[1:]), array.dtype) for array in pieces[0]
        )
        n_copied = 0
        for piece in pieces:
            n_windows = len(piece[0])
            for pool_array, piece_array in zip(pool, piece, strict=True):
                pool_array[destinations[n_copied : n_copied + n_windows]] = piece_array
            n_copied += n_windows
        return positions, pool


class _Lane:
    """A stretch of an epoch's sequence, which fills the same slots of the batch at every step."""

    def __init__(self, epoch: _Epoch, lane_slots: range, n_steps: int, rank_slots: range) -> None:
        self.epoch = epoch
        self.windows_per_step = len(lane_slots)
        self.positions = range(lane_slots.start * n_steps, lane_slots.stop * n_steps)
        # Two ranks may share a lane. This rank takes only these of the lane's windows in a step,
        first_slot = max(lane_slots.start, rank_slots.start)
        end_slot = min(lane_slots.stop, rank_slots.stop)
        self.rank_windows = range(first_slot - lane_slots.start, end_slot - lane_slots.start)
        # and puts them into its share of the batch from this index on.
        self.first_batch_index = first_slot - rank_slots.start
        self.pool_positions = range(0)
        self.pool: _WindowArrays = ()

    def fill(self, step: int, batch: _WindowArrays) -> None:
        """Copy this lane's windows for a step of the epoch into the rank's batch."""
        step_start = self.positions.start + step * self.windows_per_step
        position = step_start + self.rank_windows.start
        end = step_start + self.rank_windows.stop
        batch_index = self.first_batch_index
        while position < end:
            if position not in self.pool_positions:
                self.pool_positions, self.pool = self.epoch.load_pool(position, self.positions)
            n_windows = min(end, self.pool_positions.stop) - position
            pool_index = position - self.pool_positions.start
            for batch_array, pool_array in zip(batch, self.pool, strict=True):
                windows = pool_array[pool_index : pool_index + n_windows]
                batch_array[batch_index : batch_index + n_windows] = windows
            position += n_windows
            batch_index += n_windows
