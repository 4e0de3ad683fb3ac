"""Fit the adapter ``context``, which learns across channels and neighbouring windows.

It works on any encoder of one channel. ``context_network.py`` has the network, and
``neighbourhoods.py`` draws its training examples. A *moment* is all channels at one onset.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from einops import rearrange, repeat
from torch import Tensor
from torch.nn import functional

from omni_fm.extension import (
    Adapter,
    Batch,
    Classifier,
    Encoder,
    Examples,
    Fitting,
    InputError,
    Loss,
    Objective,
    augment,
)
from omni_fm_adapters.context_network import ContextNetwork, Scaler
from omni_fm_adapters.context_options import ContextOptions
from omni_fm_adapters.context_readers import embedding_reader, signal_reader
from omni_fm_adapters.neighbourhoods import (
    Arranged,
    Neighbourhoods,
    Unpacked,
    count_moments,
    unpack,
)

_TRAINING_EXAMPLES = 2**20  # so many that the loop seldom draws one twice
_VALIDATION_EXAMPLES = 2**14
_WINDOWS_FOR_SCALING = 4096
_EXAMPLES_FOR_SCALING = 256
_EVIDENCE_WEIGHT = 0.5
_FIRST_MOMENT = slice(0, 1)


class ContextLoss(Objective):
    """The cross-entropy of the first moment of each neighbourhood.

    A second term scores the channels' evidence without the term that they share. Without it, the
    shared term could do all the work, and the ranking of the channels would mean nothing.
    """

    def __init__(self, network: ContextNetwork, options: ContextOptions) -> None:
        super().__init__()
        self.network = network
        self.options = options

    def forward(self, batch: Batch) -> Loss:
        """Compute the mean loss of a batch of neighbourhoods, and its accuracy."""
        assert batch.targets is not None
        network, options = self.network, self.options
        states, present, offsets, channel_targets = self._states(batch)
        terms = network.logit_terms(states, present, offsets, _FIRST_MOMENT)
        evidence, shared = (term[:, 0].float() for term in terms)

        # Only channels with the label of the example's own window, which is first, are scored.
        weights = channel_targets == batch.targets[:, None]
        if options.top_channels:
            evidence = _mean_of_top_channels(evidence, weights, options.top_channels)
            weights = weights[:, :1]
        logits = evidence + shared
        loss = _cross_entropy(logits, batch.targets, weights)
        loss = loss + _EVIDENCE_WEIGHT * _cross_entropy(evidence, batch.targets, weights)
        accuracy = (logits[:, 0].argmax(dim=-1) == batch.targets).float().mean()
        return Loss(loss, {"accuracy": accuracy})

    @torch.no_grad()
    def fit_summary_scaler(self, examples: Neighbourhoods) -> None:
        """Standardise the summaries of a network without hidden layers, whose sizes differ much."""
        scaler, device = self.network.channel_layer[0], self.network.head.weight.device
        assert isinstance(scaler, Scaler)
        self.eval()
        summaries = []
        for position in np.arange(_EXAMPLES_FOR_SCALING)[:, None]:
            rows, sfreq = (torch.tensor(array).float() for array in examples.read(position))
            batch = Batch(rows, sfreq, torch.tensor(position)).map(lambda tensor: tensor.to(device))
            states, present, offsets, _ = self._states(batch)
            by_channel = self.network.summaries(states, present, offsets, _FIRST_MOMENT)[0, 0]
            summaries.append(by_channel[present[0, 0]].mean(dim=0))
        scaler.fit(torch.stack(summaries))

    def _states(self, batch: Batch) -> Unpacked:
        """Unpack the neighbourhoods, with each window's state as its values."""
        network, options = self.network, self.options
        unpacked = unpack(batch.signals, count_moments(options))
        features = unpacked.values  # of a frozen encoder: standardised embeddings
        if not options.frozen:
            # The example's own window stands in for the absent ones, as zeros are no valid EEG.
            signals = features.where(unpacked.present[..., None], features[:, :1, :1])
            features = network.standardise(self._embed(batch, signals))
        if self.training and options.head_dropout and not network.is_linear:
            # One mask serves a whole example, or the means over time would undo the dropout.
            is_kept = batch.uniform("dropout", 1, 1, features.shape[-1]) >= options.head_dropout
            features = features * (is_kept / (1 - options.head_dropout))
        states = network.window_layers(features.to(network.head.weight.dtype))
        return unpacked._replace(values=states * unpacked.present[..., None])

    def _embed(self, batch: Batch, values: Tensor) -> Tensor:
        """Run the encoder on every window of the neighbourhoods."""
        encoder = self.network.encoder
        rows_per_window = 2 if encoder.needs.context else 1
        signals = rearrange(values, "b m c (r t) -> (b m c) r t", r=rows_per_window)
        n_windows = values.shape[1] * values.shape[2]
        windows = replace(
            batch,
            signals=signals,
            sfreq=repeat(batch.sfreq, "b -> (b n)", n=n_windows),
            seeds=repeat(batch.seeds, "b -> (b n)", n=n_windows),  # one equipment for each example
        )
        if self.options.augment and self.training:
            windows = augment(windows, self.options.augment, context=encoder.needs.context)
        sfreq = repeat(batch.sfreq_for(encoder), "b -> (b n)", n=n_windows)
        return encoder.embed(windows.signals, sfreq).unflatten(0, values.shape[:3])


