"""Compute the loss of SS2LD's variational autoencoder (Zhang et al., 2025, section 2.2).

The VAE encodes the time-frequency image of an HFO event into a few latents, and reconstructs the
image from them. The loss is (1 − β) × reconstruction loss + β × KL divergence.

After each step, β changes by ``beta_lr`` times the KL divergence minus the reconstruction loss, and
is kept between 0 and 1. So β settles where the two terms are equal.

Departures from the paper:

- The perceptual loss takes each layer's mean. The paper takes its sum, which is so large that the
  KL divergence could never equal it.
- Validation uses β = 0.5, so that the losses of different steps can be compared.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from omni_fm.extension import Batch, Encoder, Examples, Loss, Objective
from omni_fm_hfo.figures import CaptionedFigure, compute_latents, plot_reconstructions
from omni_fm_hfo.losses import PerceptualLoss, PixelLoss
from omni_fm_hfo.networks import Decoder, require_hfo_encoder
from omni_fm_hfo.options import VaeOptions

_VALIDATION_BETA = 0.5


class Vae(Objective):
    """Train the encoder as a β-VAE of HFO events, with a β that adjusts itself.

    Pretraining calls ``load_pretrained`` once. In each step it then calls ``forward`` for the loss,
    and ``adjust`` afterwards.

    Parameters
    ----------
    options : VaeOptions
    encoder : Encoder
        The encoder to train, which must be ``hfo-vae``.

    Attributes
    ----------
    decoder : Decoder
    distance : nn.Module
        The reconstruction loss, which gives one value for each image.
    beta : Tensor
        The current weight of the KL divergence. It is a buffer, so checkpoints store it.
    """

    beta: Tensor

    def __init__(self, options: VaeOptions, encoder: Encoder) -> None:
        super().__init__()
        self.options = options
        self.encoder = require_hfo_encoder(encoder, "The objective vae")
        self.decoder = Decoder(self.encoder.options)
        self.distance = PerceptualLoss() if options.loss == "perceptual" else PixelLoss()
        self.register_buffer("beta", torch.tensor(options.beta))

    def load_pretrained(self) -> None:
        """Load the perceptual loss's weights, if it is used. Pretraining calls this first."""
        if isinstance(self.distance, PerceptualLoss):
            self.distance.load_weights(self.options.weights)

    def forward(self, batch: Batch) -> Loss:
        image = self.encoder.image(batch.signals)
        mean, log_variance = self.encoder.posterior(image)
        sd = (log_variance / 2).exp()
        latents = mean + sd * batch.normal("latents", self.encoder.dim)
        reconstruction = self.decoder(latents)
        reconstruction_loss = self.options.scale * self.distance(reconstruction, image).mean()
        kl = (mean**2 + log_variance.exp() - 1 - log_variance).sum(dim=1).mean() / 2

        beta = self.beta.clone()  # A copy, because adjust() changes the buffer in place.
        kl_weight = beta if self.training else _VALIDATION_BETA
        loss = (1 - kl_weight) * reconstruction_loss + kl_weight * kl
        return Loss(loss, {"reconstruction": reconstruction_loss, "kl": kl, "beta": beta})

    def adjust(self, means: Mapping[str, Tensor]) -> None:
        """Update β after a training step, from the means of the values that ``forward`` logs."""
        change = self.options.beta_lr * (means["kl"] - means["reconstruction"])
        self.beta.add_(change).clamp_(0, 1)

    def to_tensor(self, values: np.ndarray) -> Tensor:
        """Copy an array to the VAE's device."""
        return torch.tensor(values, device=self.beta.device)

    def figures(self, examples: Examples) -> Iterator[CaptionedFigure]:
        """Yield a figure of events and their reconstructions, for ``omni-fm explain``."""
        latents = compute_latents(self.encoder, examples)
        yield plot_reconstructions(self.encoder, self.decoder, examples, latents)
