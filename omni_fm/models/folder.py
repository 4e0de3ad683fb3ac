"""Save and load model folders: a config, the weights, and a model card."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from omni_fm.extension.weights import load_strictly
from omni_fm.models.card import model_card
from omni_fm.models.config import CARD, CONFIG, WEIGHTS, ModelConfig, without_folders
from omni_fm.models.network import build_network, encoder_of
from omni_fm.models.packages import usable_config, with_plugin_origins
from omni_fm.models.weights import no_larger_than, read_tensors, write_tensors
from omni_fm.storage import write_json, write_text


def load_network(folder: Path) -> tuple[ModelConfig, nn.Module]:
    """Return a folder's config, and its network on the CPU."""
    config = usable_config(folder)
    tensors, _ = read_tensors(folder / WEIGHTS)
    # Building draws initial weights, which must not change the caller's random numbers.
    # ``no_larger_than`` stops a wrong config before its network fills the memory.
    with torch.random.fork_rng(devices=[]), no_larger_than(tensors, folder / WEIGHTS):
        network = build_network(config)
    load_strictly(network, tensors, folder / WEIGHTS)
    return config, network


def save_model(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    """Write a model folder, with the scores and notes of ``results`` in its card."""
    config = _without_local_paths(with_plugin_origins(config))
    # The config is written last, so a folder that has one is complete.
    (folder / CONFIG).unlink(missing_ok=True)
    write_tensors(folder / WEIGHTS, network.state_dict())
    write_card(folder, config, network, results)
    write_json(folder / CONFIG, config.model_dump(mode="json"))


def write_card(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    """Write the model card, the README.md that describes the model and its scores."""
    n_parameters = sum(parameter.numel() for parameter in encoder_of(network).parameters())
    write_text(folder / CARD, model_card(config, n_parameters, results))


def _without_local_paths(config: ModelConfig) -> ModelConfig:
    """Cut the path in a plugin's option ``weights`` to its file name.

    A path may name a person, and the saved model no longer needs that file.
    """
    changes = {}
    for kind, choice in (("encoder", config.encoder), ("objective", config.objective)):
        if choice and isinstance(choice.options.get("weights"), str):
            name = without_folders(choice.options["weights"])
            changes[kind] = choice.model_copy(update={"weights": name})
    return config.model_copy(update=changes)
