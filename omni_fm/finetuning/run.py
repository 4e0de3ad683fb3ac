"""Run a fine-tuning: label and split the windows, then fit, save and score a model for each fold.

The data are *shard sets*, which are folders of prepared EEG windows. A *row* is a window's number
in them. The *recipe* holds the user's settings, and selects the recordings (the *cohort*). A *fold*
is one division into training, validation and test sets. Cross-validation has several folds, and
other splits have one.

A *baseline* is a classical estimator that is fitted and scored beside the model. *Leakage* means
testing on a person that the model was trained on. *Notes* are sentences for the reader of the
results.
"""

import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omni_fm.digests import digest_values
from omni_fm.evaluation.alarm_results import describe_decodings
from omni_fm.evaluation.background import corpus_shortcut_notes
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.predictions import Predictions, pool_folds
from omni_fm.evaluation.scoring import Scores
from omni_fm.extension.errors import listing
from omni_fm.extension.networks import Classifier
from omni_fm.finetuning.checks import check_folds, check_leakage
from omni_fm.finetuning.fold_fitting import FIT, FoldFitter
from omni_fm.finetuning.fold_pretraining import pretrain_for_fold
from omni_fm.finetuning.fold_scoring import finish_scored_run, predict_test_set, write_embedding_map
from omni_fm.finetuning.left_out import (
    LeftOutCounts,
    count_left_out,
    left_out_results,
    pool_left_out,
)
from omni_fm.finetuning.plan import Plan, make_plan
from omni_fm.finetuning.untested import untested_results
from omni_fm.inference.embedding_cache import EmbeddingCache
from omni_fm.inference.examples import ShardExamples, untransformed_examples
from omni_fm.inference.model import config_of, load_model
from omni_fm.models.config import WEIGHTS
from omni_fm.models.folder import write_card
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.runs import finish_run, open_run
from omni_fm.shards.shard_set import ShardSet
from omni_fm.splits.background import label_and_split
from omni_fm.splits.fold import Fold
from omni_fm.storage import sha256

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _FoldResult:
    """The test results of one fold, or of all folds together."""

    predictions: Predictions
    scores: Scores
    summary: dict[str, Any]  # the fold's entry in results.json
    fitting_notes: list[str]
    left_out: LeftOutCounts


def run_finetuning(
    ranks: Ranks,
    recipe_values: dict[str, Any],
    shard_paths: list[str],
    folder: str,
    start: str | None,
) -> dict[str, Any]:
    """Fine-tune and score a model, write everything to ``folder``, and return the results.

    ``start`` is the folder of the model to start from, or None. Every process (*rank*) of a
    distributed run calls this function. Only the first rank writes the results.
    """
    recipe = FinetuneRecipe(**recipe_values)
    if recipe.data.shuffle_labels:  # shuffled labels mark no events, so none are decoded
        recipe = recipe.model_copy(update={"events": None})
    out, shards = Path(folder), ShardSet(shard_paths)
    folds = _make_folds(recipe, shards)
    labelled = folds[0].labelled
    start_model = load_model(start, "cpu") if start else None
    leak_mask = check_folds(recipe, folds)
    # The plan says which model to build, and how to turn stored windows into its input.
    plan = make_plan(recipe, folds[0], start_model)
    # This call is only a check: it raises an error early if the windows cannot be prepared.
    plan.window_source(folds[0])
    leakage_notes = check_leakage(folds, plan.config.seen, leak_mask, recipe.data.allow_leakage)

    # These hashes let ``open_run`` refuse a folder that was written with other inputs.
    digests = {
        "the model to start from": digest_values(start and sha256(Path(start, WEIGHTS))),
        "the labels": labelled.digest(),
        # A fold's `parts` say what is in training, in validation and in the test.
        "the split of the subjects": digest_values(*(fold.parts for fold in folds)),
    }
    with open_run(out, ranks, "finetune", recipe_values, shards, digests) as saved_results:
        if saved_results:
            return saved_results
        # `labelled.used` marks the recordings that have a window to learn from or to score.
        notes = leakage_notes + labelled.cohort.notes(labelled.used, folds[0].divided_recordings)
        notes += [*labelled.labels.notes, *folds[0].notes]
        notes += corpus_shortcut_notes(labelled, labelled.used)
        embeddings = EmbeddingCache(out / "embeddings", ranks)
        baseline_windows = untransformed_examples(shards, ranks)
        fold_results = []
        for number, fold in enumerate(folds, 1):
            fold_out = out
            if len(folds) > 1:
                log.info("Fold %d of %d.", number, len(folds))
                fold_out = out / f"fold-{number}"
            if recipe.pretraining:  # each fold pretrains an encoder without its test subjects
                pretrained_model, pretraining_leakage_notes = pretrain_for_fold(
                    recipe, fold, shard_paths, fold_out / "pretrained", ranks
                )
                notes += [note for note in pretraining_leakage_notes if note not in notes]
                leakage_notes += pretraining_leakage_notes
                plan = make_plan(recipe, fold, pretrained_model)
            fitter = _fit_fold(plan, fold, baseline_windows, embeddings, fold_out)
            if fold.is_tested:
                fold_results.append(_test_fold(fitter, notes))

        results: dict[str, Any] = {
            "command": "finetune",
            "title": f"{plan.config.encoder.name} fine-tuned with {recipe.adapter.name}",
        }
        if not fold_results:
            results |= untested_results(fitter, notes) | {"leakage": bool(leakage_notes)}
            if ranks.is_first:
                finish_run(out, results)
            return results
        overall_result = fold_results[0] if len(folds) == 1 else _pooled(folds[0], fold_results)
        results |= {
            **overall_result.summary,
            **overall_result.scores.results,
            "leakage": bool(leakage_notes),
            "notes": notes + overall_result.fitting_notes + overall_result.scores.results["notes"],
        }
        if ranks.is_first:
            finish_scored_run(out, results, overall_result.scores, overall_result.predictions)
    return results


