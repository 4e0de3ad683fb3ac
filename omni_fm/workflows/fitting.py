"""What the platform lends an adapter: its windows, cached embeddings and the training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.extension.fitting import Examples
from omni_fm.extension.networks import Encoder, Objective
from omni_fm.extension.tasks import Tables
from omni_fm.recipes.schemas import Train
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import atomic
from omni_fm.training.batches import kept_back_examples, sampled
from omni_fm.training.loop import Loop
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import apply
from omni_fm.workflows.run_folder import fingerprint


class SomeTables:
    """The tables of some recordings alone."""

    def __init__(self, shards: ShardSet, chosen: np.ndarray) -> None:
        self._shards = shards
        self.recordings = shards.recordings[chosen]

    def _within(self, table: pd.DataFrame, key: str = "recording") -> pd.DataFrame:
        own, chosen = (
            pd.MultiIndex.from_frame(t[["dataset", key]]) for t in (table, self.recordings)
        )
        return table[own.isin(chosen)]

    @cached_property
    def index(self) -> pd.DataFrame:
        return self._within(self._shards.index)

    @cached_property
    def subjects(self) -> pd.DataFrame:
        return self._within(self._shards.subjects, "subject")

    @cached_property
    def channels(self) -> pd.DataFrame:
        return self._within(self._shards.channels)

    @cached_property
    def events(self) -> pd.DataFrame:
        return self._within(self._shards.events)


@dataclass
class RunFitting:
    seed: int
    classes: Sequence[str]
    balanced: bool
    tables: Tables
    train: Examples
    validation: Examples
    unlabelled: Examples
    settings: Train
    ranks: Ranks
    out: Path
    kept_steps: list[int] = field(default_factory=list)  # for each call of ``optimise``
    notes: list[str] = field(default_factory=list)

    def embed(self, encoder: Encoder, examples: Examples) -> np.ndarray:
        if not len(examples):
            return np.empty((0, encoder.dim), np.float32)
        weights = [value.cpu().numpy() for value in encoder.state_dict().values()]
        name = fingerprint(examples.index.index.to_numpy(), *weights).removeprefix("sha256:")
        path = self.out / "embeddings" / f"{name}.npy"
        if all(self.ranks.gather(path.exists())):
            return np.load(path, allow_pickle=False)
        embeddings = apply(encoder, encoder.embed, examples, self.ranks, "embedding")
        if self.ranks.is_first:
            with atomic(path) as temporary, temporary.open("wb") as file:
                np.save(file, embeddings)
        return embeddings

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
    ) -> None:
        main = self.train if examples is None else examples
        for name, stream in {"training": main, **(others or {})}.items():
            if not len(stream):
                raise InputError(f"The adapter's stream '{name}' has no windows. Add data for it.")
        shared = (self.balanced, self.settings, self.seed, self.ranks)
        loop = Loop(
            objective,
            partial(sampled, main, others or {}, *shared),
            partial(kept_back_examples, self.validation, *shared) if len(self.validation) else None,
            self.settings,
            self.seed,
            self.ranks,
            self.out,
            stage=len(self.kept_steps),
        )
        loop.run()
        self.notes += loop.notes()
        self.kept_steps.append(loop.restore_best() or self.settings.steps)
