"""Fine-tuning by gradient descent, of the head and of some or all of the encoder's layers."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Adapter, Batch, Classifier, Encoder, Fitting, Loss, Objective, augment
from omni_fm_adapters import GradientOptions
from omni_fm_adapters.weights import class_weights


class CrossEntropy(Objective):
    """With ``focal_gamma``, the focal loss (Lin et al., 2017), in which easy windows count less."""

    weights: Tensor

    def __init__(self, classifier: Classifier, options: GradientOptions, weights: Tensor) -> None:
        super().__init__()
        self.classifier, self.options = classifier, options
        self.register_buffer("weights", weights.float(), persistent=False)

    def forward(self, batch: Batch) -> Loss:
        encoder = self.classifier.encoder
        if self.options.augment and self.training:
            batch = augment(batch, self.options.augment, context=encoder.needs.context)
        assert batch.targets is not None
        logits = self.classifier(batch.signals, batch.sfreq_for(encoder)).float()
        losses = functional.cross_entropy(logits, batch.targets, reduction="none")
        if gamma := self.options.focal_gamma:
            # A power below 1 has no finite slope at 0.
            losses = losses * (-torch.expm1(-losses)).clamp(min=1e-12) ** gamma
        accuracy = (logits.argmax(dim=-1) == batch.targets).float().mean()
        return Loss((losses * self.weights[batch.targets]).mean(), {"accuracy": accuracy})

    def rate_factors(self) -> dict[nn.Parameter, float]:
        """The head has the full rate, and each layer ``layer_decay`` times that of the next."""
        return {
            parameter: self.options.layer_decay**depth
            for depth, layer in enumerate(reversed(self.classifier.encoder.layers()), 1)
            for parameter in layer.parameters()
        }


class Full(Adapter):
    def __init__(self, options: GradientOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        return Classifier(encoder, classes, self.options.head_dropout)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        weights = torch.from_numpy(class_weights(self.options, fitting, sampled=True))
        fitting.optimise(CrossEntropy(classifier, self.options, weights))


class Scratch(Full):
    keeps_weights = False


class LastLayer(Full):
    def build(self, encoder: Encoder, classes: int) -> Classifier:
        for layer in encoder.layers()[:-1]:
            layer.requires_grad_(False)
        return super().build(encoder, classes)
