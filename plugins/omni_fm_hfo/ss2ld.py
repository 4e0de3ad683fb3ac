"""The adapter of SS2LD (Zhang et al., 2025, section 2.4).

A head on the frozen encoder learns the clusters' weak labels, for each training event and for the
VAE's surrogates of it. The task's own labels are never read.

Departures: the paper does not describe the head, which here has one hidden layer. It trains for a
number of steps, since nine epochs of a small cohort would be a dozen. Resection is counted in the
seizure-free subjects, if there are any.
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
from omni_fm_hfo import figures
from omni_fm_hfo import options as o
from omni_fm_hfo.clusters import KINDS, PATHOLOGICAL, Clusters, discover
from omni_fm_hfo.networks import Decoder, HfoEncoder, hfo_encoder
from omni_fm_hfo.vae import Vae

_RESCUED = (
    "The paper's rule would call events noise or physiological that are among the most often "
    "resected, so other clusters are pathological here. adapter.rescue=false keeps to the paper."
)


class Distilled(Classifier):
    """It keeps the decoder and the clusters, for ``explain``."""

    encoder: HfoEncoder
    centres: Tensor  # these two as in ``Clusters``
    kinds: Tensor

    def __init__(self, encoder: HfoEncoder, options: o.Ss2ld) -> None:
        super().__init__(encoder, 2)
        self.distilled, self.decoder = options.distil, Decoder(encoder.options)
        self.hidden, self.head = (
            nn.Linear(encoder.dim, options.hidden),
            nn.Linear(options.hidden, 1),
        )
        self.register_buffer("centres", torch.zeros(3, 2, encoder.dim))
        self.register_buffer("kinds", torch.zeros(4, dtype=torch.int64))
        self.requires_grad_(False)

    def clustered(self, latents: Tensor) -> tuple[Tensor, Tensor]:
        """Return each event's kind, and its margin to the nearer of its two borders."""
        distances = (latents[:, None, None] - self.centres).square().sum(dim=-1)
        margins = distances[..., 0] - distances[..., 1]
        half = (margins[:, 0] > 0).long()
        within = margins.gather(1, 1 + half[:, None])[:, 0]
        return self.kinds[2 * half + (within > 0)], margins[:, 0].abs().minimum(within.abs())

    def classify(self, embeddings: Tensor) -> Tensor:
        if self.distilled:
            logit = self.head(self.hidden(embeddings).relu())
        else:
            kinds, margins = self.clustered(embeddings)
            logit = torch.where(kinds == PATHOLOGICAL, margins, -margins)[:, None]
        return torch.cat([torch.zeros_like(logit), logit], dim=1)

    def figures(self, examples: Examples) -> Iterator[figures.Titled]:
        latents = figures.latents_of(self.encoder, examples)
        yield figures.reconstructions(self.encoder, self.decoder, examples, latents)
        yield figures.cluster_map(latents, self.clustered(latents)[0].cpu().numpy(), KINDS)
        yield from figures.of_the_head(self.encoder, self.decoder, self.classify, latents)


