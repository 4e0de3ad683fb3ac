"""Combine the training losses of a transfer from a labelled source to a target.

``Transfer`` is equation 6 of Wang, Li and Wu (2025): cross-entropy, plus a domain adaptation loss,
plus a distillation loss. Each adapter chooses those two losses. ``ShotAdaptation`` is the second
training stage of the adapter ``shot``.

A training step has up to three streams of windows. The main batch has the labelled training
windows. ``Batch.others`` may add the target's windows without labels, and the target's labelled
windows.

The source is the subjects with labels, and the target is the subjects that the model is adapted to.
``Batch.targets`` is something else: the class labels of a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from omni_fm.extension import Batch, Classifier, Loss, Objective
from omni_fm_align.adaptation import Outputs, information_maximisation_loss
from omni_fm_align.networks import AlignedEncoder

# The names of the streams
_MAIN = ""
TARGET = "target"
LABELLED_TARGET = "labelled target"

MIN_WINDOWS_TO_DISTIL = 3  # The loss rkd compares triples of windows.

AdaptationLoss = Callable[[Outputs, Outputs, Tensor], Tensor]
DistillationLoss = Callable[[Outputs, Outputs], Tensor]


@dataclass(frozen=True)
class LossTerms:
    """The terms of the loss. The defaults give plain cross-entropy on the main batch.

    Attributes
    ----------
    adaptation_loss : callable or None
        A function from ``adaptation.py``.
    adaptation_weight : float
        Its weight, β in the paper.
    distillation_loss : callable or None
        A function from ``distillation.py``.
    distillation_weight : float
        Its weight, λ in the paper.
    target_weight : float
        The weight of the cross-entropy on the stream of the target's labelled windows.
    label_smoothing : float
        The label smoothing of the cross-entropy on the main batch.
    """

    adaptation_loss: AdaptationLoss | None = None
    adaptation_weight: float = 0.0
    distillation_loss: DistillationLoss | None = None
    distillation_weight: float = 0.0
    target_weight: float = 0.0
    label_smoothing: float = 0.0


class Transfer(Objective):
    """Train a classifier by cross-entropy, with optional adaptation and distillation losses.

    All streams go through the encoder in one pass. Batch norm then uses the same statistics for all
    of them, as it does when predicting.

    Parameters
    ----------
    classifier : Classifier
        Its encoder must be an ``AlignedEncoder``.
    terms : LossTerms
    """

    def __init__(self, classifier: Classifier, terms: LossTerms) -> None:
        super().__init__()
        self.classifier = classifier
        self.terms = terms

    def forward(self, batch: Batch) -> Loss:
        terms = self.terms
        labels = batch.targets
        assert labels is not None
        outputs, resized, selected = self._run_classifier(batch)
        with torch.autocast(labels.device.type, enabled=False):
            logits = outputs[_MAIN].logits
            loss = functional.cross_entropy(logits, labels, label_smoothing=terms.label_smoothing)
            scalars = {"accuracy": (logits.argmax(dim=1) == labels).float().mean()}

            labelled_target = batch.others.get(LABELLED_TARGET)
            if labelled_target is not None and labelled_target.targets is not None:
                target_logits = outputs[LABELLED_TARGET].logits
                target_loss = functional.cross_entropy(target_logits, labelled_target.targets)
                loss = loss + terms.target_weight * target_loss

            if terms.adaptation_loss and terms.adaptation_weight and TARGET in outputs:
                adaptation = terms.adaptation_loss(outputs[_MAIN], outputs[TARGET], labels)
                scalars["adaptation"] = adaptation
                loss = loss + terms.adaptation_weight * adaptation

            if terms.distillation_loss and terms.distillation_weight and self.training:
                if len(resized.logits) >= MIN_WINDOWS_TO_DISTIL:
                    distillation = terms.distillation_loss(resized, selected)
                else:
                    distillation = 0 * loss  # Every step must log the same scalars.
                scalars["distillation"] = distillation
                loss = loss + terms.distillation_weight * distillation
        return Loss(loss + self._zero_from_every_resize_net(), scalars)

    def _run_classifier(self, batch: Batch) -> tuple[dict[str, Outputs], Outputs, Outputs]:
        """Run all streams through the classifier in one pass.

        Return the outputs of each stream by name, and two sets of outputs for distillation. Both
        sets are of the same windows: first with ResizeNet, and then with selected channels.
        """
        encoder = self.classifier.encoder
        assert isinstance(encoder, AlignedEncoder)
        streams = {_MAIN: batch, **batch.others}
        signals = [stream.signals for stream in streams.values()]
        sfreqs = [stream.sfreq for stream in streams.values()]
        inputs = [encoder.to_common_channels(windows) for windows in signals]

        # For distillation, the windows that pass through a ResizeNet are added again at the end,
        # this time with their channels selected.
        is_distilled = torch.cat([encoder.has_resize_net(windows) for windows in signals])
        if not (self.terms.distillation_weight and self.training):
            is_distilled = torch.zeros_like(is_distilled)
        if is_distilled.any():
            by_selection = [
                encoder.to_common_channels(windows, use_resize_net=False) for windows in signals
            ]
            inputs.append(torch.cat(by_selection)[is_distilled])
            sfreqs.append(torch.cat(sfreqs)[is_distilled])

        tokens, embedding = encoder.encode(torch.cat(inputs), torch.cat(sfreqs))
        all_outputs = Outputs(
            tokens.float(), embedding.float(), self.classifier.classify(embedding).float()
        )

        outputs_by_stream = {}
        n_rows = 0
        for name, stream in streams.items():
            outputs_by_stream[name] = all_outputs.select(slice(n_rows, n_rows + len(stream)))
            n_rows += len(stream)
        resized = all_outputs.select(slice(None, n_rows)).select(is_distilled)
        selected = all_outputs.select(slice(n_rows, None))
        return outputs_by_stream, resized, selected

    def _zero_from_every_resize_net(self) -> Tensor | float:
        """Return a zero that gives unused ResizeNets a gradient too, which DDP requires."""
        resize_nets = self.classifier.encoder.get_submodule("resize")
        return 0.0 * sum(parameter.sum() for parameter in resize_nets.parameters())


class ShotAdaptation(Objective):
    """Adapt the encoder to the target under a frozen head, by SHOT (Liang et al., 2020).

    The training windows are the target's, and carry pseudo-labels. The validation loss is the
    cross-entropy on true labels.

    Parameters
    ----------
    classifier : Classifier
    pseudo_label_weight : float
        The weight of the cross-entropy on the pseudo-labels.
    """

    def __init__(self, classifier: Classifier, pseudo_label_weight: float) -> None:
        super().__init__()
        self.classifier = classifier
        self.pseudo_label_weight = pseudo_label_weight
        classifier.head.requires_grad_(False)

    def forward(self, batch: Batch) -> Loss:
        assert batch.targets is not None
        logits = self.classifier(batch.signals, batch.sfreq).float()
        cross_entropy = functional.cross_entropy(logits, batch.targets)
        if not self.training:
            return Loss(cross_entropy)
        information_loss = information_maximisation_loss(logits)
        return Loss(information_loss + self.pseudo_label_weight * cross_entropy)
