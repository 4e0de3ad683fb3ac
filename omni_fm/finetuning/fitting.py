"""Give an adapter or a baseline what it needs to fit: windows, embeddings and the training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from omni_fm.extension.encoder import Encoder
from omni_fm.extension.errors import InputError
from omni_fm.extension.examples import Examples
from omni_fm.extension.networks import Objective
from omni_fm.extension.tasks import Tables
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import ShardExamples
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import FinetuneTrain
from omni_fm.training.batches import sampled_batches, sampled_validation_batches
from omni_fm.training.loop import Loop


@dataclass
class RunFitting:
    """The platform's implementation of the plugin contract ``Fitting``, which explains it."""

    seed: int
    classes: Sequence[str]
    balanced: bool
    tables: Tables
    train: Examples
    validation: Examples
    unlabelled: Examples
    target: Examples
    pretrained: torch.nn.Module | None
    # The rest is no part of the contract, except for ``notes``.
    settings: FinetuneTrain
    ranks: Ranks
    out: Path
    embeddings: EmbeddingCache
    kept_steps: list[int] = field(default_factory=list)  # the best step of each ``optimise``
    notes: list[str] = field(default_factory=list)
    recorded: dict[str, list[dict[str, object]]] = field(default_factory=dict)

    def record(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        self.recorded[title] = [dict(row) for row in rows]

    def embed(self, encoder: Encoder, examples: Examples) -> np.ndarray:
        if not isinstance(examples, ShardExamples):
            raise TypeError("embed takes the examples that a Fitting gives, or a selection of them")
        return self.embeddings.embeddings(encoder, examples)

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
    ) -> None:
        training = self.train if examples is None else examples
        for name, stream in {"training": training, **(others or {})}.items():
            if not len(stream):
                raise InputError(f"The adapter's stream '{name}' has no windows. Add data for it.")
        needs = objective.batch_needs
        if needs.relates_windows:
            raise InputError(
                f"The adapter's objective {type(objective).__name__} asks for groups or partners, "
                "which only pretraining draws. Leave them out of its batch_needs."
            )
        sampling = (self.balanced, self.settings, self.seed, self.ranks)
        validation = partial(sampled_validation_batches, self.validation, *sampling, needs.gathers)
        loop = Loop(
            objective,
            partial(sampled_batches, training, others or {}, *sampling),
            validation if len(self.validation) else None,
            self.settings,
            self.seed,
            self.ranks,
            self.out,
            stage=len(self.kept_steps),
            patience=self.settings.patience,
        )
        loop.run()
        self.notes += loop.notes()
        self.kept_steps.append(loop.restore_best() or self.settings.steps)
