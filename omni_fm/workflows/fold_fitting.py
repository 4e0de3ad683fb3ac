"""Fits one fold's model and baselines, chooses their thresholds, and saves the model folder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omni_fm.evaluation import leakage, thresholds
from omni_fm.evaluation.answers import MODEL, answer, plain_scores, require_finite, tune
from omni_fm.evaluation.folds import Fold
from omni_fm.extension import registry
from omni_fm.extension.fitting import Examples
from omni_fm.extension.networks import Encoder
from omni_fm.extension.tasks import Task
from omni_fm.models.baselines import save_baseline
from omni_fm.models.channels import BY_POSITION
from omni_fm.models.config import Lesson, Thresholds, blind_spots, without_folders
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, encoder_of, load_outside_weights
from omni_fm.shards.table_subset import TableSubset
from omni_fm.storage import write_json
from omni_fm.workflows.examples import ShardExamples
from omni_fm.workflows.fitting import Embeddings, RunFitting
from omni_fm.workflows.plan import Plan

FIT = "fit.json"

_Run = Callable[[ShardExamples], np.ndarray]  # gives probabilities


@dataclass(frozen=True)
class Fitter:
    plan: Plan
    embeddings: Embeddings

    def taught(self, fold: Fold) -> dict[str, np.ndarray]:
        data, seed = self.plan.recipe.data, self.plan.recipe.seed
        return {part: fold.taught(part, data, seed) for part in ("train", "validation")}

    def fit(self, fold: Fold, windows: ShardExamples, out: Path) -> None:
        """Write ``out/model``, and ``out/fit.json`` with what the results say of the fitting."""
        labelled, rows = self.plan.labelled, self.taught(fold)
        torch.manual_seed(self.plan.recipe.seed)
        fitting = self._fitting(fold, rows, windows, out)
        encoder, history = self._encoder(fitting.train)
        fitting.notes += [*windows.notes, *encoder.notes, *self._encoder_notes(encoder, history)]
        for settings in self.plan.config.preprocessing:
            fitting.notes += encoder.notes_at_rate(settings.sfreq)
        classifier = self.plan.adapter.build(encoder, len(labelled.classes))
        self.plan.adapter.fit(classifier, fitting)
        checked = rows["validation"]
        if labelled.labels.rates is not None:
            checked = np.flatnonzero(fold.windows("validation") & labelled.scored)
        run = partial(self.embeddings.probabilities, classifier)
        own, origin, scores = self._validate(windows.at(checked), run)
        own = self._with_last_step(own, fold, windows, run)
        saved, validation = [], {MODEL: scores}
        for position, choice in enumerate(self.plan.recipe.baselines):
            baseline = registry.build("baseline", choice)
            baseline.fit(self._fitting(fold, rows, self.plan.as_sharded, out))
            chosen, _, validation[choice.name] = self._validate(
                self.plan.as_sharded.at(checked), baseline.predict_proba
            )
            chosen = self._with_last_step(
                chosen, fold, self.plan.as_sharded, baseline.predict_proba
            )
            if self.plan.ranks.is_first:
                saved.append(save_baseline(out / "model", position, choice, baseline, chosen))

        cohort, fitted = labelled.cohort, fold.fitted
        counts = np.bincount(labelled.targets[rows["train"]], minlength=len(labelled.classes))
        lesson = cohort.lesson("fine-tuning", fitted, len(rows["train"]))
        learnt = {
            "channels": self.plan.channels,
            "class_counts": counts.tolist(),
            "baselines": saved,
            "history": [
                *history,
                lesson.model_copy(update={"shuffled": self.plan.recipe.data.shuffle_labels}),
            ],
            "seen": self.plan.config.seen.adding(
                "fine-tuning", leakage.aliases(cohort.who[fitted])
            ),
        }
        if origin == "default":
            fitting.notes.append(
                f"No validation set has both classes, so the threshold is {thresholds.DEFAULT}."
            )
        if self.plan.ranks.is_first:
            about: dict[str, Any] = {"kept_steps": fitting.kept_steps, "threshold_from": origin}
            about |= {"tables": fitting.recorded} if fitting.recorded else {}
            write_json(
                out / FIT, about | {"validation": scores and validation, "notes": fitting.notes}
            )
            config = self.plan.config.model_copy(update=learnt | own.model_dump())
            save_model(out / "model", config, classifier, {})
        self.plan.ranks.barrier()

    def _encoder(self, train: Examples) -> tuple[Encoder, list[Lesson]]:
        """Return the encoder with its first weights, and what those have learnt."""
        encoder, history = build_encoder(self.plan.config), self.plan.config.history
        if self.plan.start and self.plan.adapter.keeps_weights:
            encoder.load_state_dict(encoder_of(self.plan.start.network).state_dict())
            return encoder, history
        if self.plan.adapter.keeps_weights:
            history = load_outside_weights(encoder)
        encoder.initialise(train)
        return encoder, history

    def _encoder_notes(self, encoder: Encoder, history: list[Lesson]) -> Iterator[str]:
        yield from blind_spots(history)
        if self.plan.takes_channels_together and not self.plan.channels:
            yield BY_POSITION
        if self.plan.adapter.keeps_weights and encoder.layers() and not history:
            yield "The encoder is not pretrained: it began with random weights."
        if not self.plan.adapter.keeps_weights and (
            named := self.plan.config.encoder.options.get("weights")
        ):
            adapter = self.plan.recipe.adapter.name
            yield f"The adapter {adapter} begins with random weights, not {without_folders(named)}."

    def _fitting(
        self, fold: Fold, rows: dict[str, np.ndarray], windows: ShardExamples, out: Path
    ) -> RunFitting:
        labelled, parts = self.plan.labelled, ("train", "validation")
        unlabelled = np.setdiff1d(np.flatnonzero(fold.given), rows["train"])
        within = fold.windows(*parts) if fold.within_subjects else None
        return RunFitting(
            seed=self.plan.recipe.seed,
            classes=labelled.classes,
            balanced=self.plan.recipe.data.balanced,
            tables=TableSubset(windows.shards, fold.recordings(*parts), within),
            train=windows.at(rows["train"], labelled.targets[rows["train"]]),
            validation=windows.at(rows["validation"], labelled.targets[rows["validation"]]),
            unlabelled=windows.at(unlabelled),
            target=windows.at(np.flatnonzero(fold.target)),
            pretrained=self.plan.start.network if self.plan.start else None,
            settings=self.plan.recipe.train,
            ranks=self.plan.ranks,
            out=out,
            embeddings=self.embeddings,
        )

    def _with_last_step(
        self, own: Thresholds, fold: Fold, windows: ShardExamples, run: _Run
    ) -> Thresholds:
        """Have the task learn from the answers for the fitted subjects, if it does."""
        labelled, task = self.plan.labelled, self.plan.labelled.task
        if type(task).learn is Task.learn:
            return own
        rows = np.flatnonzero(fold.windows("train", "validation") & labelled.scored)
        if not len(rows):
            return own
        items = answer(labelled, rows, {MODEL: (run(windows.at(rows)), own)}, False).items[MODEL]
        summary = task.summarise(items, labelled.cohort.tables)
        return own.model_copy(update={"learnt": dict(task.learn(summary))})

    def _validate(
        self, windows: ShardExamples, run: _Run
    ) -> tuple[Thresholds, str | None, dict[str, float | None] | None]:
        """Return the thresholds, where they come from, and the scores on the validation set."""
        labelled, rule, default = self.plan.labelled, self.plan.recipe.threshold, thresholds.DEFAULT
        rows = windows.rows
        probabilities = run(windows) if len(rows) else np.empty((0, len(labelled.classes)))
        require_finite(probabilities)
        origin: str | None
        if len(labelled.classes) > 2:
            chosen, origin = Thresholds(), None
        elif not isinstance(rule, str):
            chosen, origin = Thresholds(threshold=rule, event_threshold=rule), "recipe"
        elif len(rows) and (tuned := tune(labelled, rows, probabilities, rule)):
            chosen, origin = tuned, "validation"
        else:
            chosen, origin = Thresholds(threshold=default, event_threshold=default), "default"
        if labelled.labels.rates is not None:  # an event is counted by its likelier class
            chosen = chosen.model_copy(update={"event_threshold": default})
        scores = (
            plain_scores(labelled, rows, probabilities, chosen.threshold) if len(rows) else None
        )
        return chosen, origin, scores
