"""Run ``omni-fm evaluate``: score a fine-tuned model and its baselines, without any training.

The data are *shard sets*, which are folders of prepared EEG windows. The *recipe* holds the user's
settings. It selects the recordings (the *cohort*) and names the *task*, the plugin that labels the
windows. A *baseline* is a classical estimator that was saved with the model, for comparison.
*Leakage* means testing on a person that the model was trained on.
"""

from pathlib import Path
from typing import Any

from omni_fm.digests import digest_values
from omni_fm.evaluation import leakage
from omni_fm.evaluation.alarm_results import describe_decodings
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import label
from omni_fm.extension import registry
from omni_fm.extension.errors import listing
from omni_fm.extension.options import Choice
from omni_fm.finetuning.fold_scoring import finish_scored_run, predict_test_set
from omni_fm.inference.examples import ShardExamples, untransformed_examples
from omni_fm.inference.mismatches import mismatches_and_notes
from omni_fm.inference.model import config_of, load_model, transform_of
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.models.config import WEIGHTS, ModelConfig, with_false_alarms, with_threshold
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import EvaluateRecipe
from omni_fm.runs import open_run
from omni_fm.shards.shard_set import ShardSet
from omni_fm.splits.fold import require_test_labels
from omni_fm.splits.trained_model import evaluation_fold
from omni_fm.storage import differences, sha256

_LEAKAGE_REMEDY = "To score it on the other subjects alone, set data.split=unseen."


def run_evaluation(
    ranks: Ranks,
    recipe_values: dict[str, Any],
    shard_paths: list[str],
    folder: str,
    model_folder: str,
) -> dict[str, Any]:
    """Score the model in ``model_folder``, write the results to ``folder``, and return them.

    Every process (*rank*) of a distributed run calls this function. Only the first rank writes the
    results.
    """
    recipe = EvaluateRecipe(**recipe_values)
    out, shards = Path(folder), ShardSet(shard_paths)
    model = load_model(model_folder, ranks.device)
    config = with_threshold(config_of(model), recipe.threshold)
    config, threshold_notes = with_false_alarms(config, recipe.false_alarms, recipe.threshold)
    cohort = Cohort(shards, recipe.data)
    ignored_in_training = config.task.options.get("ignore") if config.task else None
    labelled = label(recipe.task, cohort, config.classes, ignored_in_training or ())
    # The aggregation turns windows into the task's scores, and so knows which thresholds can apply.
    labelled.aggregation.check_threshold(recipe.threshold)
    # This fold has only a test set. Its ``test_rows`` are the numbers of the windows to predict.
    fold = evaluation_fold(labelled, recipe.data.split, config)
    require_test_labels([fold])
    test_recording_mask = fold.recording_mask("test")
    leaks_by_stage = leakage.seen_among(config.seen, cohort.identities, test_recording_mask)
    leakage_notes = leakage.guard(
        leaks_by_stage, cohort.identities, recipe.data.allow_leakage, _LEAKAGE_REMEDY
    )
    window_source = ShardSource(shards, test_recording_mask, transform_of(model))

    # These hashes let ``open_run`` refuse a folder that was written with other inputs.
    digests = {
        "the model": digest_values(sha256(Path(model_folder, WEIGHTS)), config.threshold),
        "the labels": labelled.digest(),
        "the split of the subjects": digest_values(fold.parts),
    }
    with open_run(out, ranks, "evaluate", recipe_values, shards, digests) as saved_results:
        if saved_results:
            return saved_results
        test_windows = ShardExamples(window_source, ranks, fold.test_rows)
        test_windows = test_windows.with_context(fold.window_mask("test"))
        probabilities = test_windows.probabilities(model.network)
        baseline_windows = untransformed_examples(shards, ranks)  # just as they were sharded
        predictions = predict_test_set(
            fold, Path(model_folder), config, probabilities, baseline_windows
        )
        scores = fold.score(predictions)
        results = {
            "command": "evaluate",
            "title": f"{config.encoder.name} evaluated",
            "threshold": config.threshold,
            "threshold_from": "model" if recipe.threshold is None else "recipe",
            "decodings": describe_decodings(config),
            "split": fold.describe({"test": fold.test_rows}),
            **scores.results,
            "leakage": bool(leakage_notes),
            "notes": [
                *leakage_notes,
                *cohort.notes(test_recording_mask),
                *labelled.labels.notes,
                *fold.notes,
                *threshold_notes,
                *config.cautions(),
                *_task_notes(config, recipe.task, labelled.task.unit.name),
                *window_source.notes(config),
                *scores.results["notes"],
            ],
        }
        results |= mismatches_and_notes(results["notes"])
        if ranks.is_first:
            finish_scored_run(out, results, scores, predictions)
    return results


def _task_notes(config: ModelConfig, task: Choice, unit: str) -> list[str]:
    """Write notes on how the scored task differs from the one that the model was fitted to.

    ``unit`` names what the scored task makes one prediction for, such as "window" or "channel".
    """
    notes = []
    if config.task:
        fitted_task = registry.resolve("task", config.task, "The model")
        if changes := differences(fitted_task.model_dump(), task.model_dump(), "task."):
            notes.append(f"This is not the task that the model was fitted to: {listing(changes)}.")
    else:
        notes.append("The model was fitted outside omni-fm and imported, so it has no baselines.")
    if config.threshold is not None and unit != config.unit:
        notes.append(f"The model's own threshold is for a {config.unit}, and this scores a {unit}.")
    return notes
