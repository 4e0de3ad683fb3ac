"""Fine-tuning by gradient descent, of the head and of some or all of the encoder's layers."""

from torch.nn import functional

from omni_fm.extension import Batch, Classifier, Encoder, Fitting, Loss, Objective
from omni_fm_adapters import GradientOptions


class CrossEntropy(Objective):
    def __init__(self, classifier: Classifier) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, batch: Batch) -> Loss:
        assert batch.targets is not None
        logits = self.classifier(batch.signals, batch.sfreq).float()
        accuracy = (logits.argmax(dim=-1) == batch.targets).float().mean()
        return Loss(functional.cross_entropy(logits, batch.targets), {"accuracy": accuracy})


class Gradient:
    def __init__(self, options: GradientOptions, frozen: slice) -> None:
        self.options, self.frozen = options, frozen

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        for layer in encoder.layers()[self.frozen]:
            layer.requires_grad_(False)
        return Classifier(encoder, classes, self.options.head_dropout)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        fitting.optimise(CrossEntropy(classifier))


def last_layer(options: GradientOptions) -> Gradient:
    return Gradient(options, frozen=slice(-1))


def full(options: GradientOptions) -> Gradient:
    return Gradient(options, frozen=slice(0))
