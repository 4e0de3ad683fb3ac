"""Write a model as a folder that ``transformers.AutoModel`` loads."""

from pathlib import Path

import numpy as np
import torch
from torch import nn
from transformers import AutoModel
from transformers.utils import logging as transformers_logging

from omni_fm.exporting.auto_config import OmniFMConfig
from omni_fm.exporting.auto_model import OmniFMModel
from omni_fm.exporting.verification import RunExport
from omni_fm.inference.model import Model, config_of
from omni_fm.models.card import for_transformers
from omni_fm.models.config import CARD, CONFIG, WEIGHTS, ModelConfig
from omni_fm.models.network import encoder_of
from omni_fm.models.weights import write_tensors
from omni_fm.storage import write_text


def write_transformers_folder(out: Path, model: Model, card: Path, sfreq: float) -> RunExport:
    """Write the folder, and return a function that runs the model as transformers loads it.

    ``card`` is the path of the model's README, which is adapted and copied if it exists. ``sfreq``
    becomes the default sampling rate, in Hz.
    """
    _write_weights_and_config(out, config_of(model), model.network, sfreq)
    if card.is_file():
        write_text(out / CARD, for_transformers(card.read_text("utf-8", "replace")))
    reloaded = _load_without_progress_bars(out)

    def run_export(windows: np.ndarray) -> list[np.ndarray]:
        with torch.inference_mode():
            output = reloaded(torch.from_numpy(windows))
        arrays = [output.pooler_output.numpy()]
        if output.logits is not None:
            arrays.append(output.logits.softmax(dim=-1).numpy())
        return arrays

    return run_export


def _write_weights_and_config(
    out: Path, config: ModelConfig, network: nn.Module, sfreq: float
) -> None:
    """Write the encoder and any head, without the parts that only training and scoring need."""
    encoder = encoder_of(network)
    exported_network = network if config.classes else encoder
    plugins = [plugin for plugin in config.plugins if plugin.kind in ("encoder", "adapter")]
    config = config.model_copy(update={"objective": None, "baselines": [], "plugins": plugins})
    labels = {"id2label": dict(enumerate(config.classes))} if config.classes else {}
    exported_config = OmniFMConfig(
        omni_fm=config.model_dump(mode="json"), sfreq=sfreq, hidden_size=encoder.dim, **labels
    )
    exported_config.architectures = [OmniFMModel.__name__]
    # OmniFMModel keeps the network in its attribute `network`, hence the prefix.
    write_tensors(out / WEIGHTS, exported_network.state_dict(prefix="network."))
    write_text(out / CONFIG, exported_config.to_json_string())


def _load_without_progress_bars(folder: Path) -> OmniFMModel:
    bars_were_enabled = transformers_logging.is_progress_bar_enabled()
    transformers_logging.disable_progress_bar()
    try:
        return AutoModel.from_pretrained(folder)
    finally:
        if bars_were_enabled:
            transformers_logging.enable_progress_bar()
