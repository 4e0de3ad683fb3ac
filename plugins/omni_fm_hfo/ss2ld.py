"""Fit SS2LD's classifier of pathological HFOs (Zhang et al., 2025, section 2.4).

The adapter starts from a pretrained variational autoencoder (VAE) of HFO events. ``clusters.py``
clusters the events' latents, and calls each cluster pathological or not. These are the weak labels.
A small head on the frozen encoder then learns them, for each training event and for its surrogates,
which are variants of the event that the VAE generates. The task's own labels are never read.

An adapter fits an encoder to a task, with the data in a ``Fitting``. Each window is centred on one
event, and ``Examples.index`` is a table with one row for each window. ``flag`` looks up a yes-or-no
column of the channels or subjects for each row of a table, as 1, 0 or NaN.

Departures from the paper:

- The paper does not describe the head. Here it has one hidden layer.
- The head trains for a number of steps, because the paper's nine epochs would be only about a dozen
  steps in a small dataset.
- Resection is counted in the seizure-free subjects only, if there are any.
"""

import zlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch
from sklearn.neural_network import MLPClassifier
from torch import Tensor, nn

from omni_fm.extension import Adapter, Classifier, Encoder, Examples, Fitting, InputError, flag
from omni_fm_hfo.clusters import KINDS, N_CLUSTERS, PATHOLOGICAL, Clustering, cluster_events
from omni_fm_hfo.figures import (
    CaptionedFigure,
    compute_latents,
    plot_cluster_map,
    plot_latent_effects,
    plot_reconstructions,
)
from omni_fm_hfo.networks import Decoder, HfoEncoder, require_hfo_encoder
from omni_fm_hfo.options import Ss2ldOptions
from omni_fm_hfo.vae import Vae

_RESCUE_NOTE = (
    "The pathological clusters differ from those of the paper's rule, which would call some of the "
    "most often resected events noise or physiological. Set adapter.rescue=false to follow the "
    "paper."
)


