"""The way to and from a model folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from omni_fm.extension.weights import load_strictly
from omni_fm.models import packages
from omni_fm.models.card import model_card
from omni_fm.models.config import CARD, CONFIG, WEIGHTS, ModelConfig, without_folders
from omni_fm.models.model import Model
from omni_fm.models.network import build_network, encoder_of
from omni_fm.models.places import model_folder
from omni_fm.models.weights import no_larger_than, read_tensors, write_tensors
from omni_fm.storage import StrPath, write_json, write_text


def load_model(path_or_hub_id: StrPath, device: str | torch.device | None = None) -> Model:
    """Load a model folder, or ``OWNER/NAME`` from the Hugging Face Hub. No code in it is run.

    By default it goes onto a GPU if there is one.
    """
    folder = model_folder(path_or_hub_id)
    config = packages.usable_config(folder)
    tensors, _ = read_tensors(folder / WEIGHTS)
    # Loading should not move the caller's random numbers.
    with torch.random.fork_rng(devices=[]), no_larger_than(tensors, folder / WEIGHTS):
        network = build_network(config)
    load_strictly(network, tensors, folder / WEIGHTS)
    return Model(config, network.to(device or ("cuda" if torch.cuda.is_available() else "cpu")))


def loaded(model: StrPath | Model) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def save_model(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    """The config is written last, so a folder that has one is whole."""
    config = _without_paths(packages.recorded(config))
    (folder / CONFIG).unlink(missing_ok=True)
    write_tensors(folder / WEIGHTS, network.state_dict())
    write_card(folder, config, network, results)
    write_json(folder / CONFIG, config.model_dump(mode="json"))


def _without_paths(config: ModelConfig) -> ModelConfig:
    """The weights that an option `weights` names are in the model's own by now."""
    changes = {
        kind: choice.model_copy(update={"weights": without_folders(choice.options["weights"])})
        for kind in ("encoder", "objective")
        if (choice := getattr(config, kind)) and isinstance(choice.options.get("weights"), str)
    }
    return config.model_copy(update=changes)


def write_card(
    folder: Path, config: ModelConfig, network: nn.Module, results: Mapping[str, Any]
) -> None:
    parameters = sum(parameter.numel() for parameter in encoder_of(network).parameters())
    write_text(folder / CARD, model_card(config, parameters, results))
