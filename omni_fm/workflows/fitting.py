"""What the platform lends an adapter: its windows, cached embeddings and the training loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from omni_fm.extension.errors import InputError
from omni_fm.extension.fitting import Examples
from omni_fm.extension.networks import Classifier, Encoder, Objective
from omni_fm.extension.tasks import Tables
from omni_fm.models.network import INFERENCE_VALUES, needs_only_embeddings, probabilities_of
from omni_fm.recipes.schemas import FinetuneTrain
from omni_fm.training.batches import sampled, validation_examples
from omni_fm.training.loop import Loop
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import ShardExamples
from omni_fm.workflows.memo import Memo
from omni_fm.workflows.run_folder import weights_fingerprint


class Embeddings:
    """A run's embeddings by the encoder's weights, which all its folds share."""

    def __init__(self, folder: Path, ranks: Ranks) -> None:
        self._folder, self._ranks = folder, ranks
        self._memos: dict[str, Memo] = {}

    def of(self, encoder: Encoder, examples: ShardExamples) -> np.ndarray:
        if not len(examples):
            return np.empty((0, encoder.dim), np.float32)
        if (name := weights_fingerprint(encoder)) not in self._memos:
            self._memos = {name: Memo(self._ranks, self._folder / name)}
        return self._memos[name].get(
            examples.rows, lambda rows: examples.at(rows).apply(encoder, encoder.embed, "embedding")
        )

    def probabilities(self, classifier: Classifier, examples: ShardExamples) -> np.ndarray:
        """Skip the encoder where its embeddings are kept, and are all that the head needs."""
        plain = needs_only_embeddings(classifier)
        if not (plain and weights_fingerprint(classifier.encoder) in self._memos):
            return examples.apply(classifier, probabilities_of(classifier), "scoring")
        embeddings = torch.from_numpy(self.of(classifier.encoder, examples))
        classifier.to(self._ranks.device).eval()
        with torch.inference_mode():
            batches = embeddings.split(INFERENCE_VALUES // embeddings.shape[1])
            logits = [classifier.classify(batch.to(self._ranks.device)).cpu() for batch in batches]
            return torch.cat(logits).softmax(dim=-1).numpy()


@dataclass
class RunFitting:
    seed: int
    classes: Sequence[str]
    balanced: bool
    tables: Tables
    train: Examples
    validation: Examples
    unlabelled: Examples
    target: Examples
    pretrained: torch.nn.Module | None
    settings: FinetuneTrain
    ranks: Ranks
    out: Path
    embeddings: Embeddings
    kept_steps: list[int] = field(default_factory=list)  # for each call of ``optimise``
    notes: list[str] = field(default_factory=list)
    recorded: dict[str, list[dict[str, object]]] = field(default_factory=dict)

    def record(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        self.recorded[title] = [dict(row) for row in rows]

    def embed(self, encoder: Encoder, examples: Examples) -> np.ndarray:
        if not isinstance(examples, ShardExamples):
            raise TypeError("embed takes the examples that a Fitting gives, or a selection of them")
        return self.embeddings.of(encoder, examples)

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
        needs = objective.batch_needs
        if needs.relates_windows:
            raise InputError(
                f"The adapter's objective {type(objective).__name__} asks for groups or partners, "
                "which only pretraining draws. Leave them out of its batch_needs."
            )
        validation = partial(validation_examples, self.validation, *shared, needs.gathers)
        loop = Loop(
            objective,
            partial(sampled, main, others or {}, *shared),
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
