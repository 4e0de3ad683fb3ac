"""Build the torch module that a model's config describes, and find its parts.

Every network contains an *encoder*, which turns windows into embeddings. In a pretrained model, an
*objective* wraps the encoder and computes the training loss. In a fine-tuned model, an *adapter*
has built a classifier around the encoder. All three are plugins, which ``registry.build`` makes
from their names and options in the config.
"""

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
    # The encoder cuts a much longer window into pieces of ``piece`` samples. If it sets no such
    # length, use the only length that it accepts, or else the length that it was built for.
    encoder.needs = replace(needs, piece=needs.piece or needs.samples or config.shape.samples)
    return encoder


def load_outside_weights(encoder: Encoder) -> list[TrainingStage]:
    """Let a new encoder load weights from outside omni-fm, if its options name any.

    Return the entry for the model's training history, or an empty list if nothing was loaded.
    """
    source = encoder.load_pretrained()
    if not source:
        return []
    return [TrainingStage(stage="pretraining", source=without_folders(source))]


def build_network(config: ModelConfig) -> nn.Module:
    """Make the config's classifier, pretraining objective or bare encoder, with random weights."""
    encoder = build_encoder(config)
    if config.adapter:
        adapter = registry.build("adapter", config.adapter)
        if config.layouts:  # the model takes subjects with different sets of channels
            adapter.bridge(config.channel_counts, config.target_channels)
        return adapter.build(encoder, len(config.classes))
    if config.classes:  # classes without an adapter: the classifier was trained outside omni-fm
        return Classifier(encoder, len(config.classes))
    if config.objective:
        return registry.build("objective", config.objective, encoder)
    return encoder


def encoder_of(network: nn.Module) -> Encoder:
    """Return the outermost encoder in a network, which may be the network itself."""
    return next(module for module in network.modules() if isinstance(module, Encoder))


def device_of(network: nn.Module) -> torch.device:
    """Return the device of the network's parameters, or the CPU if it has none."""
    return next(network.parameters(), torch.empty(0)).device


def needs_only_embeddings(classifier: Classifier) -> bool:
    """Tell whether the classifier's ``forward`` is just ``classify`` on the embeddings."""
    return type(classifier).forward is Classifier.forward


def logits_of(classifier: Classifier, embeddings: Tensor, signals: Tensor, sfreq: Tensor) -> Tensor:
    """Classify windows that are embedded already, running the encoder again only if needed."""
    if needs_only_embeddings(classifier):
        return classifier.classify(embeddings)
    return classifier(signals, sfreq)
