"""Define the adapters that transfer a classifier from a source to a target.

The source is the set of subjects with labels, and the target is the set that the model is meant
for, with few labels or none. All adapters align each subject's signal, and bring every window to
one number of channels, either by selecting channels or with a learned ResizeNet. They differ in
which labels they train on, and in the terms of their loss.

``Msa`` is the method of Wang, Li and Wu (2025), and the others are what that paper compares it
with. ``adaptation.py`` and ``distillation.py`` define the losses and cite their papers.

An adapter fits an encoder to a task, with the data in a ``Fitting``. Two names there look alike:
``fitting.target`` is the windows of the target subjects, whereas ``.targets`` of a set of windows
(``Examples``) is their class labels. A stream is a set of windows from which each training step
draws one batch.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch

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
from omni_fm_align.networks import AlignedEncoder
from omni_fm_align.objectives import (
    LABELLED_TARGET,
    TARGET,
    AdaptationLoss,
    DistillationLoss,
    LossTerms,
    ShotAdaptation,
    Transfer,
)

_SHOT_LABEL_SMOOTHING = 0.1


def _split_labelled_windows(fitting: Fitting) -> tuple[Examples, Examples]:
    """Return the labelled training windows of the source, and those of the target."""
    train = fitting.train
    labels = np.asarray(train.targets)
    # Examples.index is a table with a row for each window. Its pandas index identifies the window.
    is_target = train.index.index.isin(fitting.target.index.index)
    source_rows = np.flatnonzero(~is_target)
    target_rows = np.flatnonzero(is_target)
    source = train.select(source_rows, labels[source_rows])
    labelled_target = train.select(target_rows, labels[target_rows])
    return source, labelled_target


def _require_target(fitting: Fitting) -> None:
    if not len(fitting.target):
        raise InputError(
            "This adapter needs a target. Set data.split=transfer, and name it with data.target."
        )


class SourceOnly(Adapter):
    """Train on the source's labels alone.

    This is also the base of the other adapters. It builds the aligned encoder, and they override
    ``train`` or change ``terms``.

    Fine-tuning calls ``bridge`` first, and then ``build`` and ``fit`` for each fold (one split of
    the data). Loading a saved model calls ``build`` again.

    Parameters
    ----------
    options : InputOptions

    Attributes
    ----------
    terms : LossTerms
        The terms of the training loss.
    uses_resize_net : bool
        Whether a ResizeNet changes the number of channels. If false, channels are selected.
    """

    uses_resize_net = False

    def __init__(self, options: InputOptions) -> None:
        self.options = options
        self.terms = LossTerms()

    def bridge(self, counts: Sequence[int], target: int | None) -> int:
        """Choose the number of channels that all windows are brought to.

        ``counts`` are the different numbers of channels in the data. ``target`` is the smallest
        number among the target's windows, or None if there is no target.
        """
        self._channel_counts = counts
        if isinstance(self.options.channels, int):
            self._common_channels = self.options.channels
        elif self.options.channels == "target" and target:
            self._common_channels = target
        else:
            self._common_channels = min(counts)
        return self._common_channels

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Return a linear classifier on the encoder, with the input alignment before it."""
        if encoder.needs.context:
            raise InputError(
                "This encoder takes one channel together with that channel's statistics, so its "
                "input cannot be aligned. Choose another encoder, such as model.name=eegnet."
            )
        # A multi-channel encoder was built for one number of channels, and must get that number.
        channels = encoder.needs.channels if encoder.needs.channels > 1 else self._common_channels
        resized_counts = []
        if self.uses_resize_net:
            resized_counts = [count for count in self._channel_counts if count != channels]
        return Classifier(AlignedEncoder(encoder, channels, resized_counts, self.options), classes)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Add notes on the channels to the results, and then call ``train``."""
        assert isinstance(classifier.encoder, AlignedEncoder)
        fitting.notes += self._notes_on_channels(classifier.encoder.channels)
        self.train(classifier, fitting)

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        """Choose the training windows, and run the training loop on them."""
        source, _ = _split_labelled_windows(fitting)
        fitting.optimise(Transfer(classifier, self.terms), source)

    def _notes_on_channels(self, channels: int) -> list[str]:
        other_counts = listing(str(count) for count in self._channel_counts if count != channels)
        if other_counts:
            method = "ResizeNet" if self.uses_resize_net else "Selecting or repeating channels"
            return [f"{method} brings windows of {other_counts} channel(s) to {channels}."]
        if self.uses_resize_net:
            return [
                "All windows have the same number of channels, so there is no ResizeNet and no "
                "distillation."
            ]
        return []


class Within(SourceOnly):
    """Train on the target's labels alone."""

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        """Train on the target's labelled windows, which must include every class."""
        _, labelled_target = _split_labelled_windows(fitting)
        if len(np.unique(np.asarray(labelled_target.targets))) < len(fitting.classes):
            raise InputError(
                "The adapter within learns from the target's labels alone, and needs some of each "
                "class. Set data.split=transfer, with data.target_labels above 0."
            )
        fitting.optimise(Transfer(classifier, self.terms), labelled_target)


