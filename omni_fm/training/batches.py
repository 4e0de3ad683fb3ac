"""Makes the batches that the loop trains and validates on."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count

import numpy as np
import torch

from omni_fm.extension.batch import Batch
from omni_fm.extension.fitting import Examples
from omni_fm.processes import ahead
from omni_fm.recipes.schemas import Train
from omni_fm.shards.blocks import Blocks
from omni_fm.shards.related_windows import RelatedWindows
from omni_fm.shards.stream import mixed, slots_of
from omni_fm.training.ranks import Ranks

# Each use of the seed has its own number, so that no two draw the same values.
_WINDOWS, _SAMPLING, _VALIDATION, _TORCH = range(4)


def step_seed(seed: int, step: int, rank: int) -> int:
    """Seed torch anew at each step, so that a checkpoint needs no random state."""
    return int(np.random.default_rng([seed, _TORCH, step, rank]).integers(2**63))


def _batch(
    signals: np.ndarray,
    sfreq: np.ndarray,
    key: list[int],
    numbers: np.ndarray,
    targets: np.ndarray | None = None,
) -> Batch:
    base = np.random.default_rng(key).integers(2**62)
    return Batch(
        signals=torch.from_numpy(signals),
        sfreq=torch.from_numpy(sfreq.astype(np.float32)),
        # Batch adds a 32-bit number for the purpose of each draw.
        seeds=torch.from_numpy(base + (numbers.astype(np.int64) << 32)),
        targets=None if targets is None else torch.from_numpy(targets.astype(np.int64)),
    )


def streamed(
    sources: Sequence[tuple[Blocks, int]], seed: int, ranks: Ranks, start: int
) -> Iterator[Batch]:
    """Go through the windows epoch by epoch, with the given number of each source in a batch."""
    slots = slots_of(sum(size for _, size in sources), ranks.rank, ranks.size)
    for part in mixed(sources, seed, slots, start):
        yield _batch(part.signals, part.sfreq, [seed, _WINDOWS, part.step], part.rows)


def related(
    sources: Sequence[tuple[RelatedWindows, int]], seed: int, ranks: Ranks, start: int
) -> Iterator[Batch]:
    """Draw groups of windows with their partners, the given number from each source."""
    for step in count(start):
        yield _related_batch(sources, [seed, _WINDOWS, step], ranks)


def _related_batch(
    sources: Sequence[tuple[RelatedWindows, int]], key: list[int], ranks: Ranks
) -> Batch:
    slots = slots_of(sum(size for _, size in sources), ranks.rank, ranks.size)
    signals, sfreq, first = [], [], 0
    for number, (source, size) in enumerate(sources):
        if wanted := range(max(slots.start - first, 0), min(slots.stop - first, size)):
            random = np.random.default_rng([*key, _SAMPLING, number])
            rows, partners = source.draw(size, random, wanted)
            # One read serves a window and its partners, which often share a block.
            all_rows, blocks = np.concatenate([rows, *partners.values()]), source.blocks
            signals.append(np.split(blocks.read(all_rows), 1 + len(partners)))
            sfreq.append(blocks.table["sfreq"][blocks.holding(rows)])
        first += size
    windows, *others = (
        _batch(_joined(parts), _joined(sfreq), [*key, 0, number], np.array(slots))
        for number, parts in enumerate(zip(*signals, strict=True))
    )
    return replace(windows, others=dict(zip(sources[0][0].needs.partners, others, strict=True)))


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def sampled(
    examples: Examples,
    others: Mapping[str, Examples],
    balanced: bool,
    train: Train,
    seed: int,
    ranks: Ranks,
    start: int,
) -> Iterator[Batch]:
    """Draw each batch at random, with every class equally likely if ``balanced``."""
    size = train.batch_size
    slots = np.array(slots_of(size, ranks.rank, ranks.size))

    def draws(source: Examples, number: int) -> Iterator[Batch]:
        targets = source.targets
        classes = targets if balanced and targets is not None else np.zeros(len(source), int)
        order = np.argsort(classes, kind="stable")
        _, firsts, counts = np.unique(classes[order], return_index=True, return_counts=True)
        for step in count(start):
            random = np.random.default_rng([seed, _SAMPLING, step, number])
            drawn = random.integers(len(counts), size=size)
            positions = order[firsts[drawn] + random.integers(counts[drawn])][slots]
            own = None if targets is None else targets[positions]
            yield _batch(*source.read(positions), [seed, _WINDOWS, step, number], slots, own)

    further = {name: draws(others[name], number) for number, name in enumerate(others, 1)}
    for batch in draws(examples, 0):
        yield replace(batch, others={name: next(batches) for name, batches in further.items()})


def _validation_share(
    total: int, train: Train, seed: int, ranks: Ranks, gathers: bool
) -> list[np.ndarray]:
    """Choose the validation windows, and return this rank's batches of their positions.

    A loss that ``gathers`` depends on the rest of its batch, so all ranks share whole batches.
    """
    random = np.random.default_rng([seed, _VALIDATION])
    if gathers:
        shape = (_whole_batches(total, train), train.batch_size)
        chosen = random.choice(total, min(total, math.prod(shape)), replace=False)
        return list(np.resize(chosen, shape)[:, slots_of(train.batch_size, ranks.rank, ranks.size)])
    chosen = np.sort(random.choice(total, min(total, train.validation_windows), replace=False))
    size = max(1, train.batch_size // (ranks.size * train.accumulation))
    starts = range(0, len(chosen), size)[ranks.rank :: ranks.size]
    return [chosen[start : start + size] for start in starts]


def _whole_batches(total: int, train: Train) -> int:
    return max(1, min(total, train.validation_windows) // train.batch_size)


def validation_related(
    source: RelatedWindows, train: Train, seed: int, ranks: Ranks
) -> Iterator[Batch]:
    """The same groups and partners each time, so that losses can be compared."""
    for number in range(_whole_batches(source.blocks.windows, train)):
        yield _related_batch([(source, train.batch_size)], [seed, _VALIDATION, number], ranks)


def validation_blocks(
    blocks: Blocks, train: Train, seed: int, ranks: Ranks, gathers: bool = False
) -> Iterator[Batch]:
    """The same windows with the same masks each time, so that losses can be compared."""
    for positions in _validation_share(blocks.windows, train, seed, ranks, gathers):
        rows = blocks.rows(positions)
        sfreq = blocks.table["sfreq"][blocks.holding(rows)]
        yield _batch(blocks.read(rows), sfreq, [seed, _VALIDATION], rows)


def validation_examples(
    examples: Examples, balanced: bool, train: Train, seed: int, ranks: Ranks, gathers: bool = False
) -> Iterator[Batch]:
    """If training weighs the classes alike, so does validation, by repeating the rarer ones."""
    targets, pool = examples.targets, np.arange(len(examples))
    if balanced and targets is not None:
        members = [np.flatnonzero(targets == value) for value in np.unique(targets)]
        pool = np.concatenate([np.resize(own, max(map(len, members))) for own in members])
    for numbers in _validation_share(len(pool), train, seed, ranks, gathers):
        positions = pool[numbers]
        own = None if targets is None else targets[positions]
        yield _batch(*examples.read(positions), [seed, _VALIDATION], numbers, own)


def prefetched(batches: Iterator[Batch], device: torch.device) -> Iterator[Batch]:
    """On a GPU, read and pin the next batch while this one is used. A CPU has no core to spare."""
    if device.type == "cpu":
        return batches

    def pinned() -> Iterator[Batch]:
        torch.cuda.set_device(device)  # a new thread starts on the first GPU
        yield from (batch.map(torch.Tensor.pin_memory) for batch in batches)

    return (batch.map(lambda x: x.to(device, non_blocking=True)) for batch in ahead(pinned()))
