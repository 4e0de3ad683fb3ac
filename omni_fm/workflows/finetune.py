"""``omni-fm finetune``: fits a model to a task, and scores it on subjects that it never saw."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omni_fm.evaluation import leakage
from omni_fm.evaluation.splits import Split, task_split
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import Encoder, InputNeeds
from omni_fm.extension.options import Choice, validate
from omni_fm.models.config import WEIGHTS, ModelConfig, Seen, Shape, model_folder, read_config
from omni_fm.models.model import (
    Model,
    build_encoder,
    config_of,
    encoder_of,
    load_model,
    probabilities_of,
    save_model,
)
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, differences, sha256
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.cohort import Cohort
from omni_fm.workflows.examples import ShardExamples, apply, rates_for
from omni_fm.workflows.fitting import RunFitting, SomeTables
from omni_fm.workflows.run_folder import fingerprint, finish, open_run, start_run
from omni_fm.workflows.scoring import Labelled, label, score

_REMEDY = (
    "Give test subjects a `split` of test before pretraining, so that it leaves them out, "
    "or pretrain on other data."
)


def finetune(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    model: StrPath | None = None,
    nproc: int = 1,
    overrides: layers.Overrides = (),
) -> dict[str, Any]:
    """Fine-tune the model folder ``model``, and return the run's ``results.json``.

    Without ``model``, the recipe's ``model.name`` names an encoder that starts untrained.
    """
    where = str(recipe)
    settings = validate(FinetuneRecipe, layers.load("recipes/finetune", recipe, overrides), where)
    start = None if model is None else model_folder(model)
    chosen = {
        "model": _encoder_choice(settings, start, where).model_dump(),
        "task": registry.resolve("task", settings.task, where),
        "adapter": registry.resolve("adapter", settings.adapter, where),
        "baselines": [registry.resolve("baseline", choice, where) for choice in settings.baselines],
    }
    return start_run(
        run,
        settings.model_copy(update=chosen),
        shards,
        out,
        nproc,
        start=str(start) if start else None,
    )


def _encoder_choice(settings: FinetuneRecipe, start: Path | None, where: str) -> Choice:
    asked = {"name": settings.model} if isinstance(settings.model, str) else settings.model
    if start is None:
        if "name" not in asked:
            raise InputError(
                f"{where} names no encoder. Start from a pretrained one with --from MODEL, "
                "or from an untrained one with model.name=NAME."
            )
        return registry.resolve("encoder", validate(Choice, asked, where, "model"), where, "model")
    own = registry.resolve("encoder", read_config(start).encoder, str(start), "model")
    choice = validate(Choice, layers.merge(own.model_dump(), asked), where, "model")
    choice = registry.resolve("encoder", choice, where, "model")
    free = {"dropout": None}
    if changed := differences(own.model_dump() | free, choice.model_dump() | free, "model."):
        raise InputError(
            f"{where} changes the encoder of {start}: {changed[0]}. "
            "With --from, only model.dropout can change."
        )
    return choice


def run(
    ranks: Ranks, values: dict[str, Any], paths: list[str], folder: str, start: str | None
) -> dict[str, Any]:
    """What each rank does."""
    recipe, out, shards = FinetuneRecipe(**values), Path(folder), ShardSet(paths)
    pretrained = load_model(start, "cpu") if start else None
    cohort = Cohort(shards, recipe.data)
    labelled = label(recipe.task, cohort)
    split = _split(recipe, labelled)
    fitted = split["train"] | split["validation"]
    if not recipe.data.allow_leakage:
        leakage.require_apart(cohort.who, fitted, split["test"])
    config, windows = _plan(recipe, labelled, split, pretrained)
    leaks = leakage.guard(
        config.seen, cohort.who, split["test"], recipe.data.allow_leakage, _REMEDY
    )

    torch.manual_seed(recipe.seed)
    encoder = _encoder(config, pretrained)
    windows = replace(windows, needs=encoder.needs)
    windows.select(labelled.rows(~split[""])).shape()

    def part(name: str) -> ShardExamples:
        rows = labelled.rows(split[name])
        return windows.select(rows, labelled.targets[rows])

    digests = {
        "the model to start from": fingerprint(start and sha256(Path(start, WEIGHTS))),
        "the labels": fingerprint(labelled.targets, labelled.classes),
        "the split of the subjects": fingerprint(split.parts),
    }
    with open_run(out, ranks, "finetune", values, shards, digests) as finished:
        if finished:
            return finished
        unlabelled = np.flatnonzero(split["train"][labelled.recording] & (labelled.targets < 0))
        fitting = RunFitting(
            seed=recipe.seed,
            classes=labelled.classes,
            balanced=recipe.data.balanced,
            tables=SomeTables(shards, fitted),
            train=part("train"),
            validation=part("validation"),
            unlabelled=windows.select(unlabelled),
            settings=recipe.train,
            ranks=ranks,
            out=out,
        )
        adapter = registry.build("adapter", recipe.adapter)
        classifier = adapter.build(encoder, len(labelled.classes))
        adapter.fit(classifier, fitting)

        test = windows.select(labelled.rows(split["test"]))
        probabilities = apply(classifier, probabilities_of(classifier), test, ranks, "scoring")
        scores, predictions = score(
            labelled, test.rows, config, probabilities, _baselines(recipe, fitting, test)
        )
        results = {
            "command": "finetune",
            "title": f"{config.encoder.name} fine-tuned with {recipe.adapter.name}",
            **scores,
            "kept_steps": fitting.kept_steps,
            "leakage": bool(leaks),
            "notes": leaks + cohort.notes(split) + fitting.notes + scores["notes"],
            "split": cohort.describe(split, labelled.counts, labelled.classes),
        }
        if ranks.is_first:
            save_model(out / "model", config, classifier, results)
            finish(out, results, predictions.assign(leakage=bool(leaks)))
    return results


def _split(recipe: FinetuneRecipe, labelled: Labelled) -> Split:
    cohort, data, counts = labelled.cohort, recipe.data, labelled.counts
    stated, person = cohort.recordings["split"], cohort.who["person"]
    split = task_split(stated, person, counts, data.test, data.validation, recipe.seed)
    trained = counts[split["train"]].any(axis=0)
    if missing := [
        name for name, found in zip(labelled.classes, trained, strict=True) if not found
    ]:
        raise InputError(
            f"No training subject has the class {listing(missing)}. Add subjects who have it, "
            "leave it out of the task, or state a split in a column `split`."
        )
    return split


def _plan(
    recipe: FinetuneRecipe, labelled: Labelled, split: Split, pretrained: Model | None
) -> tuple[ModelConfig, ShardExamples]:
    """Describe the model to be made, and the windows as it will take them.

    Windows are brought to the pretrained model's rate for their modality. A modality that it
    has not met stays as it was sharded, since fine-tuning is about to teach it.
    """
    cohort, used = labelled.cohort, ~split[""]
    before = config_of(pretrained) if pretrained else None
    needs = encoder_of(pretrained.network).needs if pretrained else InputNeeds()
    known = before.preprocessing if before and not needs.any_sfreq else []
    met = cohort.recordings["modality"].isin([settings.modality for settings in known]).to_numpy()
    rates = rates_for(cohort.shards, used & met, known)
    windows = ShardExamples(cohort.shards, rates, needs, np.arange(len(cohort.shards)))
    channels, samples = windows.select(labelled.rows(used)).shape()

    stored = cohort.recordings[["modality", "sfreq"]][used].itertuples(index=False, name=None)
    given = dict(zip(stored, rates[used].tolist(), strict=True))
    fitted = split["train"] | split["validation"]
    counts = labelled.counts[split["train"]].sum(axis=0).tolist()
    config = ModelConfig(
        encoder=Choice.model_validate(recipe.model),
        shape=before.shape
        if before
        else Shape(channels=channels, samples=samples, sfreq=min(given.values())),
        preprocessing=[
            settings.model_copy(update={"sfreq": given[settings.modality, settings.sfreq]})
            for settings in cohort.preprocessing(used)
        ],
        adapter=recipe.adapter,
        task=recipe.task,
        classes=labelled.classes,
        class_counts=counts,
        threshold=0.5 if len(counts) == 2 else None,
        history=[
            *(before.history if before else []),
            cohort.lesson("fine-tuning", fitted, sum(counts)),
        ],
        seen=(before.seen if before else Seen()).adding(
            "fine-tuning", leakage.aliases(cohort.who[fitted])
        ),
    )
    return config, windows


def _encoder(config: ModelConfig, pretrained: Model | None) -> Encoder:
    encoder = build_encoder(config)
    if pretrained:
        encoder.load_state_dict(encoder_of(pretrained.network).state_dict())
    return encoder


def _baselines(
    recipe: FinetuneRecipe, fitting: RunFitting, test: ShardExamples
) -> dict[str, np.ndarray]:
    probabilities = {}
    for choice in recipe.baselines:
        baseline = registry.build("baseline", choice)
        baseline.fit(fitting.train, len(fitting.classes), recipe.seed)
        probabilities[choice.name] = baseline.predict_proba(test)
    return probabilities