class Combined(SourceOnly):
    """Train on the labels of the source and the target together."""

    def __init__(self, options: PooledOptions) -> None:
        super().__init__(options)
        self.terms = LossTerms(target_weight=options.target_weight)

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        """Train on all labelled windows, with extra batches of the target if a term needs them."""
        terms = self.terms
        source, labelled_target = _split_labelled_windows(fitting)
        other_streams = {}
        if terms.target_weight and len(labelled_target):
            # The target's few labelled windows would hardly ever be drawn among the source's.
            main_stream = source
            other_streams[LABELLED_TARGET] = labelled_target
        else:
            main_stream = fitting.train
        if terms.adaptation_weight:
            _require_target(fitting)
        if (terms.adaptation_weight or terms.distillation_weight) and len(fitting.target):
            other_streams[TARGET] = fitting.target
        fitting.optimise(Transfer(classifier, terms), main_stream, other_streams)


class Shot(Combined):
    """Train on the labels, and then adapt the encoder to the target under a frozen head.

    This is source hypothesis transfer, or SHOT (Liang et al., 2020). Departure from that paper: the
    pseudo-labels are computed once, and not again in each epoch.
    """

    def __init__(self, options: ShotOptions) -> None:
        super().__init__(options)
        self.terms = replace(self.terms, label_smoothing=_SHOT_LABEL_SMOOTHING)
        self.pseudo_label_weight = options.pseudo_labels

    def train(self, classifier: Classifier, fitting: Fitting) -> None:
        """Train as ``Combined`` does, and then adapt to the target with pseudo-labels."""
        _require_target(fitting)
        super().train(classifier, fitting)

        target = fitting.target
        _, labelled_target = _split_labelled_windows(fitting)
        embeddings = torch.from_numpy(fitting.embed(classifier.encoder, target))
        with torch.no_grad():
            logits = classifier.head(embeddings.to(classifier.head.weight.device)).cpu()
        labels = adaptation.label_by_nearest_centroid(embeddings, logits).numpy()
        # A true label, where there is one, replaces the pseudo-label.
        labelled_rows = target.index.index.get_indexer(labelled_target.index.index)
        labels[labelled_rows] = labelled_target.targets
        pseudo_labelled = target.select(np.arange(len(target)), labels)
        fitting.optimise(ShotAdaptation(classifier, self.pseudo_label_weight), pseudo_labelled)


class Msa(Combined):
    """Align the source and the target in three spaces: multi-space alignment.

    Euclidean alignment and ResizeNet align the inputs. The maximum mean discrepancy (MMD) aligns
    the embeddings. Distillation aligns the predictions after ResizeNet with those after selection.
    """

    def __init__(self, options: MsaOptions) -> None:
        super().__init__(options)
        self.uses_resize_net = options.resize
        self.terms = replace(
            self.terms,
            adaptation_loss=adaptation.mmd,
            adaptation_weight=options.adaptation,
            distillation_loss=partial(distillation.kd, temperature=options.temperature),
            distillation_weight=options.distillation if options.resize else 0.0,
        )


class _WithAdaptation(Combined):
    """Select channels, and add the subclass's ``LOSS`` between the source and the target."""

    LOSS: ClassVar[AdaptationLoss]

    def __init__(self, options: AdaptationOptions) -> None:
        super().__init__(options)
        # self.LOSS would be a bound method, so the function is read from the class.
        self.terms = replace(
            self.terms, adaptation_loss=type(self).LOSS, adaptation_weight=options.adaptation
        )


class _WithDistillation(Combined):
    """Use ResizeNet, and add the subclass's ``LOSS`` between it and the selection of channels."""

    LOSS: ClassVar[DistillationLoss]
    uses_resize_net = True

    def __init__(self, options: DistillationOptions) -> None:
        super().__init__(options)
        self.terms = replace(
            self.terms, distillation_loss=type(self).LOSS, distillation_weight=options.distillation
        )


class Dan(_WithAdaptation):
    """Adapt by the unbiased MMD of the embeddings (deep adaptation networks)."""

    LOSS = adaptation.dan


class Jan(_WithAdaptation):
    """Adapt by the joint MMD of embeddings and predictions (joint adaptation networks)."""

    LOSS = adaptation.jan


class Dsan(_WithAdaptation):
    """Adapt by the MMD within each class (deep subdomain adaptation networks)."""

    LOSS = adaptation.dsan


class Mcc(_WithAdaptation):
    """Adapt by minimum class confusion on the target."""

    LOSS = adaptation.mcc


class At(_WithDistillation):
    """Distil ResizeNet by attention transfer."""

    LOSS = distillation.at


class Nst(_WithDistillation):
    """Distil ResizeNet by neuron selectivity transfer."""

    LOSS = distillation.nst


class Sp(_WithDistillation):
    """Distil ResizeNet by preserving the similarities between windows."""

    LOSS = distillation.sp


class Rkd(_WithDistillation):
    """Distil ResizeNet by the distances and angles between windows (relational distillation)."""

    LOSS = distillation.rkd


class Pkt(_WithDistillation):
    """Distil ResizeNet by probabilistic knowledge transfer."""

    LOSS = distillation.pkt


class Cc(_WithDistillation):
    """Distil ResizeNet by correlation congruence."""

    LOSS = distillation.cc