def _mean_of_top_channels(evidence: Tensor, is_scored: Tensor, count: int) -> Tensor:
    """Average the logits of the scored channels that are least like the first class."""
    log_odds = evidence[..., 1:].logsumexp(dim=-1) - evidence[..., 0]
    top = log_odds.masked_fill(~is_scored, -torch.inf).topk(min(count, evidence.shape[1])).indices
    weights = (torch.zeros_like(log_odds).scatter(1, top, 1.0) * is_scored)[..., None]
    return (evidence * weights).sum(dim=1, keepdim=True) / weights.sum(dim=1, keepdim=True)


def _cross_entropy(logits: Tensor, targets: Tensor, is_scored: Tensor) -> Tensor:
    """Average the loss over each example's scored channels, and then over the examples."""
    channel_targets = targets[:, None].expand(is_scored.shape)
    losses = functional.cross_entropy(logits.transpose(1, 2), channel_targets, reduction="none")
    return ((losses * is_scored).sum(dim=1) / is_scored.sum(dim=1)).mean()


class Context(Adapter):
    """Train a small network across the channels and the neighbouring windows of each moment."""

    def __init__(self, options: ContextOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Put the network on the encoder, which must take one channel at a time."""
        if encoder.needs.channels > 1 or encoder.needs.any_channels:
            raise InputError(
                "The adapter context needs an encoder of one channel, and this one takes several "
                "together. Choose another adapter or encoder."
            )
        if self.options.frozen:
            encoder.requires_grad_(False)
        return ContextNetwork(encoder, classes, self.options)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Standardise the embeddings, and run the training loop on neighbourhoods."""
        assert isinstance(classifier, ContextNetwork)
        _set_scale(classifier, fitting, fitting.train)
        train = _arranged(classifier, self.options, fitting, fitting.train, is_training=True)
        examples = Neighbourhoods(
            train, self.options, _TRAINING_EXAMPLES, fitting.seed, is_training=True
        )
        longest = max(onsets[-1] - onsets[0] for onsets, _ in train.stretches)
        if self.options.baseline and longest < self.options.baseline:
            fitting.notes.append(
                f"adapter.baseline is {self.options.baseline:g} s, but the training windows run "
                f"for at most {longest:g} s without a gap. So longer baselines are untrained."
            )
        validation = None
        if len(fitting.validation):
            windows = _arranged(
                classifier, self.options, fitting, fitting.validation, is_training=False
            )
            validation = Neighbourhoods(
                windows, self.options, _VALIDATION_EXAMPLES, fitting.seed, is_training=False
            )
        objective = ContextLoss(classifier, self.options)
        if classifier.is_linear:
            objective.fit_summary_scaler(examples)
        # The loop uses only the length, `targets` and `read` of its examples.
        fitting.optimise(
            objective,
            cast(Examples, examples),
            validation=cast(Examples | None, validation),
        )


def _arranged(
    network: ContextNetwork,
    options: ContextOptions,
    fitting: Fitting,
    labelled: Examples,
    is_training: bool,
) -> Arranged:
    """Find the context of labelled windows, and say how to read them."""
    windows, stretches = labelled.in_context()
    assert windows.targets is not None
    if options.frozen:
        read_rows = embedding_reader(network, options if is_training else None, fitting, windows)
    else:
        read_rows = signal_reader(windows)
    return Arranged(stretches, windows.index, windows.targets, read_rows, fitting.balanced)


def _set_scale(network: ContextNetwork, fitting: Fitting, train: Examples) -> None:
    """Measure the mean and the SD of the embeddings, on windows that weigh all classes equally."""
    assert train.targets is not None
    rng = np.random.default_rng([fitting.seed, *b"scale"])
    n_per_class = _WINDOWS_FOR_SCALING // len(fitting.classes)
    positions = [
        rng.permutation(np.flatnonzero(train.targets == target))[:n_per_class]
        for target in np.unique(train.targets)
    ]
    sample = train.select(np.sort(np.concatenate(positions)))
    network.embedding_scaler.fit(torch.from_numpy(fitting.embed(network.encoder, sample)))
