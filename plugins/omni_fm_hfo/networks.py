"""Define the encoder and the decoder of SS2LD's variational autoencoder (VAE).

The model is from Zhang et al. (2025), "Self-Supervised Distillation of Legacy Rule-Based Methods
for Enhanced EEG-Based Decision-Making", sections 2.2 and 3.2.

A window around an HFO event becomes a Morlet image, which is a time-frequency image of 64 × 64
pixels. Four stages of residual blocks each halve its size, and a linear layer gives the latents.
The decoder does the reverse.

Departures from the paper:

- The paper gives no widths or depths, so those are our choice.
- The norm is group norm, whose result does not depend on the batch or on the number of processes.
- The Morlet transform is computed directly at the image's pixels.
"""

from itertools import pairwise

import torch
from einops.layers.torch import Rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputError, InputNeeds, WindowShape, standardised
from omni_fm.signals import MorletImage
from omni_fm_hfo.options import HfoEncoderOptions

IMAGE_SIZE = 64
_STAGES = 4
_SMALLEST_SIZE = IMAGE_SIZE // 2**_STAGES
_NORM_GROUPS = 2
_LOGIT_OFFSET = 2  # The images are mostly dark. This makes an untrained decoder's output dark too.


class Residual(nn.Module):
    """A residual block of two 3 × 3 convolutions, which keeps the shape of its input."""

    def __init__(self, n_maps: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            nn.GroupNorm(_NORM_GROUPS, n_maps),
            nn.SiLU(),
            nn.Conv2d(n_maps, n_maps, 3, padding=1),
            nn.GroupNorm(_NORM_GROUPS, n_maps),
            nn.SiLU(),
            nn.Conv2d(n_maps, n_maps, 3, padding=1),
        )

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.branch(maps)


def _stage_widths(options: HfoEncoderOptions) -> list[int]:
    """Return the number of feature maps of the image, and then of each stage."""
    return [1, *(options.width * 2**stage for stage in range(_STAGES))]


class HfoEncoder(Encoder):
    """Embed a window around an HFO event as the mean of the VAE's posterior over its latents.

    That mean is also the only token.

    Parameters
    ----------
    options : HfoEncoderOptions
    shape : WindowShape
        The windows that the encoder is built for. It accepts no other length or sampling rate.
    """

    def __init__(self, options: HfoEncoderOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        self.dim = options.latents
        self.sfreq = shape.sfreq
        self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq)
        self.morlet = MorletImage(
            shape.sfreq,
            options.low,
            options.high,
            IMAGE_SIZE,
            cycles=options.cycles,
            crop=options.crop,
            times=IMAGE_SIZE,
        )
        self.notes = self.morlet.notes

        widths = _stage_widths(options)
        downsampling = [
            nn.Sequential(
                nn.Conv2d(in_maps, out_maps, 4, stride=2, padding=1),
                *(Residual(out_maps) for _ in range(options.blocks)),
            )
            for in_maps, out_maps in pairwise(widths)
        ]
        to_posterior = nn.Sequential(
            nn.SiLU(),
            nn.Flatten(),
            nn.Dropout(options.dropout),
            nn.Linear(widths[-1] * _SMALLEST_SIZE**2, 2 * options.latents),
        )
        self.stages = nn.Sequential(*downsampling, to_posterior)

    def image(self, signals: Tensor) -> Tensor:
        """Compute the Morlet image of each window.

        Parameters
        ----------
        signals : Tensor, shape (batch, 1, time)
            Signal in µV.

        Returns
        -------
        Tensor, shape (batch, 1, frequencies, times)
            Each image is scaled to run from 0 to 1.
        """
        if signals.shape[1:] != (1, self.needs.samples):
            raise InputError(
                "The VAE takes single-channel windows of the length that it was pretrained on, "
                "each around an event. Shard the recordings as for pretraining."
            )
        return self.morlet(standardised(signals))

    def posterior(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latents' means and log variances, each of shape (batch, latents)."""
        mean, log_variance = self.stages(image).float().chunk(2, dim=1)
        return mean, log_variance.clamp(-20, 10)  # The limits keep exp() in a safe range.

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        mean, _ = self.posterior(self.image(signals))
        return Encoded(tokens=mean[:, None], embedding=mean)

    def layers(self) -> list[nn.Module]:
        return list(self.stages)


class Decoder(nn.Module):
    """Reconstruct Morlet images (batch, 1, frequencies, times) from latents (batch, latents)."""

    def __init__(self, options: HfoEncoderOptions) -> None:
        super().__init__()
        widths = _stage_widths(options)[::-1]
        from_latents = nn.Linear(options.latents, widths[0] * _SMALLEST_SIZE**2)
        to_maps = Rearrange(
            "batch (map frequency time) -> batch map frequency time",
            frequency=_SMALLEST_SIZE,
            time=_SMALLEST_SIZE,
        )
        upsampling = [
            nn.Sequential(
                *(Residual(in_maps) for _ in range(options.blocks)),
                nn.ConvTranspose2d(in_maps, out_maps, 4, stride=2, padding=1),
            )
            for in_maps, out_maps in pairwise(widths)
        ]
        self.stages = nn.Sequential(from_latents, to_maps, *upsampling)

    def forward(self, latents: Tensor) -> Tensor:
        return torch.sigmoid(self.stages(latents).float() - _LOGIT_OFFSET)


def require_hfo_encoder(encoder: Encoder, needed_by: str) -> HfoEncoder:
    """Return the encoder if it is ``hfo-vae``. Otherwise refuse it, and name ``needed_by``."""
    if not isinstance(encoder, HfoEncoder):
        raise InputError(
            f"{needed_by} needs the encoder hfo-vae. Pretrain it with hfo-vae-tiny or hfo-vae-base."
        )
    return encoder
