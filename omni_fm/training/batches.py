"""Make the batches that the loop trains and validates on.

The *global batch* is all the windows of one step. It depends only on the seed, the step and the
data, so a run can resume at any step and on any number of ranks. A *slot* is a position in the
global batch, and each *rank* (process of the run) reads only the windows of its slots.

Pretraining reads from *sources*: groups of blocks that fill a fixed number of slots in each batch.
A *block* is a run of windows that are stored together in a shard, and a *row* is a window's number
in the index of the *shard set* (the folder of shards). Fine-tuning reads from ``Examples``, which
are windows with *targets* (class numbers).
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from omni_fm.extension.batch import Batch
from omni_fm.extension.examples import Examples
from omni_fm.processes import prefetch
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Train
from omni_fm.shards.blocks import Blocks
from omni_fm.shards.related_windows import RelatedWindows
from omni_fm.shards.stream import mixed_stream, slots_of

# A generator is seeded with a *key*: a list of integers that begins with the run's seed and one of
# these numbers. So no two uses of the seed draw the same values.
_WINDOWS, _SAMPLING, _VALIDATION, _TORCH = range(4)


def step_seed(seed: int, step: int, rank: int) -> int:
    """Return torch's seed for one step on one rank, so that a checkpoint needs no random state."""
    return int(np.random.default_rng([seed, _TORCH, step, rank]).integers(2**63))


def _make_batch(
    signals: np.ndarray,
    sfreq: np.ndarray,
    key: list[int],
    window_numbers: np.ndarray,
    targets: np.ndarray | None = None,
) -> Batch:
    """Build a batch in which each window's seed follows from ``key`` and the window's number."""
    base_seed = np.random.default_rng(key).integers(2**62)
    # The seeds are 2**32 apart, because Batch adds a 32-bit number for the purpose of each draw.
    seeds = base_seed + (window_numbers.astype(np.int64) << 32)
    return Batch(
        signals=torch.from_numpy(signals),
        sfreq=torch.from_numpy(sfreq.astype(np.float32)),
        seeds=torch.from_numpy(seeds),
        targets=None if targets is None else torch.from_numpy(targets.astype(np.int64)),
    )


def streamed_batches(
    sources: Sequence[tuple[Blocks, int]], seed: int, ranks: Ranks, start: int
) -> Iterator[Batch]:
    """Yield pretraining batches without end, going through the windows epoch by epoch.

    Each source comes with its number of slots. ``start`` is the number of steps already done.
    """
    batch_size = sum(n_slots for _, n_slots in sources)
    slots = slots_of(batch_size, ranks.rank, ranks.size)
    for windows in mixed_stream(sources, seed, slots, start):
        key = [seed, _WINDOWS, windows.step]
        yield _make_batch(windows.signals, windows.sfreq, key, windows.rows)


def related_batches(
    sources: Sequence[tuple[RelatedWindows, int]], seed: int, ranks: Ranks, start: int
) -> Iterator[Batch]:
    """Yield pretraining batches of randomly drawn groups of windows, with their partners.

    A *partner* is a second window that the objective wants for each window, such as one that is
    near it in time. Partners arrive in ``Batch.others``. The arguments are as for
    ``streamed_batches``.
    """
    for step in itertools.count(start):
        yield _draw_related_batch(sources, [seed, _WINDOWS, step], ranks)


def _draw_related_batch(
    sources: Sequence[tuple[RelatedWindows, int]], key: list[int], ranks: Ranks
) -> Batch:
    """Draw this rank's slots of one global batch, with the partners in ``Batch.others``."""
    batch_size = sum(n_slots for _, n_slots in sources)
    slots = slots_of(batch_size, ranks.rank, ranks.size)
    signals_by_source = []  # for each source: its windows, then each kind of partner
    sfreq_by_source = []
    first_slot = 0
    for source_number, (source, n_slots) in enumerate(sources):
        # This rank's slots that the source fills, counted from the source's first slot.
        local_slots = range(max(slots.start - first_slot, 0), min(slots.stop - first_slot, n_slots))
        if local_slots:
            rng = np.random.default_rng([*key, _SAMPLING, source_number])
            rows, partner_rows = source.draw(n_slots, rng, local_slots)
            # One read serves a window and its partners, which often share a block.
            blocks = source.blocks
            signals = blocks.read(np.concatenate([rows, *partner_rows.values()]))
            signals_by_source.append(np.split(signals, 1 + len(partner_rows)))
            sfreq_by_source.append(blocks.table["sfreq"][blocks.positions_of_rows(rows)])
        first_slot += n_slots

    sfreq = _concatenate(sfreq_by_source)
    # Join the sources: batch 0 holds the windows, and each later one holds one kind of partner.
    batch, *partner_batches = (
        _make_batch(_concatenate(arrays), sfreq, [*key, _WINDOWS, number], np.array(slots))
        for number, arrays in enumerate(zip(*signals_by_source, strict=True))
    )
    first_source, _ = sources[0]
    partners = dict(zip(first_source.needs.partners, partner_batches, strict=True))
    return replace(batch, others=partners)


