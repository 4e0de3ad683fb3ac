"""Each adapter chooses the labels that it learns from, and the terms of its loss."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from omni_fm.extension import Adapter, Classifier, Encoder, Examples, Fitting, InputError, listing
from omni_fm_align import (
    AdaptationOptions,
    DistillationOptions,
    InputOptions,
    MsaOptions,
    PooledOptions,
    ShotOptions,
    adaptation,
    distillation,
)
from omni_fm_align.adaptation import Outputs
from omni_fm_align.networks import Aligned
from omni_fm_align.objectives import LABELLED, TARGET, Hypothesis, Terms, Transfer


def _sides(fitting: Fitting) -> tuple[Examples, Examples]:
    """Return the labelled windows of the source, and of the target."""
    train = fitting.train
    targeted, classes = (
        train.index.index.isin(fitting.target.index.index),
        np.asarray(train.targets),
    )
    source, target = (np.flatnonzero(own) for own in (~targeted, targeted))
    return train.select(source, classes[source]), train.select(target, classes[target])


def _require_target(fitting: Fitting) -> None:
    if not len(fitting.target):
        raise InputError(
            "This adapter needs a target. Set data.split=transfer, and name it with data.target."
        )


class SourceOnly(Adapter):
    """Also what all share: the alignment of each subject, and a common number of channels."""

    resizes = False

    def __init__(self, options: InputOptions) -> None:
        self.options, self.terms = options, Terms()

    def bridge(self, counts: Sequence[int], target: int | None) -> int:
        asked = self.options.channels
        rule = {"target": target or min(counts), "fewest": min(counts)}
        self._counts, self._channels = counts, asked if isinstance(asked, int) else rule[asked]
        return self._channels

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        if encoder.needs.context:
            raise InputError(
                "This encoder takes one channel with its statistics, and so cannot be aligned. "
                "Choose another, such as model.name=eegnet."
            )
        channels = encoder.needs.channels if encoder.needs.channels > 1 else self._channels
        resized = [count for count in self._counts if count != channels and self.resizes]
        return Classifier(Aligned(encoder, channels, resized, self.options), classes)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        assert isinstance(classifier.encoder, Aligned)
        fitting.notes += self._notes(classifier.encoder)
        self.train(classifier, fitting)

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        fitting.optimise(Transfer(classifier, self.terms), _sides(fitting)[0])

    def _notes(self, encoder: Aligned) -> Iterator[str]:
        others = listing(str(count) for count in self._counts if count != encoder.channels)
        if others:
            way = "ResizeNet" if self.resizes else "Selecting or repeating channels"
            yield f"{way} brings windows of {others} channel(s) to {encoder.channels}."
        elif self.resizes:
            yield "All windows have as many channels, so there is no ResizeNet to distil."


class Within(SourceOnly):
    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        labelled = _sides(fitting)[1]
        if len(np.unique(np.asarray(labelled.targets))) < len(fitting.classes):
            raise InputError(
                "The adapter within learns from the target's labels alone, and needs some of each "
                "class. Set data.split=transfer, with data.target_labels above 0."
            )
        fitting.optimise(Transfer(classifier, self.terms), labelled)


class Combined(SourceOnly):
    def __init__(self, options: PooledOptions) -> None:
        super().__init__(options)
        self.terms = Terms(target_weight=options.target_weight)

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        terms, (source, labelled) = self.terms, _sides(fitting)
        apart = bool(terms.target_weight and len(labelled))
        others = {LABELLED: labelled} if apart else {}
        if terms.adaptation:
            _require_target(fitting)
        if (terms.adaptation or terms.distillation) and len(fitting.target):
            others[TARGET] = fitting.target
        fitting.optimise(Transfer(classifier, terms), source if apart else fitting.train, others)


class Shot(Combined):
    """Departure: the pseudo-labels are drawn once, and not again in each epoch."""

    def __init__(self, options: ShotOptions) -> None:
        super().__init__(options)
        self.terms, self.weight = replace(self.terms, smoothing=0.1), options.pseudo_labels

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        _require_target(fitting)
        super().train(classifier, fitting)
        target, labelled = fitting.target, _sides(fitting)[1]
        embeddings = torch.from_numpy(fitting.embed(classifier.encoder, target))
        with torch.no_grad():
            logits = classifier.head(embeddings.to(classifier.head.weight.device)).cpu()
        labels = adaptation.nearest_centroids(embeddings, logits).numpy()
        labels[target.index.index.get_indexer(labelled.index.index)] = labelled.targets
        guessed = target.select(np.arange(len(target)), labels)
        fitting.optimise(Hypothesis(classifier, self.weight), guessed)


class _Adapted(Combined):
    LOSS: ClassVar[Callable[[Outputs, Outputs, Tensor], Tensor]]

    def __init__(self, options: AdaptationOptions) -> None:
        super().__init__(options)
        self.terms = replace(self.terms, adapt=type(self).LOSS, adaptation=options.adaptation)


class _Distilled(Combined):
    LOSS: ClassVar[Callable[[Outputs, Outputs], Tensor]]
    resizes = True

    def __init__(self, options: DistillationOptions) -> None:
        super().__init__(options)
        self.terms = replace(self.terms, distil=type(self).LOSS, distillation=options.distillation)


class Msa(Combined):
    def __init__(self, options: MsaOptions) -> None:
        super().__init__(options)
        self.resizes = options.resize
        self.terms = replace(
            self.terms,
            adapt=adaptation.mmd,
            adaptation=options.adaptation,
            distil=partial(distillation.kd, temperature=options.temperature),
            distillation=options.distillation * options.resize,
        )


class Dan(_Adapted):
    LOSS = adaptation.dan


class Jan(_Adapted):
    LOSS = adaptation.jan


class Dsan(_Adapted):
    LOSS = adaptation.dsan


class Mcc(_Adapted):
    LOSS = adaptation.mcc


class At(_Distilled):
    LOSS = distillation.at


class Nst(_Distilled):
    LOSS = distillation.nst


class Sp(_Distilled):
    LOSS = distillation.sp


class Rkd(_Distilled):
    LOSS = distillation.rkd


class Pkt(_Distilled):
    LOSS = distillation.pkt


class Cc(_Distilled):
    LOSS = distillation.cc
