"""Windows of the shard sets as a model takes them, and running a model over many of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from torch import Tensor, nn

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.fitting import Examples
from omni_fm.extension.networks import InputNeeds
from omni_fm.models.model import INFERENCE_VALUES, infer
from omni_fm.models.rates import convert, converted_length, model_rate
from omni_fm.progress import progress
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.signals.preprocessing import Resolved
from omni_fm.training.ranks import Ranks


def rates_for(shards: ShardSet, chosen: np.ndarray, known: Sequence[Resolved]) -> np.ndarray:
    """Return the rate that each chosen recording is brought to. The others keep theirs."""
    recordings = shards.recordings
    rates = recordings["sfreq"].to_numpy(copy=True)
    for (sfreq, modality), group in recordings[chosen].groupby(["sfreq", "modality"]):
        rates[group.index] = model_rate(known, sfreq, modality)
    return rates


@dataclass(frozen=True)
class ShardExamples:
    """``rates`` has, for each recording, the rate that its windows are given at."""

    shards: ShardSet
    rates: np.ndarray
    needs: InputNeeds
    rows: np.ndarray
    targets: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def index(self) -> pd.DataFrame:
        return self.shards.index.iloc[self.rows]

    def select(self, positions: np.ndarray, targets: np.ndarray | None = None) -> Self:
        return replace(self, rows=self.rows[positions], targets=targets)

    def _kinds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct (channels, samples, stored rate, given rate), and each row's."""
        blocks = blocks_of(self.shards)
        positions, block_of_row = np.unique(blocks.holding(rows), return_inverse=True)
        table = blocks.table[positions]
        columns = [
            table["channels"],
            table["samples"],
            table["sfreq"],
            self.rates[table["recording"]],
        ]
        kinds, kind_of_block = np.unique(np.stack(columns, axis=1), axis=0, return_inverse=True)
        return kinds, kind_of_block.ravel()[block_of_row]

    def shape(self) -> tuple[int, int]:
        """Return the (channels, samples) of the windows as given, or refuse them."""
        shapes = set()
        for channels, samples, sfreq, rate in self._kinds(self.rows)[0].tolist():
            shape = int(channels), converted_length(self.needs, int(samples), sfreq, rate)
            self.needs.check(*shape, rate)
            shapes.add(shape)
        if len(shapes) > 1:
            raise InputError(
                f"At the model's rates these windows differ in shape "
                f"({listing(f'{c} × {t}' for c, t in sorted(shapes))}). Keep to one modality with "
                "data.modality, or shard them with the same channels and length."
            )
        return shapes.pop()

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self.rows[positions]
        kinds, kind_of_row = self._kinds(rows)
        parts = [
            convert(blocks_of(self.shards).read(rows[kind_of_row == kind]), sfreq, rate, self.needs)
            for kind, (_, _, sfreq, rate) in enumerate(kinds.tolist())
        ]
        if len(parts) > 1:
            parts = [np.concatenate(parts)[np.argsort(np.argsort(kind_of_row, kind="stable"))]]
        return parts[0], kinds[kind_of_row, 3]

    def by_kind(self) -> list[np.ndarray]:
        """Group the positions of windows that can share a batch."""
        kinds, kind_of_row = self._kinds(self.rows)
        return [np.flatnonzero(kind_of_row == kind) for kind in range(len(kinds))]


def apply(
    network: nn.Module,
    function: Callable[[Tensor, Tensor], Tensor],
    examples: Examples,
    ranks: Ranks,
    what: str,
) -> np.ndarray:
    """Run a network over each window exactly once, on whichever rank, and give all the result."""
    network.to(ranks.device).eval()
    kinds = (
        examples.by_kind() if isinstance(examples, ShardExamples) else [np.arange(len(examples))]
    )
    batches = []
    for positions in kinds:
        size = max(1, INFERENCE_VALUES // examples.read(positions[:1])[0].size)
        batches += np.split(positions, range(size, len(positions), size))
    done = np.cumsum([len(batch) for batch in batches])
    own = []
    with progress(what, len(examples), "windows") as update:
        for number in range(ranks.rank, len(batches), ranks.size):
            own.append(infer(network, function, *examples.read(batches[number])))
            update(done[min(number + ranks.size, len(batches)) - 1])
    shares = ranks.gather(own)
    results = np.concatenate([shares[n % ranks.size][n // ranks.size] for n in range(len(batches))])
    return results[np.argsort(np.concatenate(batches))]
