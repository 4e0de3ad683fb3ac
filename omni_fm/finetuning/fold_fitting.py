"""Fit the model and the baselines of one fold, and save them. No test label is used.

- A *fold* is one division into training, validation and test sets.
- The *adapter* is the plugin that fits the encoder to the task, such as a linear probe.
- A *baseline* is a classical estimator that the model is compared with.
- The *recipe* holds the user's settings, and the *config* is the description that is saved with a
  model.
- A *row* is a window's number in the table of all windows.
- Every process (*rank*) of a distributed run takes part in fitting, but only the first rank saves
  the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omni_fm.evaluation import leakage, thresholds
from omni_fm.evaluation.methods import MODEL
from omni_fm.extension import registry
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.examples import Examples
from omni_fm.extension.fitting import Baseline
from omni_fm.extension.networks import Classifier
from omni_fm.extension.options import Choice
from omni_fm.finetuning.fitting import RunFitting
from omni_fm.finetuning.plan import Plan
from omni_fm.finetuning.validation import Predict, Validated, validate_method
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.sources.profiles import training_profiles
from omni_fm.inference.sources.shard_channels import BY_POSITION_NOTE
from omni_fm.models.baselines import save_baseline
from omni_fm.models.config import (
    CONFIG,
    ModelConfig,
    TrainingStage,
    leakage_caveats,
    without_folders,
)
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, encoder_of, load_outside_weights
from omni_fm.shards.table_subset import TableSubset
from omni_fm.splits.fold import Fold
from omni_fm.storage import write_json

FIT = "fit.json"


@dataclass(frozen=True)
class FoldFitter:
    """Fit and save the model of one fold.

    Attributes
    ----------
    plan : Plan
        The recipe, the adapter, the new model's config, and the model to start from (``start``).
    fold : Fold
    labelled_rows : dict
        For "train" and "validation", the rows whose labels may be used.
    model_windows : ShardExamples
        The windows as the model takes them, for example after resampling. ``.at(rows)`` selects
        some of them.
    baseline_windows : ShardExamples
        The same windows as they are stored, which is how baselines take them.
    embeddings : EmbeddingCache
        Keeps the encoder's outputs, so that they are not computed twice.
    out : Path
        The fold's folder.
    """

    plan: Plan
    fold: Fold
    labelled_rows: dict[str, np.ndarray]
    model_windows: ShardExamples
    baseline_windows: ShardExamples
    embeddings: EmbeddingCache
    out: Path

    def is_done(self) -> bool:
        """Tell whether an earlier attempt of this run has saved the fold's model."""
        is_saved = (self.out / "model" / CONFIG).exists() and (self.out / FIT).exists()
        return all(self.model_windows.ranks.gather(is_saved))

    def fit(self) -> None:
        """Fit the model and then each baseline, and choose their decision thresholds.

        Write the folder ``model/``, and a summary of the fitting in ``fit.json``.
        """
        plan, ranks = self.plan, self.model_windows.ranks
        torch.manual_seed(plan.recipe.seed)
        fitting = self._fitting(self.model_windows)
        encoder, history = self._initial_encoder(fitting.train)
        fitting.notes += dict.fromkeys(self._encoder_notes(encoder, history))  # no repeats
        classifier = plan.adapter.build(encoder, len(plan.config.classes))
        plan.adapter.fit(classifier, fitting)
        model_validation = self._validate(partial(self._probabilities, classifier))
        fitting.notes += model_validation.notes
        if model_validation.threshold_from == "default":
            fitting.notes.append(
                f"No validation set has both classes, so the threshold is {thresholds.DEFAULT}."
            )

        saved_baselines = []
        validation_metrics = {MODEL: model_validation.metrics}
        for position, choice in enumerate(plan.recipe.baselines):
            baseline, baseline_validation = self._fit_baseline(choice)
            validation_metrics[choice.name] = baseline_validation.metrics
            if ranks.is_first:
                saved_baseline = save_baseline(
                    self.out / "model", position, choice, baseline, baseline_validation.thresholds
                )
                saved_baselines.append(saved_baseline)

        if ranks.is_first:
            summary: dict[str, Any] = {
                "kept_steps": fitting.kept_steps,
                "threshold_from": model_validation.threshold_from,
            }
            if fitting.recorded:
                summary["tables"] = fitting.recorded
            summary["validation"] = validation_metrics if model_validation.metrics else None
            summary["notes"] = fitting.notes
            write_json(self.out / FIT, summary)
            config_updates = {
                "baselines": saved_baselines,
                **dict(model_validation.thresholds),
            }
            config = self._trained_config(history).model_copy(update=config_updates)
            save_model(self.out / "model", config, classifier, {})
        ranks.barrier()

    def _probabilities(self, classifier: Classifier, rows: np.ndarray) -> np.ndarray:
        """Predict training or validation windows. Each gets its context from its own part."""
        probabilities = np.empty((len(rows), len(self.plan.config.classes)), np.float32)
        for part in ("train", "validation"):
            part_mask = self.fold.window_mask(part)
            if (in_part := part_mask[rows]).any():
                windows = self.model_windows.at(rows[in_part]).with_context(part_mask)
                probabilities[in_part] = self.embeddings.probabilities(classifier, windows)
        return probabilities

    def _fit_baseline(self, choice: Choice) -> tuple[Baseline, Validated]:
        """Build the baseline plugin that ``choice`` names, fit it, and validate it."""
        baseline: Baseline = registry.build("baseline", choice)
        baseline.fit(self._fitting(self.baseline_windows))
        return baseline, self._validate(
            lambda rows: baseline.predict_proba(self.baseline_windows.at(rows))
        )

    def _validate(self, predict: Predict) -> Validated:
        """Choose thresholds and compute metrics on the validation set, given ``predict(rows)``."""
        recipe, rows = self.plan.recipe, self.labelled_rows["validation"]
        return validate_method(self.fold, rows, predict, recipe.threshold, recipe.events)

    def _fitting(self, windows: ShardExamples) -> RunFitting:
        """Collect the windows and tools that an adapter or a baseline gets for fitting."""
        fold, recipe, class_numbers = self.fold, self.plan.recipe, self.fold.labelled.targets
        train_rows, validation_rows = self.labelled_rows["train"], self.labelled_rows["validation"]
        # In a split by time, one recording can have both training and test windows. The tables
        # that a plugin gets must then hide single windows, and not only whole recordings.
        visible_windows = fold.window_mask("train", "validation") if fold.within_subjects else None
        visible_recordings = fold.recording_mask("train", "validation")
        return RunFitting(
            seed=recipe.seed,
            classes=fold.labelled.classes,
            balanced=recipe.data.balanced,
            tables=TableSubset(windows.source.shards, visible_recordings, visible_windows),
            train=windows.at(train_rows, class_numbers[train_rows]).with_context(
                fold.window_mask("train")
            ),
            validation=windows.at(validation_rows, class_numbers[validation_rows]).with_context(
                fold.window_mask("validation")
            ),
            unlabelled=windows.at(np.setdiff1d(np.flatnonzero(fold.training_mask), train_rows)),
            # In a transfer to another population, that population's windows, without labels.
            target=windows.at(np.flatnonzero(fold.adaptation_mask)),
            pretrained=self.plan.start.network if self.plan.start else None,
            settings=recipe.train,
            ranks=windows.ranks,
            out=self.out,
            embeddings=self.embeddings,
        )

    def _initial_encoder(self, train: Examples) -> tuple[Encoder, list[TrainingStage]]:
        """Return the encoder with its initial weights, and a list of their earlier trainings.

        The weights come from the model to start from, or from a file that the encoder's options
        name. They are random if there is neither, or if the adapter does not keep pretrained
        weights.
        """
        plan = self.plan
        encoder, history = build_encoder(plan.config), plan.config.history
        if plan.start and plan.adapter.keeps_weights:
            encoder.load_state_dict(encoder_of(plan.start.network).state_dict())
            return encoder, history
        if plan.adapter.keeps_weights:
            history = load_outside_weights(encoder)
        encoder.initialise(train)
        return encoder, history

    def _encoder_notes(self, encoder: Encoder, history: list[TrainingStage]) -> Iterator[str]:
        """Yield what a reader of the results should know about the encoder and its input."""
        plan, config = self.plan, self.plan.config
        yield from self.model_windows.source.calibration_notes()
        yield from encoder.notes
        yield from leakage_caveats(history)
        if encoder.needs.channels > 1 and not (config.channels or config.layouts):
            yield BY_POSITION_NOTE  # channels are matched by their order, not by their names
        if plan.adapter.keeps_weights and encoder.layers() and not history:
            yield "The encoder is not pretrained: it began with random weights."
        named_weights = config.encoder.options.get("weights")
        if named_weights and not plan.adapter.keeps_weights:
            yield (
                f"The adapter {plan.recipe.adapter.name} begins with random weights, not "
                f"{without_folders(named_weights)}."
            )
        for settings in config.preprocessing:
            yield from encoder.notes_at_rate(settings.sfreq)

    def _trained_config(self, history: list[TrainingStage]) -> ModelConfig:
        """Return the planned config with this fine-tuning added: its data, and the people in it.

        The people are recorded so that a later evaluation can refuse to test on them.
        """
        labelled, recording_mask = self.fold.labelled, self.fold.fitted_recordings
        train_rows = self.labelled_rows["train"]
        stage = labelled.cohort.training_stage("fine-tuning", recording_mask, len(train_rows))
        stage = stage.model_copy(update={"shuffled": self.plan.recipe.data.shuffle_labels})
        counts = np.bincount(labelled.targets[train_rows], minlength=len(labelled.classes))
        names = leakage.aliases(labelled.cohort.identities[recording_mask])
        return self.plan.config.model_copy(
            update={
                "class_counts": counts.tolist(),
                "profiles": training_profiles(
                    labelled.cohort.shards,
                    self.fold.training_mask,
                    labelled.targets,
                    self.plan.recipe.seed,
                ),
                "history": [*history, stage],
                "seen": self.plan.config.seen.adding("fine-tuning", names),
            }
        )
