"""``omni-fm finetune``: fits a model to a task, and scores it on subjects that it never saw."""

import json
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.answers import CONSTANT, MODEL, Answers, joined
from omni_fm.evaluation.chronology import changes_in_time
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.folds import Fold, make_folds, require_classes, require_labels
from omni_fm.evaluation.labelling import label
from omni_fm.evaluation.scoring import Scored, score
from omni_fm.evaluation.thresholds import require_probability
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.networks import Classifier
from omni_fm.extension.options import Choice, validate
from omni_fm.models.config import CONFIG, WEIGHTS
from omni_fm.models.folder import load_model, write_card
from omni_fm.models.model import config_of
from omni_fm.models.packages import usable_config
from omni_fm.models.places import model_folder
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, differences, sha256
from omni_fm.training.ranks import Ranks
from omni_fm.workflows import fold_pretraining
from omni_fm.workflows.fitting import Embeddings
from omni_fm.workflows.fold_fitting import FIT, Fitter
from omni_fm.workflows.plan import Plan
from omni_fm.workflows.run_folder import fingerprint, open_run, start_run
from omni_fm.workflows.transfer_map import map_transfer
from omni_fm.workflows.trial import labels_fingerprint, publish, trial

log = logging.getLogger(__name__)

_REMEDIES = (
    "Pretrain with data.exclude_tasks=RECIPE, which leaves them out, or on other data.",
    "This split tests on every subject, so pretrain on other data.",
)
_IMPORTED = "Imported weights have seen whole corpora. Test on another, or pretrain a model here."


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

    Without ``model``, the recipe names a ``pretraining`` for each fold, or with ``model.name`` an
    encoder that starts untrained.
    """
    start = None if model is None else model_folder(model)
    settings = resolved(recipe, overrides, usable_config(start).encoder if start else None)
    return start_run(run, settings, shards, out, nproc, start=str(start) if start else None)


def resolved(
    recipe: StrPath, overrides: layers.Overrides, encoder: Choice | None
) -> FinetuneRecipe:
    """``encoder`` is that of the model to start from."""
    where = str(recipe)
    settings = validate(FinetuneRecipe, layers.load("recipes/finetune", recipe, overrides), where)
    names = [MODEL, CONSTANT, *(choice.name for choice in settings.baselines)]
    if len(set(names)) < len(names):
        raise InputError(
            f"{where}: baselines should name each once, and not {MODEL} or {CONSTANT}."
        )
    if settings.pretraining:
        encoder = fold_pretraining.resolved(settings, encoder is not None, where).model
    chosen = {
        "model": _encoder_choice(settings, encoder, where).model_dump(),
        "task": registry.resolve("task", settings.task, where),
        "adapter": registry.resolve("adapter", settings.adapter, where),
        "baselines": [registry.resolve("baseline", choice, where) for choice in settings.baselines],
    }
    return settings.model_copy(update=chosen)


def _encoder_choice(settings: FinetuneRecipe, start: Choice | None, where: str) -> Choice:
    asked = {"name": settings.model} if isinstance(settings.model, str) else settings.model
    if start is None:
        if "name" not in asked:
            raise InputError(
                f"{where} names no encoder. Start from a pretrained one with --from MODEL, "
                "or from an untrained one with model.name=NAME."
            )
        return registry.resolve("encoder", validate(Choice, asked, where, "model"), where, "model")
    own = registry.resolve("encoder", start, "The model to start from", "model")
    choice = validate(Choice, layers.merge(own.model_dump(), asked), where, "model")
    choice = registry.resolve("encoder", choice, where, "model")
    free = dict.fromkeys(registry.free_options(own.name))
    if changed := differences(own.model_dump() | free, choice.model_dump() | free, "model."):
        raise InputError(
            f"{where} changes the pretrained encoder: {changed[0]}. "
            f"With --from, only {' and '.join(f'model.{key}' for key in free)} can change."
        )
    return choice


def run(
    ranks: Ranks, values: dict[str, Any], paths: list[str], folder: str, start: str | None
) -> dict[str, Any]:
    """What each rank does."""
    recipe, out, shards = FinetuneRecipe(**values), Path(folder), ShardSet(paths)
    labelled = label(recipe.task, Cohort(shards, recipe.data))
    folds = make_folds(labelled, recipe.data)
    labelled = folds[0].labelled
    if recipe.data.shuffle_labels:
        labelled = labelled.shuffled(recipe.seed)
        folds = [replace(fold, labelled=labelled) for fold in folds]
    pretrained = load_model(start, "cpu") if start else None
    fitter = Fitter(
        Plan(recipe, labelled, pretrained, ranks), Embeddings(out / "embeddings", ranks)
    )
    leaks = _check(fitter, folds)

    digests = {
        "the model to start from": fingerprint(start and sha256(Path(start, WEIGHTS))),
        "the labels": labels_fingerprint(labelled),
        "the split of the subjects": fingerprint(*(fold.parts for fold in folds)),
    }
    with open_run(out, ranks, "finetune", values, shards, digests) as finished:
        if finished:
            return finished
        notes = leaks + labelled.cohort.notes(labelled.used, folds[0].divided)
        notes += [*labelled.labels.notes, *folds[0].notes]
        answers, about = [], []
        for number, fold in enumerate(folds, 1):
            if len(folds) > 1:
                log.info("Fold %d of %d.", number, len(folds))
            place = out / f"fold-{number}" if len(folds) > 1 else out
            if recipe.pretraining:
                begun, seen = fold_pretraining.pretrained(
                    recipe, fold, paths, place / "pretrained", ranks
                )
                notes += [note for note in seen if note not in notes]
                leaks += seen
                fitter = replace(fitter, plan=replace(fitter.plan, start=begun))
            own, scored, described = _run_fold(fitter, fold, place, notes)
            answers.append(own)
            about.append(described)

        pooled, fitting = joined(answers), about[0]
        if len(folds) > 1:
            scored = score(labelled, pooled)
            tested = folds[0].describe({"test": pooled.windows["row"].to_numpy()})
            fitting = {"folds": about, "split": tested}
        notes += _fitting_notes([fold.pop("notes") for fold in about])
        results = {
            "command": "finetune",
            "title": f"{fitter.plan.config.encoder.name} fine-tuned with {recipe.adapter.name}",
            **fitting,
            **scored.results,
            "leakage": bool(leaks),
            "notes": notes + scored.results["notes"],
        }
        if ranks.is_first:
            publish(out, results, scored, pooled)
    return results


def _fitting_notes(by_fold: list[list[str]]) -> Iterator[str]:
    for note in dict.fromkeys(note for own in by_fold for note in own):
        numbers = [number for number, own in enumerate(by_fold, 1) if note in own]
        yield f"Fold {listing(numbers)}: " * (len(by_fold) > 1) + note


def _check(fitter: Fitter, folds: list[Fold]) -> list[str]:
    """Refuse what any fold would, before the first is fitted. Return the note on leakage."""
    plan = fitter.plan
    who, allowed = plan.labelled.cohort.who, plan.recipe.data.allow_leakage
    tested, shared = np.full(len(who), False), np.full(len(who), False)
    both = _taught_and_tested(folds[0]) & folds[0].within_subjects
    if both.any() and not changes_in_time(plan.labelled, both):
        shared = folds[0].recordings("test")
        if not allowed:
            raise InputError(
                "These labels never change within a subject's channel, so a split in time would "
                "test on the very labels that it trains on. Choose another data.split or, to score "
                "with the leakage marked, set data.allow_leakage=true."
            )
    if plan.labelled.labels.rates is None:
        require_probability(plan.recipe.threshold)
    for fold in folds:
        require_classes(fold, fitter.taught(fold)["train"])
        own = fold.recordings("test")
        shared |= leakage.on_both_sides(who, fold.fitted, own, fold.within_subjects, allowed)
        tested |= own
    require_labels(folds)
    plan.windows(folds[0])
    leaks = {
        stage: marks & tested for stage, marks in leakage.seen_in(plan.config.seen, who).items()
    }
    leaks["fine-tuning"] = leaks.get("fine-tuning", shared) | shared
    remedy = _REMEDIES[folds[0].within_subjects or len(folds) > 1]
    return leakage.guard(leaks, who, allowed, _IMPORTED if plan.config.seen.corpora else remedy)


def _taught_and_tested(fold: Fold) -> np.ndarray:
    """Mark the recordings of everyone who has windows on both sides."""
    person = fold.labelled.cohort.who["person"]
    sides = (person.isin(person[fold.recordings(part)]).to_numpy() for part in ("train", "test"))
    return np.logical_and(*sides)


def _run_fold(
    fitter: Fitter, fold: Fold, out: Path, notes: list[str]
) -> tuple[Answers, Scored, dict[str, Any]]:
    """The saved model is the one that is scored, and a fold that has one is not fitted again."""
    folder, ranks, windows = out / "model", fitter.plan.ranks, fitter.plan.windows(fold)
    if not all(ranks.gather((folder / CONFIG).exists() and (out / FIT).exists())):
        fitter.fit(fold, windows, out)
    model, fit = load_model(folder, ranks.device), json.loads((out / FIT).read_bytes())
    config, classifier = config_of(model), model.network
    assert isinstance(classifier, Classifier)
    answers = trial(
        fold,
        folder,
        config,
        lambda rows: fitter.embeddings.probabilities(classifier, windows.at(rows)),
        fitter.plan.as_sharded,
    )
    scored = score(fold.labelled, answers, by_subject=fold.scheme == "transfer")
    if fold.scheme == "transfer":
        map_transfer(out, fold, classifier.encoder, windows, fitter.plan.recipe.seed)
    results = scored.results
    if ranks.is_first:
        limits = {"notes": notes + fit["notes"] + results["notes"]}
        write_card(folder, config, classifier, results | limits)
    return (
        answers,
        scored,
        fit
        | {
            "held_out": fold.held_out,
            "threshold": config.threshold,
            "metrics": results["metrics"],
            "split": fold.describe(fitter.taught(fold) | {"test": fold.tested}),
        },
    )
