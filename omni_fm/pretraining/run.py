"""Run a pretraining: choose the data, build the networks, train, and save a model folder.

The data are *shard sets*, which are folders of prepared EEG windows. They are read in *blocks* of
up to 64 windows. The *recipe* holds the user's settings, and selects the recordings (the *cohort*).
The *objective* is a module that contains the encoder and computes the self-supervised loss.

The *config* is the description that is saved with the model. Its ``history`` lists the trainings of
the weights. Its ``seen`` records the training subjects, so that later tests can refuse them.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from omni_fm.digests import digest_values
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.leakage import aliases
from omni_fm.extension import registry
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.errors import InputError
from omni_fm.extension.examples import Examples
from omni_fm.inference.examples import untransformed_examples
from omni_fm.inference.sources.shard_channels import BY_POSITION_NOTE, shared_channels
from omni_fm.logs import TRAINING_LOG, read_log
from omni_fm.models.config import ModelConfig, SeenSubjects, Shape, leakage_caveats
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_encoder, load_outside_weights
from omni_fm.pretraining.data import PretrainingData, batch_functions, batch_shares, select_data
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.runs import finish_run, open_run
from omni_fm.shards.settings import distinct_preprocessing
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.training.backend import choose_precision
from omni_fm.training.loop import Loop
from omni_fm.training.validation import mean_loss

_WINDOWS_FOR_FIGURES = 1000


def run_pretraining(
    ranks: Ranks, recipe_values: dict[str, Any], shard_paths: list[str], folder: str
) -> dict[str, Any]:
    """Pretrain an encoder, write the model and results to ``folder``, and return the results.

    Every process (*rank*) of a distributed run calls this function. Only the first rank writes the
    model and the results.
    """
    recipe = PretrainRecipe(**recipe_values)
    out, shards = Path(folder), ShardSet(shard_paths)
    data = select_data(Cohort(shards, recipe.data), recipe)
    config = _model_config(recipe, data)

    torch.manual_seed(recipe.seed)
    encoder = build_encoder(config)
    _require_compatible_windows(encoder, config)
    objective = registry.build("objective", recipe.objective, encoder)
    batch_mix = batch_shares(data, recipe, objective.batch_needs.group_size)
    # The options of the objective and of the encoder may name existing weights to start from.
    objective.load_pretrained()
    config = config.model_copy(update={"history": load_outside_weights(encoder) + config.history})

    # This hash lets ``open_run`` refuse a folder that was written with another split.
    # The split's `parts` say which part, such as training, each recording is in.
    digests = {"the split of the subjects": digest_values(data.split.parts)}
    with open_run(out, ranks, "pretrain", recipe_values, shards, digests) as saved_results:
        if saved_results:
            return saved_results
        # ``fixed_batches()`` yields the same batches at every call. They are validation windows,
        # or training windows if there is no validation set.
        training_batches, fixed_batches = batch_functions(
            data, batch_mix, objective.batch_needs, recipe, ranks
        )
        validation_batches = fixed_batches if data.has_validation else None
        loop = Loop(
            objective, training_batches, validation_batches, recipe.train, recipe.seed, ranks, out
        )
        loop.run()

        final_metrics = mean_loss(objective, fixed_batches(), recipe.train, ranks)
        if not math.isfinite(final_metrics["loss"]):
            raise InputError("The final loss is not finite. Start again with a lower train.lr.")
        histograms = final_metrics.pop("histograms")
        reported_part = "validation" if data.has_validation else "training"
        logged_steps = read_log(out / TRAINING_LOG)
        results = {
            "command": "pretrain",
            "title": f"{recipe.model.name} pretrained with {recipe.objective.name}",
            "parameters": sum(parameter.numel() for parameter in encoder.parameters()),
            "steps": recipe.train.steps,
            "precision": choose_precision(recipe.train.precision, ranks.device),
            "loss": logged_steps[-1]["loss"] if logged_steps else None,
            "validation": final_metrics if data.has_validation else None,
            "notes": _notes(data, encoder, config) + list(loop.notes()),
            "split": _describe_split(data),
            "histograms": histograms,
            "histograms_of": f"{final_metrics['windows']:,} {reported_part} windows",
        }
        if ranks.is_first:
            save_model(out / "model", config, objective, results)
            examples = _examples_for_figures(data, recipe.seed, ranks.device)
            finish_run(out, results, network_figures=objective.figures(examples))
    return results


def _model_config(recipe: PretrainRecipe, data: PretrainingData) -> ModelConfig:
    """Describe the model to be built: its input, and the data that it will be trained on."""
    cohort, split = data.cohort, data.split
    blocks = blocks_of(cohort.shards).of_recordings(split["train"] | split["validation"])
    n_channels, n_samples = blocks.shape()
    channel_names = []
    if n_channels > 1:
        channel_names = shared_channels(cohort.shards, split.used, in_any_order=False)
    history, seen_names = [], set()
    if recipe.train.steps:  # with 0 steps, the model is saved untrained and has seen no one
        history.append(cohort.training_stage("pretraining", split["train"], data.training.windows))
        seen_names = aliases(cohort.identities[split["train"]])
    return ModelConfig(
        encoder=recipe.model,
        objective=recipe.objective,
        shape=Shape(
            channels=n_channels, samples=n_samples, sfreq=float(blocks.table["sfreq"].min())
        ),
        channels=channel_names,
        preprocessing=distinct_preprocessing(cohort.shards, split["train"]),
        history=history,
        seen=SeenSubjects().adding("pretraining", seen_names),
    )


def _require_compatible_windows(encoder: Encoder, config: ModelConfig) -> None:
    """Refuse windows that the encoder cannot take as stored. Pretraining does not resample."""
    for settings in config.preprocessing:
        encoder.needs.check(config.shape.channels, config.shape.samples, settings.sfreq)
    if encoder.needs.channels != config.shape.channels:
        raise InputError(
            f"The encoder {config.encoder.name} is pretrained on single channels, and these "
            f"windows have {config.shape.channels}. Shard the recordings with multichannel=false."
        )


def _notes(data: PretrainingData, encoder: Encoder, config: ModelConfig) -> list[str]:
    """Collect what a reader of the results should know about the data and the encoder."""
    notes = [*data.cohort.notes(data.split.used), *encoder.notes, *leakage_caveats(config.history)]
    if config.shape.channels > 1 and not config.channels:
        notes.append(BY_POSITION_NOTE)  # channels are matched by their order, not by their names
    return notes


def _describe_split(data: PretrainingData) -> dict[str, Any]:
    description = data.split.describe(data.cohort)
    # The setting ``data.share`` may have dropped some blocks, so count only the windows in use.
    description["parts"]["train"]["windows"] = data.training.windows
    return description


def _examples_for_figures(data: PretrainingData, seed: int, device: torch.device) -> Examples:
    """Draw random windows for the objective's figures in the report."""
    blocks = data.reported
    count = min(blocks.windows, _WINDOWS_FOR_FIGURES)
    positions = np.random.default_rng(seed).choice(blocks.windows, count, replace=False)
    # Only the first rank makes figures. It must not wait for the other ranks, so it reads the
    # windows as if it were the only one.
    examples = untransformed_examples(data.cohort.shards, Ranks(rank=0, size=1, device=device))
    return examples.at(blocks.rows(positions))
