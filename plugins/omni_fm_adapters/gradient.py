"""Fine-tune by gradient descent: the adapters ``full``, ``scratch`` and ``last-layer``.

An adapter fits an encoder to a task. These three put a linear head on the encoder, and pass a
cross-entropy objective to the platform's training loop (``Fitting.optimise``). They differ in
which layers are trained, and in whether the pretrained weights are used.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Adapter, Batch, Classifier, Encoder, Fitting, Loss, Objective, augment
from omni_fm_adapters import GradientOptions
from omni_fm_adapters.weights import class_weights


class CrossEntropy(Objective):
    """The class-weighted cross-entropy of a classifier.

    If ``options.focal_gamma`` is above 0, this is the focal loss (Lin et al., 2017), in which
    windows that are already classified well count less.

    The training loop calls ``rate_factors`` to set up the optimizer, and then ``forward`` for the
    loss of each batch.

    Parameters
    ----------
    classifier : Classifier
        The network to train.
    options : GradientOptions
    weights : Tensor, shape (n_classes,)
        The factor on the loss of each class.
    """

    weights: Tensor

    def __init__(self, classifier: Classifier, options: GradientOptions, weights: Tensor) -> None:
        super().__init__()
        self.classifier = classifier
        self.options = options
        self.register_buffer("weights", weights.float(), persistent=False)

    def forward(self, batch: Batch) -> Loss:
        """Compute the mean loss of a labelled batch, and its accuracy."""
        encoder = self.classifier.encoder
        if self.options.augment and self.training:
            batch = augment(batch, self.options.augment, context=encoder.needs.context)
        assert batch.targets is not None
        logits = self.classifier(batch.signals, batch.sfreq_for(encoder)).float()
        losses = functional.cross_entropy(logits, batch.targets, reduction="none")
        if self.options.focal_gamma:
            # The cross-entropy is -log(p), where p is the probability of the true class.
            one_minus_p = -torch.expm1(-losses)
            # Stay above 0, where a power below 1 has an infinite gradient.
            losses = losses * one_minus_p.clamp(min=1e-12) ** self.options.focal_gamma
        accuracy = (logits.argmax(dim=-1) == batch.targets).float().mean()
        weighted_losses = losses * self.weights[batch.targets]
        return Loss(weighted_losses.mean(), {"accuracy": accuracy})

    def rate_factors(self) -> dict[nn.Parameter, float]:
        """Return the factor on the learning rate of each parameter of the encoder.

        The head has the full learning rate. Each layer of the encoder has ``layer_decay`` times
        the learning rate of the layer after it.
        """
        lr_factors = {}
        last_layer_first = reversed(self.classifier.encoder.layers())
        for distance_from_head, layer in enumerate(last_layer_first, start=1):
            for parameter in layer.parameters():
                lr_factors[parameter] = self.options.layer_decay**distance_from_head
        return lr_factors


class Full(Adapter):
    """Train a linear head together with the whole encoder.

    For each fold (one split of the data), fine-tuning calls ``build`` and then ``fit``. Loading a
    saved model calls only ``build``.
    """

    def __init__(self, options: GradientOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Add dropout and a linear head with ``classes`` outputs to the encoder."""
        return Classifier(encoder, classes, self.options.head_dropout)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Run the training loop on the labelled training windows."""
        weights = class_weights(self.options, fitting, uses_sampler=True)
        fitting.optimise(CrossEntropy(classifier, self.options, torch.from_numpy(weights)))


class Scratch(Full):
    """Train as ``Full`` does, but start from random weights and not from pretrained ones."""

    keeps_weights = False  # so the platform gives this adapter an untrained encoder


class LastLayer(Full):
    """Train a linear head together with the encoder's last layer."""

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Freeze every layer except the last, and add the head."""
        for layer in encoder.layers()[:-1]:
            layer.requires_grad_(False)
        return super().build(encoder, classes)
