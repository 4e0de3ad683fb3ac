"""``omni-fm evaluate``: scores a fine-tuned model on shard sets."""

from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.splits import Split
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.models.config import WEIGHTS, ModelConfig, model_folder, read_config
from omni_fm.models.model import config_of, encoder_of, load_model, probabilities_of
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import EvaluateRecipe
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, sha256
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.cohort import Cohort
from omni_fm.workflows.examples import ShardExamples, apply, rates_for
from omni_fm.workflows.run_folder import fingerprint, finish, open_run, start_run
from omni_fm.workflows.scoring import Labelled, label, score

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
    task = read_config(folder).task
    if task is None:
        raise InputError(
            f"{folder} has no task to be scored on. Fine-tune it with `omni-fm finetune`."
        )
    values = layers.merge({"task": task.model_dump()}, layers.nested(overrides))
    settings = validate(EvaluateRecipe, values, "the overrides")
    chosen = {"task": registry.resolve("task", settings.task, str(folder))}
    return start_run(run, settings.model_copy(update=chosen), shards, out, nproc, start=str(folder))


def run(
    ranks: Ranks, values: dict[str, Any], paths: list[str], folder: str, start: str
) -> dict[str, Any]:
    """What each rank does."""
    recipe, out, shards = EvaluateRecipe(**values), Path(folder), ShardSet(paths)
    model = load_model(start, ranks.device)
    config, needs = config_of(model), encoder_of(model.network).needs
    cohort = Cohort(shards, recipe.data)
    labelled = label(recipe.task, cohort, config.classes)
    split = _split(recipe, labelled, config)
    leaks = leakage.guard(
        config.seen, cohort.who, split["test"], recipe.data.allow_leakage, _REMEDY
    )
    rates = rates_for(shards, split["test"] & (not needs.any_sfreq), config.preprocessing)
    test = ShardExamples(shards, rates, needs, labelled.rows(split["test"]))

    digests = {
        "the model": fingerprint(sha256(Path(start, WEIGHTS)), config.threshold),
        "the labels": fingerprint(labelled.targets),
        "the split of the subjects": fingerprint(split.parts),
    }
    with open_run(out, ranks, "evaluate", values, shards, digests) as finished:
        if finished:
            return finished
        probabilities = apply(
            model.network, probabilities_of(model.network), test, ranks, "scoring"
        )
        scores, predictions = score(labelled, test.rows, config, probabilities, {})
        notes = cohort.notes(split) + _mismatches(config, cohort, split) + scores["notes"]
        results = {
            "command": "evaluate",
            "title": f"{config.encoder.name} evaluated",
            **scores,
            "leakage": bool(leaks),
            "notes": leaks + notes,
            "split": cohort.describe(split, labelled.counts, labelled.classes),
        }
        if ranks.is_first:
            finish(out, results, predictions.assign(leakage=bool(leaks)))
    return results


def _split(recipe: EvaluateRecipe, labelled: Labelled, config: ModelConfig) -> Split:
    cohort, chosen = labelled.cohort, labelled.counts.any(axis=1)
    tested = chosen & (cohort.recordings["split"] == "test").to_numpy()
    official = recipe.data.split == "test" and bool(tested.any())
    if official:
        chosen = tested
    if recipe.data.split == "unseen":
        for marks in leakage.seen_in(config.seen, cohort.who).values():
            chosen = chosen & ~marks
        if not chosen.any():
            raise InputError("The model has seen every labelled subject here. Give it other data.")
    return Split(np.where(chosen, "test", "").astype(object), official)


def _mismatches(config: ModelConfig, cohort: Cohort, split: Split) -> list[str]:
    notes = []
    for found in cohort.preprocessing(split["test"]):
        known = [own for own in config.preprocessing if own.modality == found.modality]
        if not known:
            notes.append(f"The model was not fine-tuned on {found.modality} recordings.")
        notes += [
            f"These windows have {key}={getattr(found, key)}, and the model was fine-tuned with "
            f"{key}={getattr(known[0], key)}."
            for key in _FILTERING
            if known and all(getattr(own, key) != getattr(found, key) for own in known)
        ]
    return list(dict.fromkeys(notes))
