"""Give an adapter or a baseline what it needs to fit: windows, embeddings and the training loop.

Both are plugins. An *adapter* fits an encoder to a task, as a linear probe does. A *baseline* is a
classical estimator that the model is compared with. An ``Examples`` object is a set of windows that
are read on demand, and an ``Objective`` is a network together with its loss.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from omni_fm.extension.augmentation_options import Augmentation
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
    """The object that a plugin's ``fit`` method receives.

    It implements the protocol ``omni_fm.extension.fitting.Fitting``, which describes in full what
    plugins may use.

    Attributes
    ----------
    seed : int
    classes : sequence of str
    balanced : bool
        Whether all classes get the same weight.
    tables : Tables
        The tables that describe the training and validation recordings.
    train, validation : Examples
        Windows with their labels.
    unlabelled : Examples
        Further windows that may be used for training, without labels.
    target : Examples
        If the run transfers a model to another population, the windows of that population that may
        be used, without labels. Otherwise empty.
    pretrained : torch.nn.Module or None
        The whole network of the model that the run starts from.
    settings : FinetuneTrain
        The settings of the training loop.
    ranks : Ranks
        The processes of a distributed run.
    out : Path
        The folder for logs and checkpoints.
    embeddings : EmbeddingCache
    kept_steps : list of int
        For each call of ``optimise``, the training step whose weights were kept.
    notes : list of str
        Sentences for the reader of the results.
    recorded : dict
        The tables that were passed to ``record``, by title.
    """

    seed: int
    classes: Sequence[str]
    balanced: bool
    tables: Tables
    train: Examples
    validation: Examples
    unlabelled: Examples
    target: Examples
    pretrained: torch.nn.Module | None
    # Of the fields below, plugins may use only ``notes``.
    settings: FinetuneTrain
    ranks: Ranks
    out: Path
    embeddings: EmbeddingCache
    kept_steps: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    recorded: dict[str, list[dict[str, object]]] = field(default_factory=dict)

    def record(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        """Add a table to the results and the report."""
        self.recorded[title] = [dict(row) for row in rows]

    def embed(
        self, encoder: Encoder, examples: Examples, augmentation: Augmentation | None = None
    ) -> np.ndarray:
        """Return the windows' embeddings, shape (n_windows, dim), from the cache if possible."""
        if not isinstance(examples, ShardExamples):
            raise TypeError("embed takes the examples that a Fitting gives, or a selection of them")
        return self.embeddings.embeddings(encoder, examples, augmentation)

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
        validation: Examples | None = None,
    ) -> None:
        """Train ``objective`` in place, and keep the weights with the lowest validation loss.

        Batches are drawn from ``examples``, by default ``self.train``. Each step also gets a batch
        from each set of windows in ``others``. Without validation windows, the last weights are
        kept.
        """
        training_examples = self.train if examples is None else examples
        validation = self.validation if validation is None else validation
        for name, stream in {"training": training_examples, **(others or {})}.items():
            if not len(stream):
                raise InputError(f"The adapter's stream '{name}' has no windows. Add data for it.")
        needs = objective.batch_needs
        # Contrastive objectives may ask for related windows: *groups* from one recording or
        # subject, or a *partner* for each window, such as another channel at the same time.
        if needs.relates_windows:
            raise InputError(
                f"The adapter's objective {type(objective).__name__} asks for groups or partners, "
                "which only pretraining draws. Leave them out of its batch_needs."
            )
        sampling_arguments = (self.balanced, self.settings, self.seed, self.ranks)
        validation_batches = partial(
            sampled_validation_batches, validation, *sampling_arguments, needs.gathers
        )
        loop = Loop(
            objective,
            partial(sampled_batches, training_examples, others or {}, *sampling_arguments),
            validation_batches if len(validation) else None,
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
