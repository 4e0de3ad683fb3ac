"""Fit one fold's model and baselines, and save them as a model folder. No test label is read."""

from collections.abc import Iterator
from dataclasses import dataclass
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
from omni_fm.extension.options import Choice
from omni_fm.finetuning.fitting import RunFitting
from omni_fm.finetuning.plan import Plan
from omni_fm.finetuning.validation import Predict, Validated, validate_method
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import ShardExamples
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
    """The fitting of one fold.

    Attributes
    ----------
    plan : Plan
    fold : Fold
    labelled_rows : dict
        For ``train`` and ``validation``, the rows of the index whose labels may be used.
    model_windows, baseline_windows : ShardExamples
        The windows as the model takes them, and as they were sharded.
    embeddings : EmbeddingCache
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
        """Write ``model/``, and ``fit.json`` with what the results will say of the fitting."""
        plan, ranks = self.plan, self.model_windows.ranks
        torch.manual_seed(plan.recipe.seed)
        fitting = self._fitting(self.model_windows)
        encoder, history = self._initial_encoder(fitting.train)
        fitting.notes += dict.fromkeys(self._encoder_notes(encoder, history))
        classifier = plan.adapter.build(encoder, len(plan.config.classes))
        plan.adapter.fit(classifier, fitting)
        validated = self._validate(
            lambda rows: self.embeddings.probabilities(classifier, self.model_windows.at(rows))
        )
        if validated.threshold_from == "default":
            fitting.notes.append(
                f"No validation set has both classes, so the threshold is {thresholds.DEFAULT}."
            )

        saved_baselines = []
        validation_metrics = {MODEL: validated.metrics}
        for position, choice in enumerate(plan.recipe.baselines):
            baseline, (chosen, _, metrics) = self._fit_baseline(choice)
            validation_metrics[choice.name] = metrics
            if ranks.is_first:
                saved = save_baseline(self.out / "model", position, choice, baseline, chosen)
                saved_baselines.append(saved)

        if ranks.is_first:
            summary: dict[str, Any] = {
                "kept_steps": fitting.kept_steps,
                "threshold_from": validated.threshold_from,
            }
            if fitting.recorded:
                summary["tables"] = fitting.recorded
            summary["validation"] = validation_metrics if validated.metrics else None
            summary["notes"] = fitting.notes
            write_json(self.out / FIT, summary)
            fitted = {"baselines": saved_baselines, **validated.thresholds.model_dump()}
            config = self._trained_config(history).model_copy(update=fitted)
            save_model(self.out / "model", config, classifier, {})
        ranks.barrier()

    def _fit_baseline(self, choice: Choice) -> tuple[Baseline, Validated]:
        baseline: Baseline = registry.build("baseline", choice)
        baseline.fit(self._fitting(self.baseline_windows))
        return baseline, self._validate(
            lambda rows: baseline.predict_proba(self.baseline_windows.at(rows))
        )

    def _validate(self, predict: Predict) -> Validated:
        rule = self.plan.recipe.threshold
        return validate_method(self.fold, self.labelled_rows["validation"], predict, rule)

    def _fitting(self, windows: ShardExamples) -> RunFitting:
        fold, recipe, targets = self.fold, self.plan.recipe, self.fold.labelled.targets
        train, validation = self.labelled_rows["train"], self.labelled_rows["validation"]
        # Where a recording is tested on too, the tables must hide its test windows.
        visible_windows = fold.window_mask("train", "validation") if fold.within_subjects else None
        visible_recordings = fold.recording_mask("train", "validation")
        return RunFitting(
            seed=recipe.seed,
            classes=fold.labelled.classes,
            balanced=recipe.data.balanced,
            tables=TableSubset(windows.source.shards, visible_recordings, visible_windows),
            train=windows.at(train, targets[train]),
            validation=windows.at(validation, targets[validation]),
            unlabelled=windows.at(np.setdiff1d(np.flatnonzero(fold.training_mask), train)),
            target=windows.at(np.flatnonzero(fold.adaptation_mask)),
            pretrained=self.plan.start.network if self.plan.start else None,
            settings=recipe.train,
            ranks=windows.ranks,
            out=self.out,
            embeddings=self.embeddings,
        )

    def _initial_encoder(self, train: Examples) -> tuple[Encoder, list[TrainingStage]]:
        """Return the encoder with its first weights, and the history of those weights."""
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
        plan, config = self.plan, self.plan.config
        yield from self.model_windows.source.calibration_notes()
        yield from encoder.notes
        yield from leakage_caveats(history)
        if encoder.needs.channels > 1 and not (config.channels or config.layouts):
            yield BY_POSITION_NOTE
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
        """Add this fine-tuning to the planned config: its data, and the people that it saw."""
        labelled, fitted = self.fold.labelled, self.fold.fitted_recordings
        train = self.labelled_rows["train"]
        stage = labelled.cohort.training_stage("fine-tuning", fitted, len(train))
        stage = stage.model_copy(update={"shuffled": self.plan.recipe.data.shuffle_labels})
        counts = np.bincount(labelled.targets[train], minlength=len(labelled.classes))
        names = leakage.aliases(labelled.cohort.identities[fitted])
        return self.plan.config.model_copy(
            update={
                "class_counts": counts.tolist(),
                "history": [*history, stage],
                "seen": self.plan.config.seen.adding("fine-tuning", names),
            }
        )