class Ss2ldClassifier(Classifier):
    """Classify an event as pathological or not, by a small head or by its cluster.

    It also stores the VAE's decoder and the clusters, which ``omni-fm explain`` draws.

    The inherited ``forward`` embeds the windows, and then calls ``classify``. The platform also
    calls ``classify`` directly, on embeddings that it has cached.

    Parameters
    ----------
    encoder : HfoEncoder
    options : Ss2ldOptions

    Attributes
    ----------
    centres : Tensor, shape (3, 2, latents)
        The two centres of each split: of all events, of the first half, and of the second half.
    kinds : Tensor, shape (4,)
        The kind of each cluster, as an index into ``KINDS``.
    """

    encoder: HfoEncoder
    centres: Tensor
    kinds: Tensor

    def __init__(self, encoder: HfoEncoder, options: Ss2ldOptions) -> None:
        super().__init__(encoder, 2)
        self.uses_head = options.distil
        self.decoder = Decoder(encoder.options)
        self.hidden = nn.Linear(encoder.dim, options.hidden)
        self.head = nn.Linear(options.hidden, 1)
        self.register_buffer("centres", torch.zeros(3, 2, encoder.dim))
        self.register_buffer("kinds", torch.zeros(N_CLUSTERS, dtype=torch.int64))
        self.requires_grad_(False)  # scikit-learn fits the head, and the weights are copied in.

    def assign_clusters(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Follow each event through the two splits to its cluster.

        Parameters
        ----------
        latents : Tensor, shape (events, latents)

        Returns
        -------
        kinds : Tensor, shape (events,)
            The kind of each event's cluster, as an index into ``KINDS``.
        margins : Tensor, shape (events,)
            The smaller of the event's two margins. A split's margin is the absolute difference
            between the squared distances to its two centres.
        """
        distances = (latents[:, None, None] - self.centres).square().sum(dim=-1)
        # The shape is (events, 3 splits). A positive margin means that the second centre is nearer.
        margins = distances[..., 0] - distances[..., 1]
        first_margin = margins[:, 0]
        half = (first_margin > 0).long()
        # Split 1 divides the first half, and split 2 divides the second half.
        second_margin = margins.gather(1, 1 + half[:, None])[:, 0]
        clusters = 2 * half + (second_margin > 0)
        return self.kinds[clusters], first_margin.abs().minimum(second_margin.abs())

    def classify(self, embeddings: Tensor) -> Tensor:
        """Return the logits of not pathological and pathological, shape (n_events, 2)."""
        if self.uses_head:
            logit = self.head(self.hidden(embeddings).relu())
        else:
            kinds, margins = self.assign_clusters(embeddings)
            logit = torch.where(kinds == PATHOLOGICAL, margins, -margins)[:, None]
        # The softmax of (0, logit) equals the sigmoid of the logit.
        return torch.cat([torch.zeros_like(logit), logit], dim=1)

    def figures(self, examples: Examples) -> Iterator[CaptionedFigure]:
        """Yield the figures for ``omni-fm explain``: reconstructions, clusters, latent effects."""
        latents = compute_latents(self.encoder, examples)
        yield plot_reconstructions(self.encoder, self.decoder, examples, latents)
        event_kinds, _ = self.assign_clusters(latents)
        yield plot_cluster_map(latents, event_kinds.cpu().numpy(), KINDS)
        yield from plot_latent_effects(self.encoder, self.decoder, self.classify, latents)


class Ss2ld(Adapter):
    """Learn which HFOs are pathological from a pretrained VAE and the resected channels.

    For each fold (one split of the data), fine-tuning calls ``build`` and then ``fit``. Loading a
    saved model calls only ``build``.

    Parameters
    ----------
    options : Ss2ldOptions
    """

    def __init__(self, options: Ss2ldOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Return an unfitted ``Ss2ldClassifier``. The task must have two classes."""
        if classes != 2:
            raise InputError(
                "The adapter ss2ld needs a task with two classes, such as hfo-outcome."
            )
        return Ss2ldClassifier(require_hfo_encoder(encoder, "The adapter ss2ld"), self.options)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Cluster the events' latents and, with the option ``distil``, train the head on them."""
        assert isinstance(classifier, Ss2ldClassifier)
        vae = fitting.pretrained
        if not isinstance(vae, Vae):
            raise InputError(
                "The adapter ss2ld starts from a pretrained VAE. Give its model with --from, or "
                "set pretraining=hfo-vae-tiny or pretraining=hfo-vae-base."
            )
        # No labels are needed, so the training subjects' unlabelled events are used too.
        event_sets = [events for events in (fitting.train, fitting.unlabelled) if len(events)]
        resected = _look_up_resection(fitting, pd.concat([events.index for events in event_sets]))
        latents = np.vstack([fitting.embed(classifier.encoder, events) for events in event_sets])

        vae.to(next(classifier.encoder.parameters()).device)
        n_surrogates = self.options.surrogates if self.options.distil else 0
        run_vae = partial(_compute_loss_and_surrogates, vae, n_surrogates, fitting.seed)
        vae_outputs = np.vstack([events.map(run_vae) for events in event_sets])
        losses = vae_outputs[:, 0]
        surrogates = vae_outputs[:, 1:].reshape(len(latents), n_surrogates, vae.encoder.dim)

        clustering = cluster_events(latents, losses, resected, self.options.rescue, fitting.seed)
        if clustering.rescued:
            fitting.notes.append(_RESCUE_NOTE)
        fitting.record("Clusters of the training events", _describe_clusters(clustering, losses))
        classifier.centres.copy_(torch.from_numpy(clustering.centres))
        classifier.kinds.copy_(torch.from_numpy(clustering.kinds))
        classifier.decoder.load_state_dict(vae.decoder.state_dict())
        if self.options.distil:
            weak_labels = clustering.kinds[clustering.event_clusters] == PATHOLOGICAL
            self._fit_head(classifier, latents, surrogates, weak_labels, fitting.seed)

    def _fit_head(
        self,
        classifier: Ss2ldClassifier,
        latents: np.ndarray,
        surrogates: np.ndarray,
        weak_labels: np.ndarray,
        seed: int,
    ) -> None:
        """Train on random events, each with one of its surrogates, and copy the weights in."""
        random = np.random.default_rng(seed)
        events_per_step = min(self.options.batch_size, len(latents))
        n_surrogates = surrogates.shape[1]
        mlp = MLPClassifier(
            (self.options.hidden,),
            batch_size=2 * events_per_step if n_surrogates else events_per_step,
            learning_rate_init=self.options.lr,
            shuffle=False,
            random_state=seed,
        )
        for _ in range(self.options.steps):
            rows = random.choice(len(latents), events_per_step, replace=False)
            inputs = [latents[rows]]
            if n_surrogates:
                inputs.append(surrogates[rows, random.integers(n_surrogates, size=events_per_step)])
            labels = np.tile(weak_labels[rows], len(inputs))
            mlp.partial_fit(np.vstack(inputs), labels, classes=[False, True])

        layers = (classifier.hidden, classifier.head)
        for layer, weight, bias in zip(layers, mlp.coefs_, mlp.intercepts_, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})