class Ss2ld(Adapter):
    def __init__(self, options: o.Ss2ld) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        if classes != 2:
            raise InputError("The adapter ss2ld needs a task with two classes, as hfo-outcome has.")
        return Distilled(hfo_encoder(encoder, "The adapter ss2ld"), self.options)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        assert isinstance(classifier, Distilled)
        if not isinstance(vae := fitting.pretrained, Vae):
            raise InputError(
                "The adapter ss2ld starts from a pretrained VAE. Give its model with --from, or "
                "set pretraining=hfo-vae-tiny or pretraining=hfo-vae-base."
            )
        parts = [part for part in (fitting.train, fitting.unlabelled) if len(part)]
        resected = _resected(fitting, pd.concat([part.index for part in parts]))
        latents = np.vstack([fitting.embed(classifier.encoder, part) for part in parts])
        vae.to(next(classifier.encoder.parameters()).device)
        draws = self.options.surrogates * self.options.distil
        studied = np.vstack([part.map(partial(_study, vae, draws, fitting.seed)) for part in parts])
        errors, surrogates = (
            studied[:, 0],
            studied[:, 1:].reshape(len(latents), draws, vae.encoder.dim),
        )

        found = discover(latents, errors, resected, self.options.rescue, fitting.seed)
        fitting.notes += [_RESCUED] * found.rescued
        fitting.record("Clusters of the training events", _described(found, errors))
        classifier.centres.copy_(torch.from_numpy(found.centres))
        classifier.kinds.copy_(torch.from_numpy(found.kinds))
        classifier.decoder.load_state_dict(vae.decoder.state_dict())
        if self.options.distil:
            weak = found.kinds[found.parts] == PATHOLOGICAL
            self._distil(classifier, latents, surrogates, weak, fitting.seed)

    def _distil(
        self,
        into: Distilled,
        latents: np.ndarray,
        surrogates: np.ndarray,
        weak: np.ndarray,
        seed: int,
    ) -> None:
        options, random = self.options, np.random.default_rng(seed)
        size, draws = min(options.batch_size, len(latents)), surrogates.shape[1]
        head = MLPClassifier(
            (options.hidden,),
            batch_size=size * (2 if draws else 1),
            learning_rate_init=options.lr,
            shuffle=False,
            random_state=seed,
        )
        for _ in range(options.steps):
            rows = random.choice(len(latents), size, replace=False)
            views = [latents[rows]]
            if draws:
                views.append(surrogates[rows, random.integers(draws, size=size)])
            head.partial_fit(
                np.vstack(views), np.tile(weak[rows], len(views)), classes=[False, True]
            )
        for layer, weight, bias in zip(
            (into.hidden, into.head), head.coefs_, head.intercepts_, strict=True
        ):
            layer.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})


def _described(found: Clusters, errors: np.ndarray) -> list[dict[str, object]]:
    return [
        {
            "cluster": KINDS[found.kinds[part]],
            "events": int((found.parts == part).sum()),
            "reconstruction loss": float(errors[found.parts == part].mean()),
            "share resected": None if np.isnan(found.shares[part]) else float(found.shares[part]),
        }
        for part in np.unique(found.parts)
    ]


def _resected(fitting: Fitting, index: pd.DataFrame) -> np.ndarray:
    """Return 1, 0 or NaN for each window. A subject without surgery says nothing."""
    tables, subject = fitting.tables, ["dataset", "subject"]
    operated = tables.channels[flag(tables, "channels", "resection", tables.channels) == 1]
    cured = operated[flag(tables, "subjects", "outcome", operated) == 1]
    operated = cured if len(cured) else operated
    own, theirs = (pd.MultiIndex.from_frame(table[subject]) for table in (index, operated))
    resected = flag(tables, "channels", "resection", index).where(own.isin(theirs))
    if resected.nunique() < 2:
        raise InputError(
            "SS2LD needs training subjects with events in both resected and kept channels. Give "
            "the column resection, as 1 or 0, in tables.channels."
        )
    return resected.to_numpy()


@torch.inference_mode()
def _study(vae: Vae, draws: int, seed: int, signals: np.ndarray, sfreq: float) -> np.ndarray:
    """Give each window's reconstruction loss, and then the latents of its surrogates."""
    image = vae.encoder.image(vae.tensor(signals))
    mean, log_variance = vae.encoder.posterior(image)
    found = [vae.distance(vae.decoder(mean), image)[:, None]]
    # The draws follow from the windows, and so not from which rank has them.
    random = np.random.default_rng([seed, zlib.crc32(signals.tobytes())])
    for noise in vae.tensor(random.standard_normal((draws, *mean.shape), np.float32)):
        surrogate = vae.decoder(mean + (log_variance / 2).exp() * noise)
        found.append(vae.encoder.posterior(surrogate)[0])
    return torch.cat(found, dim=1).cpu().numpy()