def _make_folds(recipe: FinetuneRecipe, shards: ShardSet) -> list[Fold]:
    """Label the selected recordings' windows with the recipe's task, and split them."""
    folds = label_and_split(recipe.task, Cohort(shards, recipe.data), recipe.data)
    if not recipe.data.shuffle_labels:
        return folds
    # Shuffled labels are a control experiment. They are shuffled after the split is made, so that
    # the control has the same split as the real run. It counts no false alarms.
    shuffled_windows = folds[0].labelled.shuffled(recipe.seed)
    return [replace(fold, labelled=shuffled_windows, left_out_recordings=False) for fold in folds]


def _fit_fold(
    plan: Plan,
    fold: Fold,
    baseline_windows: ShardExamples,
    embeddings: EmbeddingCache,
    out: Path,
) -> FoldFitter:
    """Fit and save the fold's model, unless an interrupted run has done so."""
    recipe, ranks = plan.recipe, baseline_windows.ranks
    windows = ShardExamples(plan.window_source(fold), ranks)
    labelled_rows = {
        part: fold.labelled_rows(part, recipe.data, recipe.seed) for part in ("train", "validation")
    }
    fitter = FoldFitter(plan, fold, labelled_rows, windows, baseline_windows, embeddings, out)
    if not fitter.is_done():
        fitter.fit()
    return fitter


def _test_fold(fitter: FoldFitter, run_notes: list[str]) -> _FoldResult:
    """Load the fold's saved model, and score it on the test set.

    ``run_notes`` go into the model card, which is the README of the model folder.
    """
    fold, out, embeddings = fitter.fold, fitter.out, fitter.embeddings
    windows, baseline_windows = fitter.model_windows, fitter.baseline_windows
    ranks, model_folder = windows.ranks, out / "model"
    model = load_model(model_folder, ranks.device)
    config, classifier = config_of(model), model.network
    assert isinstance(classifier, Classifier)
    test_windows = windows.at(fold.test_rows).with_context(fold.window_mask("test"))
    probabilities = embeddings.probabilities(classifier, test_windows)
    predictions = predict_test_set(fold, model_folder, config, probabilities, baseline_windows)
    scores = fold.score(predictions)
    left_out = count_left_out(fold, model, model_folder, baseline_windows, embeddings)
    scores.results["left_out"] = left_out_results(left_out)
    write_embedding_map(out, fold, classifier.encoder, windows, fitter.plan.recipe.seed)

    summary = json.loads((out / FIT).read_bytes())
    fitting_notes = summary.pop("notes")
    if ranks.is_first:
        notes = run_notes + fitting_notes + scores.results["notes"]
        write_card(model_folder, config, classifier, scores.results | {"notes": notes})
    summary |= {
        "held_out": fold.held_out,
        "threshold": config.threshold,
        "decodings": describe_decodings(config),
        "metrics": scores.results["metrics"],
        "split": fold.describe(fitter.labelled_rows | {"test": fold.test_rows}),
    }
    return _FoldResult(predictions, scores, summary, fitting_notes, left_out)


def _pooled(any_fold: Fold, results: list[_FoldResult]) -> _FoldResult:
    """Score the predictions of all folds together, as one test set.

    ``any_fold`` supplies the labels and the way of scoring, which are the same in all folds.
    """
    predictions = pool_folds([result.predictions for result in results])
    summary = {
        "folds": [result.summary for result in results],
        "split": any_fold.describe({"test": predictions.windows["row"].to_numpy()}),
    }
    notes = list(_with_fold_numbers([result.fitting_notes for result in results]))
    scores = any_fold.score(predictions)
    left_out = pool_left_out([result.left_out for result in results])
    scores.results["left_out"] = left_out_results(left_out)
    return _FoldResult(predictions, scores, summary, notes, left_out)


def _with_fold_numbers(notes_by_fold: list[list[str]]) -> Iterator[str]:
    """Yield each distinct note once, with the numbers of the folds that have it."""
    for note in dict.fromkeys(note for notes in notes_by_fold for note in notes):
        numbers = [number for number, notes in enumerate(notes_by_fold, 1) if note in notes]
        yield f"Fold {listing(numbers)}: {note}"
