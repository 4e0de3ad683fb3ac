"""``omni-fm pretrain``: shard sets in, a model folder out."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.leakage import aliases
from omni_fm.evaluation.splits import Split, pretraining_split
from omni_fm.extension import registry
from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.fitting import Examples
from omni_fm.extension.options import validate
from omni_fm.extension.sampling import BatchNeeds
from omni_fm.logs import METRICS, read_log
from omni_fm.models.channels import BY_POSITION, shared_channels
from omni_fm.models.config import ModelConfig, Seen, Shape, blind_spots
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, load_outside_weights
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.shards.blocks import Blocks
from omni_fm.shards.locations import Paths
from omni_fm.shards.related_windows import RelatedWindows
from omni_fm.shards.shard_set import ShardSet, blocks_of, window_places
from omni_fm.shards.stream import apportion
from omni_fm.storage import StrPath
from omni_fm.training.backend import choose_precision
from omni_fm.training.batches import related, streamed, validation_blocks, validation_related
from omni_fm.training.loop import Loop
from omni_fm.training.ranks import Ranks
from omni_fm.training.validation import mean_loss
from omni_fm.workflows.examples import as_sharded
from omni_fm.workflows.exclusion import tested_by
from omni_fm.workflows.run_folder import fingerprint, finish, open_run, start_run

log = logging.getLogger(__name__)

_SHOWN_WINDOWS = 1000


def pretrain(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: layers.Overrides = (),
) -> dict[str, Any]:
    """Pretrain by a shipped recipe or a YAML file, and return the run's ``results.json``.

    The model is in ``out/model``. Calling it again on the same ``out`` resumes.
    """
    return start_run(run, resolved(recipe, overrides), shards, out, nproc)


def resolved(recipe: StrPath, overrides: layers.Overrides) -> PretrainRecipe:
    where = str(recipe)
    settings = validate(PretrainRecipe, layers.load("recipes/pretrain", recipe, overrides), where)
    chosen = {
        "model": registry.resolve("encoder", settings.model, where, "model"),
        "objective": registry.resolve("objective", settings.objective, where),
    }
    return settings.model_copy(update=chosen)


def run(ranks: Ranks, values: dict[str, Any], paths: list[str], folder: str) -> dict[str, Any]:
    """What each rank does."""
    recipe, out, shards = PretrainRecipe(**values), Path(folder), ShardSet(paths)
    train, seed = recipe.train, recipe.seed
    cohort = Cohort(shards, recipe.data)
    everything = replace(blocks_of(shards), owners=pd.factorize(cohort.who["person"])[0])
    split, training = _split(cohort, recipe, everything)
    kept_back = everything.of_recordings(split["validation"])
    config = _config(recipe, cohort, split, training.windows)
    torch.manual_seed(seed)
    encoder = build_encoder(config)
    for settings in config.preprocessing:
        encoder.needs.check(config.shape.channels, config.shape.samples, settings.sfreq)
    if encoder.needs.channels != config.shape.channels:
        raise InputError(
            f"The encoder {recipe.model.name} is pretrained on single channels, and these windows "
            f"have {config.shape.channels}. Shard the recordings with multichannel=false."
        )
    objective = registry.build("objective", recipe.objective, encoder)
    sources = _sources(cohort, recipe, training, objective.batch_needs.group_size)
    objective.load_pretrained()
    before = load_outside_weights(encoder)
    together = config.shape.channels > 1
    names = shared_channels(shards, ~split[""], in_any_order=False) if together else []
    config = config.model_copy(update={"history": before + config.history, "channels": names})

    digests = {"the split of the subjects": fingerprint(split.parts)}
    with open_run(out, ranks, "pretrain", values, shards, digests) as finished:
        if finished:
            return finished
        # Without validation subjects, the histograms are of training windows.
        part, blocks = ("validation", kept_back) if kept_back.windows else ("training", training)
        batches, scored = _batches(objective.batch_needs, shards, sources, blocks, recipe, ranks)
        validation = scored if kept_back.windows else None
        loop = Loop(objective, batches, validation, train, seed, ranks, out)
        loop.run()
        scores = mean_loss(objective, scored(), train, ranks)
        histograms, logged = scores.pop("histograms"), read_log(out / METRICS)
        described = cohort.describe(split)
        described["parts"]["train"]["windows"] = training.windows
        if not math.isfinite(scores["loss"]):
            raise InputError("The final loss is not finite. Start again with a lower train.lr.")
        results = {
            "command": "pretrain",
            "title": f"{recipe.model.name} pretrained with {recipe.objective.name}",
            "parameters": sum(parameter.numel() for parameter in encoder.parameters()),
            "steps": train.steps,
            "precision": choose_precision(train.precision, ranks.device),
            "loss": logged[-1]["loss"] if logged else None,
            "validation": scores if kept_back.windows else None,
            "notes": [
                *cohort.notes(~split[""]),
                *encoder.notes,
                *blind_spots(before),
                *[BY_POSITION] * (together and not names),
                *loop.notes(),
            ],
            "split": described,
            "histograms": histograms,
            "histograms_of": f"{scores['windows']:,} {part} windows",
        }
        if ranks.is_first:
            save_model(out / "model", config, objective, results)
            finish(out, results, own=objective.figures(_some(shards, blocks, seed, ranks)))
    return results


def _batches(
    needs: BatchNeeds,
    shards: ShardSet,
    sources: list[tuple[Blocks, int]],
    scored: Blocks,
    recipe: PretrainRecipe,
    ranks: Ranks,
) -> tuple[Callable[[int], Iterator[Batch]], Callable[[], Iterator[Batch]]]:
    """Return the training batches from a step on, and the fixed batches of ``scored``."""
    train, seed = recipe.train, recipe.seed
    if not needs.relates_windows:
        return (
            partial(streamed, sources, seed, ranks),
            partial(validation_blocks, scored, train, seed, ranks, needs.gathers),
        )
    places = window_places(shards)
    samplers = [(RelatedWindows(blocks, places, needs), size) for blocks, size in sources]
    return (
        partial(related, samplers, seed, ranks),
        partial(validation_related, RelatedWindows(scored, places, needs), train, seed, ranks),
    )


def _some(shards: ShardSet, blocks: Blocks, seed: int, ranks: Ranks) -> Examples:
    """Draw a few windows, which the first rank reads alone."""
    count = min(blocks.windows, _SHOWN_WINDOWS)
    positions = np.random.default_rng(seed).choice(blocks.windows, count, replace=False)
    return as_sharded(shards, Ranks(0, 1, ranks.device)).at(blocks.rows(positions))


def _split(cohort: Cohort, recipe: PretrainRecipe, blocks: Blocks) -> tuple[Split, Blocks]:
    """Return the split, and the blocks to train on."""
    stated = cohort.recordings["split"]
    if recipe.data.split == "all":
        stated = pd.Series(None, stated.index, object)
    share = recipe.data.validation
    if recipe.data.exclude_tasks:
        tested = tested_by(recipe.data.exclude_tasks, cohort)
        if tested[cohort.usable].all():
            raise InputError(
                "The tasks of data.exclude_tasks test on every subject here, as one with several "
                "folds does. Pretrain on other data, or name one fold with set: {data.fold: N}."
            )
        stated = stated.mask(tested, "test")
    split = pretraining_split(stated, cohort.who["person"], cohort.usable, share, recipe.seed)
    if share and not split["validation"].any():
        log.warning("There is only one subject to train on, so none is kept back for validation.")
    training = blocks.of_recordings(split["train"]).share(recipe.data.share, recipe.seed)
    unused = split["train"] & ~np.isin(np.arange(len(stated)), training.table["recording"])
    return Split(np.where(unused, "", split.parts), split.official), training


def _sources(
    cohort: Cohort, recipe: PretrainRecipe, training: Blocks, group_size: int
) -> list[tuple[Blocks, int]]:
    """Pair blocks with their number of windows in each batch. Without weights, all are one."""
    weights, size, paths = recipe.data.weights, recipe.train.batch_size, cohort.shards.paths
    if size % group_size:
        raise InputError(
            f"train.batch_size is {size}, but the objective {recipe.objective.name} takes groups "
            f"of {group_size} windows. Set it to a multiple of {group_size}."
        )
    training = replace(training, cap=recipe.data.per_subject)
    sources = {"the shard sets": (training, size)}
    if weights:
        if len(weights) != len(paths):
            raise InputError(
                f"data.weights has {len(weights)} weight(s) for {len(paths)} shard set(s). "
                "Give one for each, in the order of --shards."
            )
        groups = apportion(size // group_size, weights)
        sources = {
            path: (training.of_recordings(cohort.shard_set == number), count * group_size)
            for number, (path, count) in enumerate(zip(paths, groups, strict=True))
        }
    for name, (blocks, count) in sources.items():
        if recipe.train.steps and not 0 < count <= blocks.epoch_windows:
            raise InputError(
                f"A batch takes {count:,} windows from {name}, where the selection and the split "
                f"leave {blocks.epoch_windows:,} to train on. Change those or train.batch_size"
                f"{' or data.weights' * bool(weights)}."
            )
    return list(sources.values())


def _config(recipe: PretrainRecipe, cohort: Cohort, split: Split, windows: int) -> ModelConfig:
    used = blocks_of(cohort.shards).of_recordings(split["train"] | split["validation"])
    channels, samples = used.shape()
    trained = recipe.train.steps > 0
    return ModelConfig(
        encoder=recipe.model,
        objective=recipe.objective,
        shape=Shape(channels=channels, samples=samples, sfreq=float(used.table["sfreq"].min())),
        preprocessing=cohort.preprocessing(split["train"]),
        history=[cohort.lesson("pretraining", split["train"], windows)] if trained else [],
        seen=Seen().adding("pretraining", aliases(cohort.who[split["train"] & trained])),
    )