def _describe_clusters(clustering: Clustering, losses: np.ndarray) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for cluster in np.unique(clustering.event_clusters):
        in_cluster = clustering.event_clusters == cluster
        resected_fraction = clustering.resected_fractions[cluster]
        rows.append(
            {
                "cluster": KINDS[clustering.kinds[cluster]],
                "events": int(in_cluster.sum()),
                "reconstruction loss": float(losses[in_cluster].mean()),
                "share resected": None if np.isnan(resected_fraction) else float(resected_fraction),
            }
        )
    return rows


def _look_up_resection(fitting: Fitting, index: pd.DataFrame) -> np.ndarray:
    """Return for each window 1 if its channel was resected, 0 if it was kept, or else NaN."""
    tables = fitting.tables
    resected_channels = tables.channels[flag(tables, "channels", "resection", tables.channels) == 1]
    # Only subjects who had surgery count. If some became seizure-free, only those count, because
    # their resected channels are known to have covered the source of the seizures.
    is_seizure_free = flag(tables, "subjects", "outcome", resected_channels) == 1
    if is_seizure_free.any():
        resected_channels = resected_channels[is_seizure_free]
    counted_subjects = pd.MultiIndex.from_frame(resected_channels[["dataset", "subject"]])
    window_subjects = pd.MultiIndex.from_frame(index[["dataset", "subject"]])

    resected = flag(tables, "channels", "resection", index)
    resected = resected.where(window_subjects.isin(counted_subjects))
    if resected.nunique() < 2:
        raise InputError(
            "SS2LD needs training subjects with events in both resected and kept channels. Give "
            "the column resection, as 1 or 0, in tables.channels."
        )
    return resected.to_numpy()


@torch.inference_mode()
def _compute_loss_and_surrogates(
    vae: Vae, n_surrogates: int, seed: int, signals: np.ndarray, sfreq: float
) -> np.ndarray:
    """Return a row for each window: its reconstruction loss, then its surrogates' latents."""
    image = vae.encoder.image(vae.to_tensor(signals))
    mean, log_variance = vae.encoder.posterior(image)
    columns = [vae.distance(vae.decoder(mean), image)[:, None]]
    # The seed comes from the windows, so the draws do not depend on which process has them.
    random = np.random.default_rng([seed, zlib.crc32(signals.tobytes())])
    for noise in vae.to_tensor(random.standard_normal((n_surrogates, *mean.shape), np.float32)):
        surrogate_image = vae.decoder(mean + (log_variance / 2).exp() * noise)
        surrogate_latents, _ = vae.encoder.posterior(surrogate_image)
        columns.append(surrogate_latents)
    return torch.cat(columns, dim=1).cpu().numpy()
