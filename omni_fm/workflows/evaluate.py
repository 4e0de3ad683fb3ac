"""``omni-fm evaluate``: scores a fine-tuned model on shard sets."""

from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.folds import Fold, numbered, require_labels, untested
from omni_fm.evaluation.labelling import Labelled, label
from omni_fm.evaluation.scoring import score
from omni_fm.evaluation.thresholds import require_probability
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import validate
from omni_fm.models.config import WEIGHTS, ModelConfig, with_threshold
from omni_fm.models.folder import load_model
from omni_fm.models.model import config_of
from omni_fm.models.network import probabilities_of
from omni_fm.models.packages import usable_config
from omni_fm.models.places import model_folder
from omni_fm.models.preparation import other_rate
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import EvaluateRecipe
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, differences, sha256
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import as_given_to, as_sharded
from omni_fm.workflows.run_folder import fingerprint, open_run, start_run
from omni_fm.workflows.trial import labels_fingerprint, publish, trial

_REMEDY = "To score it on the other subjects alone, set data.split=unseen."
_FILTERING = ("window", "montage", "notch", "highpass", "lowpass")


def evaluate(
    model: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: layers.Overrides = (),
) -> dict[str, Any]:
    """Score a model on its task, and return the run's ``results.json``.

    It is scored on the shard sets' official test split or, if they have none, on all of them.
    """
    folder = model_folder(model)
    config = usable_config(folder, "task", "baseline")
    if not config.classes:
        raise InputError(
            f"{folder} has no task to be scored on. Fine-tune it with `omni-fm finetune`."
        )
    own = {"task": config.task.model_dump()} if config.task else {}
    values = layers.merge(own, layers.nested(overrides))
    if "task" not in values:
        raise InputError(f"{folder} does not know its task. Name it with task.name=NAME.")
    settings = validate(EvaluateRecipe, values, "the overrides")
    chosen = {"task": registry.resolve("task", settings.task, str(folder))}
    return start_run(run, settings.model_copy(update=chosen), shards, out, nproc, start=str(folder))


def run(
    ranks: Ranks, values: dict[str, Any], paths: list[str], folder: str, start: str
) -> dict[str, Any]:
    """What each rank does."""
    recipe, out, shards = EvaluateRecipe(**values), Path(folder), ShardSet(paths)
    model = load_model(start, ranks.device)
    network, config = model.network, with_threshold(config_of(model), recipe.threshold)
    cohort = Cohort(shards, recipe.data)
    labelled = label(recipe.task, cohort, config.classes)
    if labelled.labels.rates is None:
        require_probability(recipe.threshold)
    fold = _fold(recipe, labelled, config)
    require_labels([fold])
    tested = fold.recordings("test")
    seen = {stage: own & tested for stage, own in leakage.seen_in(config.seen, cohort.who).items()}
    leaks = leakage.guard(seen, cohort.who, recipe.data.allow_leakage, _REMEDY)
    windows = as_given_to(model, shards, tested, ranks)

    digests = {
        "the model": fingerprint(sha256(Path(start, WEIGHTS)), config.threshold),
        "the labels": labels_fingerprint(labelled),
        "the split of the subjects": fingerprint(fold.parts),
    }
    with open_run(out, ranks, "evaluate", values, shards, digests) as finished:
        if finished:
            return finished
        answers = trial(
            fold,
            Path(start),
            config,
            lambda rows: windows.at(rows).apply(network, probabilities_of(network), "scoring"),
            as_sharded(shards, ranks),
        )
        scored = score(labelled, answers, by_subject=config.target_channels is not None)
        notes = [*leaks, *cohort.notes(tested), *labelled.labels.notes, *fold.notes, *windows.notes]
        notes += _mismatches(config, recipe, labelled, tested)
        results = {
            "command": "evaluate",
            "title": f"{config.encoder.name} evaluated",
            "threshold": config.threshold,
            "threshold_from": "model" if recipe.threshold is None else "recipe",
            "split": fold.describe({"test": fold.tested}),
            **scored.results,
            "leakage": bool(leaks),
            "notes": notes + scored.results["notes"],
        }
        if ranks.is_first:
            publish(out, results, scored, answers)
    return results


def _fold(recipe: EvaluateRecipe, labelled: Labelled, config: ModelConfig) -> Fold:
    chosen, scheme = labelled.recordings_of(labelled.scored), recipe.data.split
    if scheme == "unseen":
        for marks in leakage.seen_in(config.seen, labelled.cohort.who).values():
            chosen = chosen & ~marks
        if not chosen.any():
            raise InputError("The model has seen every labelled subject here. Give it other data.")
    official = chosen & (labelled.stated == "test").to_numpy()
    if scheme == "test" and official.any():
        names = untested(labelled, official)
        note = f"{names}: left out, as it has no official test split. data.split=unseen scores it."
        parts = numbered(np.where(official, "test", ""))
        return Fold(labelled, "official", parts, notes=[note] * bool(names))
    return Fold(labelled, scheme.replace("test", "all"), numbered(np.where(chosen, "test", "")))


def _mismatches(
    config: ModelConfig, recipe: EvaluateRecipe, labelled: Labelled, tested: np.ndarray
) -> list[str]:
    notes, unit = config.cautions(), labelled.task.unit.name
    learnt = registry.resolve("task", config.task or recipe.task, "The model").model_dump()
    if changes := differences(learnt, recipe.task.model_dump(), "task."):
        notes.append(f"This is not the task that the model was fitted to: {listing(changes)}.")
    if not config.task:
        notes.append("The model's head is imported, so no baseline was fitted beside it.")
    if config.threshold is not None and unit != config.unit:
        notes.append(f"The model's own threshold is for a {config.unit}, and this scores a {unit}.")
    for found in labelled.cohort.preprocessing(tested):
        known = [own for own in config.preprocessing if own.modality == found.modality]
        if not known:
            notes.append(f"The model was not fine-tuned on {found.modality} recordings.")
        notes += [
            f"These windows have {key}={getattr(found, key)}, and the model was fine-tuned with "
            f"{key}={getattr(known[0], key)}."
            for key in _FILTERING
            if known
            and (config.task or key == "window")  # of imported weights, no more is known
            and all(getattr(own, key) != getattr(found, key) for own in known)
        ]
        notes += other_rate(config, found.sfreq, found.modality)
    return list(dict.fromkeys(notes))