def _concatenate(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays, without the cost of a copy if there is only one."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def sampled_batches(
    examples: Examples,
    others: Mapping[str, Examples],
    balanced: bool,
    train: Train,
    seed: int,
    ranks: Ranks,
    start: int,
) -> Iterator[Batch]:
    """Yield fine-tuning batches without end, drawn at random with replacement.

    With ``balanced``, every class is equally likely. Each of ``others`` is drawn from in the same
    way, and arrives in ``Batch.others``. ``start`` is the number of steps already done.
    """
    slots = np.array(slots_of(train.batch_size, ranks.rank, ranks.size))

    def draw_batches(source: Examples, stream_number: int) -> Iterator[Batch]:
        targets = source.targets
        # Without balancing, all windows count as one class.
        classes = targets if balanced and targets is not None else np.zeros(len(source), int)
        # In this order, each class is one run of positions, with a start and a size.
        positions_by_class = np.argsort(classes, kind="stable")
        _, class_starts, class_sizes = np.unique(
            classes[positions_by_class], return_index=True, return_counts=True
        )
        for step in itertools.count(start):
            rng = np.random.default_rng([seed, _SAMPLING, step, stream_number])
            drawn_classes = rng.integers(len(class_sizes), size=train.batch_size)
            within_class = rng.integers(class_sizes[drawn_classes])
            positions = positions_by_class[class_starts[drawn_classes] + within_class][slots]
            signals, sfreq = source.read(positions)
            batch_targets = None if targets is None else targets[positions]
            key = [seed, _WINDOWS, step, stream_number]
            yield _make_batch(signals, sfreq, key, slots, batch_targets)

    other_streams = {
        name: draw_batches(others[name], number) for number, name in enumerate(others, start=1)
    }
    for batch in draw_batches(examples, 0):
        yield replace(batch, others={name: next(stream) for name, stream in other_streams.items()})


def _validation_positions(
    n_windows: int, train: Train, seed: int, ranks: Ranks, gathers: bool
) -> list[np.ndarray]:
    """Choose the validation windows, and return the positions in each of this rank's batches."""
    rng = np.random.default_rng([seed, _VALIDATION])
    if gathers:
        # The loss depends on the rest of its batch, so the ranks share full global batches, as in
        # training. If there are too few windows for one batch, np.resize repeats them.
        shape = (_count_full_batches(n_windows, train), train.batch_size)
        chosen = rng.choice(n_windows, min(n_windows, math.prod(shape)), replace=False)
        slots = slots_of(train.batch_size, ranks.rank, ranks.size)
        return list(np.resize(chosen, shape)[:, slots])

    # Otherwise the ranks take turns, with batches that need no more memory than in training.
    chosen = np.sort(rng.choice(n_windows, min(n_windows, train.validation_windows), replace=False))
    micro_batch_size = max(1, train.batch_size // (ranks.size * train.accumulation))
    starts = range(0, len(chosen), micro_batch_size)[ranks.rank :: ranks.size]
    return [chosen[start : start + micro_batch_size] for start in starts]


def _count_full_batches(n_windows: int, train: Train) -> int:
    return max(1, min(n_windows, train.validation_windows) // train.batch_size)


def related_validation_batches(
    source: RelatedWindows, train: Train, seed: int, ranks: Ranks
) -> Iterator[Batch]:
    """Yield this rank's validation batches for training with ``related_batches``.

    Every call gives the same groups and partners, so that losses can be compared.
    """
    for number in range(_count_full_batches(source.blocks.windows, train)):
        yield _draw_related_batch([(source, train.batch_size)], [seed, _VALIDATION, number], ranks)


def streamed_validation_batches(
    blocks: Blocks, train: Train, seed: int, ranks: Ranks, gathers: bool = False
) -> Iterator[Batch]:
    """Yield this rank's validation batches for training with ``streamed_batches``.

    Every call gives the same windows with the same masks, so that losses can be compared.
    ``gathers`` says whether the loss compares windows across the global batch.
    """
    for positions in _validation_positions(blocks.windows, train, seed, ranks, gathers):
        rows = blocks.rows(positions)
        sfreq = blocks.table["sfreq"][blocks.positions_of_rows(rows)]
        yield _make_batch(blocks.read(rows), sfreq, [seed, _VALIDATION], rows)


def sampled_validation_batches(
    examples: Examples, balanced: bool, train: Train, seed: int, ranks: Ranks, gathers: bool = False
) -> Iterator[Batch]:
    """Yield this rank's validation batches for training with ``sampled_batches``.

    With ``balanced``, the windows of the rarer classes are repeated, so that the classes weigh the
    same, as they do in training. ``gathers`` is as for ``streamed_validation_batches``.
    """
    targets = examples.targets
    pool = np.arange(len(examples))  # the positions in ``examples`` to choose from
    if balanced and targets is not None:
        class_members = [np.flatnonzero(targets == target) for target in np.unique(targets)]
        pool = np.concatenate(
            [np.resize(members, max(map(len, class_members))) for members in class_members]
        )
    for pool_positions in _validation_positions(len(pool), train, seed, ranks, gathers):
        positions = pool[pool_positions]
        signals, sfreq = examples.read(positions)
        batch_targets = None if targets is None else targets[positions]
        yield _make_batch(signals, sfreq, [seed, _VALIDATION], pool_positions, batch_targets)


def prefetch_to_device(batches: Iterator[Batch], device: torch.device) -> Iterator[Batch]:
    """Move batches to the device. For a GPU, a thread reads and pins the next batch meanwhile."""
    if device.type == "cpu":
        return batches  # training leaves no core free for a reading thread

    def pinned_batches() -> Iterator[Batch]:
        torch.cuda.set_device(device)  # a new thread starts on the first GPU
        for batch in batches:
            yield batch.map(torch.Tensor.pin_memory)

    def to_device(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(device, non_blocking=True)

    return (batch.map(to_device) for batch in prefetch(pinned_batches()))
