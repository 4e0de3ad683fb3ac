"""Build the torch module that a model's config describes, and find its parts."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from omni_fm.extension import registry
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.input_needs import WindowShape
from omni_fm.extension.networks import Classifier
from omni_fm.models.config import ModelConfig, TrainingStage, without_folders


def build_encoder(config: ModelConfig) -> Encoder:
    """Make the config's encoder, with random weights."""
    encoder = registry.build("encoder", config.encoder, WindowShape(**config.shape.model_dump()))
    needs = encoder.needs
    # Much longer windows are cut into pieces, by default of the length that it was built for.
    encoder.needs = replace(needs, piece=needs.piece or needs.samples or config.shape.samples)
    return encoder


def load_outside_weights(encoder: Encoder) -> list[TrainingStage]:
    """Have a new encoder load the weights that its options name, and return their history."""
    source = encoder.load_pretrained()
    if not source:
        return []
    return [TrainingStage(stage="pretraining", source=without_folders(source))]


def build_network(config: ModelConfig) -> nn.Module:
    """Make the config's classifier, pretraining objective or bare encoder, with random weights."""
    encoder = build_encoder(config)
    if config.adapter:
        adapter = registry.build("adapter", config.adapter)
        if config.layouts:
            adapter.bridge(config.channel_counts, config.target_channels)
        return adapter.build(encoder, len(config.classes))
    if config.classes:  # an imported head
        return Classifier(encoder, len(config.classes))
    if config.objective:
        return registry.build("objective", config.objective, encoder)
    return encoder


def encoder_of(network: nn.Module) -> Encoder:
    """Return the outermost encoder in a network, which may be the network itself."""
    return next(module for module in network.modules() if isinstance(module, Encoder))


def device_of(network: nn.Module) -> torch.device:
    return next(network.parameters(), torch.empty(0)).device


def needs_only_embeddings(classifier: Classifier) -> bool:
    """Tell whether the classifier's ``forward`` is just ``classify`` on the embeddings."""
    return type(classifier).forward is Classifier.forward


def logits_of(classifier: Classifier, embeddings: Tensor, signals: Tensor, sfreq: Tensor) -> Tensor:
    """Classify windows that are embedded already, running the encoder again only if needed."""
    if needs_only_embeddings(classifier):
        return classifier.classify(embeddings)
    return classifier(signals, sfreq)
