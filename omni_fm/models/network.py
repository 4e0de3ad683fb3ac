"""Builds the torch module that a config describes, and runs one forward pass."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.extension import registry
from omni_fm.extension.networks import Classifier, Encoder, WindowShape
from omni_fm.models.config import Lesson, ModelConfig, without_folders

INFERENCE_VALUES = 2**18  # samples in one forward pass


def build_encoder(config: ModelConfig) -> Encoder:
    encoder = registry.build("encoder", config.encoder, WindowShape(**config.shape.model_dump()))
    needs = encoder.needs
    encoder.needs = replace(needs, piece=needs.piece or needs.samples or config.shape.samples)
    return encoder


def load_outside_weights(encoder: Encoder) -> list[Lesson]:
    """Have a new encoder load the weights that its options name, and return their history."""
    source = encoder.load_pretrained()
    return [Lesson(stage="pretraining", source=without_folders(source))] if source else []


def build_network(config: ModelConfig) -> nn.Module:
    """Make the network that a config describes, with new weights."""
    encoder = build_encoder(config)
    if config.adapter:
        adapter = registry.build("adapter", config.adapter)
        if config.layouts:
            adapter.bridge(config.channel_counts, config.target_channels)
        return adapter.build(encoder, len(config.classes))
    if config.classes:  # an imported head
        return Classifier(encoder, len(config.classes))
    return registry.build("objective", config.objective, encoder) if config.objective else encoder


def infer(
    network: nn.Module,
    function: Callable[[Tensor, Tensor], Tensor],
    signals: np.ndarray,
    sfreq: np.ndarray,
) -> np.ndarray:
    """Run one forward pass in float32, on the network's device."""
    device = device_of(network)
    inputs = (
        torch.tensor(np.ascontiguousarray(a, np.float32), device=device) for a in (signals, sfreq)
    )
    with torch.inference_mode():
        return function(*inputs).float().cpu().numpy()


def device_of(network: nn.Module) -> torch.device:
    return next(network.parameters(), torch.empty(0)).device


def probabilities_of(classifier: nn.Module) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda signals, sfreq: classifier(signals, sfreq).softmax(dim=-1)


def needs_only_embeddings(classifier: Classifier) -> bool:
    """Whether ``classify`` on the encoder's embeddings is all that its ``forward`` does."""
    return type(classifier).forward is Classifier.forward


def logits_of(classifier: Classifier, embeddings: Tensor, signals: Tensor, sfreq: Tensor) -> Tensor:
    """Take windows that are embedded already, and run the encoder again only if it must be."""
    if needs_only_embeddings(classifier):
        return classifier.classify(embeddings)
    return classifier(signals, sfreq)


def encoder_of(network: nn.Module) -> Encoder:
    return next(module for module in network.modules() if isinstance(module, Encoder))
