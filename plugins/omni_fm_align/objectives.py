"""The paper's equation 6, with any of the losses in its places, and SHOT's second stage."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from omni_fm.extension import Batch, Classifier, Loss, Objective
from omni_fm_align.adaptation import Outputs, information
from omni_fm_align.networks import Aligned

TARGET, LABELLED = "target", "labelled target"
FEWEST_TO_DISTIL = 3  # windows: RKD needs a triple


@dataclass(frozen=True)
class Terms:
    """What is added to the cross-entropy."""

    adapt: Callable[[Outputs, Outputs, Tensor], Tensor] | None = None
    adaptation: float = 0.0
    distil: Callable[[Outputs, Outputs], Tensor] | None = None
    distillation: float = 0.0
    target_weight: float = 0.0
    smoothing: float = 0.0


class Transfer(Objective):
    """All streams share one pass, so that batch norm treats them as it will when predicting."""

    def __init__(self, classifier: Classifier, terms: Terms) -> None:
        super().__init__()
        self.classifier, self.terms = classifier, terms

    def _outputs(self, batch: Batch) -> tuple[dict[str, Outputs], Outputs, Outputs]:
        """Return each stream's, and those of the resized windows on their two paths."""
        encoder, streams = self.classifier.encoder, {"": batch, **batch.others}
        assert isinstance(encoder, Aligned)
        common = [encoder.common(own.signals) for own in streams.values()]
        rates = [own.sfreq for own in streams.values()]
        twice = torch.cat([encoder.resized(own.signals) for own in streams.values()])
        twice &= bool(self.terms.distillation) and self.training
        if twice.any():
            selected = [encoder.common(own.signals, resize=False) for own in streams.values()]
            common.append(torch.cat(selected)[twice])
            rates.append(torch.cat(rates)[twice])
        tokens, embedding = encoder.encode(torch.cat(common), torch.cat(rates))
        every = Outputs(
            tokens.float(), embedding.float(), self.classifier.classify(embedding).float()
        )
        found, start = {}, 0
        for name, own in streams.items():
            found[name], start = every.at(slice(start, start + len(own))), start + len(own)
        return found, every.at(slice(start)).at(twice), every.at(slice(start, None))

    def forward(self, batch: Batch) -> Loss:
        terms, classes = self.terms, batch.targets
        assert classes is not None
        outputs, resized, selected = self._outputs(batch)
        with torch.autocast(classes.device.type, enabled=False):
            logits = outputs[""].logits
            loss = functional.cross_entropy(logits, classes, label_smoothing=terms.smoothing)
            scalars = {"accuracy": (logits.argmax(dim=1) == classes).float().mean()}
            if LABELLED in outputs and (own := batch.others[LABELLED].targets) is not None:
                entropy = functional.cross_entropy(outputs[LABELLED].logits, own)
                loss = loss + terms.target_weight * entropy
            if terms.adapt and terms.adaptation and TARGET in outputs:
                scalars["adaptation"] = terms.adapt(outputs[""], outputs[TARGET], classes)
                loss = loss + terms.adaptation * scalars["adaptation"]
            if terms.distil and terms.distillation and self.training:
                enough = len(resized.logits) >= FEWEST_TO_DISTIL
                scalars["distillation"] = terms.distil(resized, selected) if enough else 0 * loss
                loss = loss + terms.distillation * scalars["distillation"]
        return Loss(loss + self._every_resize_net(), scalars)

    def _every_resize_net(self) -> Tensor | float:
        """DDP wants a gradient for each parameter, also if the batch has no window for it."""
        resize = self.classifier.encoder.get_submodule("resize")
        return 0.0 * sum(parameter.sum() for parameter in resize.parameters())


class Hypothesis(Objective):
    """SHOT on the target, whose windows carry pseudo-labels. Validation is by true ones."""

    def __init__(self, classifier: Classifier, pseudo_labels: float) -> None:
        super().__init__()
        self.classifier, self.weight = classifier, pseudo_labels
        classifier.head.requires_grad_(False)

    def forward(self, batch: Batch) -> Loss:
        assert batch.targets is not None
        logits = self.classifier(batch.signals, batch.sfreq).float()
        entropy = functional.cross_entropy(logits, batch.targets)
        return Loss(information(logits) + self.weight * entropy if self.training else entropy)
