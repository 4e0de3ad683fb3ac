"""SS2LD's encoder and decoder (Zhang et al., 2025, sections 2.2 and 3.2).

An event's Morlet image of 64 × 64 is halved four times, with residual blocks at each size.

Departures: the paper gives no widths or depths, so those are ours. The norm is over groups of
maps, which no batch or number of ranks changes. The image is computed at its own pixels.
"""

from itertools import pairwise

import torch
from einops.layers.torch import Rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputError, InputNeeds, WindowShape, standardised
from omni_fm.signals import MorletImage
from omni_fm_hfo import options as o

PIXELS, _SMALLEST = 64, 4


class Residual(nn.Module):
    def __init__(self, maps: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(
            *(nn.GroupNorm(2, maps), nn.SiLU(), nn.Conv2d(maps, maps, 3, padding=1)),
            *(nn.GroupNorm(2, maps), nn.SiLU(), nn.Conv2d(maps, maps, 3, padding=1)),
        )

    def forward(self, maps: Tensor) -> Tensor:
        return maps + self.branch(maps)


def _widths(options: o.Encoder) -> list[int]:
    return [1, *(options.width * 2**stage for stage in range(4))]


class HfoEncoder(Encoder):
    """The embedding, and the only token, is the mean of the latents."""

    def __init__(self, options: o.Encoder, shape: WindowShape) -> None:
        super().__init__()
        self.options, self.dim, self.sfreq = options, options.latents, shape.sfreq
        self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq)
        self.morlet = MorletImage(
            *(shape.sfreq, options.low, options.high, PIXELS),
            cycles=options.cycles,
            crop=options.crop,
            times=PIXELS,
        )
        self.notes, widths = self.morlet.notes, _widths(options)
        self.stages = nn.Sequential(
            *(
                nn.Sequential(
                    nn.Conv2d(before, maps, 4, stride=2, padding=1),
                    *(Residual(maps) for _ in range(options.blocks)),
                )
                for before, maps in pairwise(widths)
            ),
            nn.Sequential(
                *(nn.SiLU(), nn.Flatten(), nn.Dropout(options.dropout)),
                nn.Linear(widths[-1] * _SMALLEST**2, 2 * options.latents),
            ),
        )

    def image(self, signals: Tensor) -> Tensor:
        """Return (batch, 1, frequencies, times), from 0 to 1."""
        if signals.shape[1:] != (1, self.needs.samples):
            raise InputError(
                "The VAE takes single-channel windows of the length that it was pretrained on, "
                "each around an event. Shard the recordings as for pretraining."
            )
        return self.morlet(standardised(signals))

    def posterior(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latents' means, and the logarithms of their variances."""
        mean, log_variance = self.stages(image).float().chunk(2, dim=1)
        return mean, log_variance.clamp(-20, 10)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        mean, _ = self.posterior(self.image(signals))
        return Encoded(mean[:, None], mean)

    def layers(self) -> list[nn.Module]:
        return list(self.stages)


class Decoder(nn.Module):
    def __init__(self, options: o.Encoder) -> None:
        super().__init__()
        widths = _widths(options)[::-1]
        self.stages = nn.Sequential(
            nn.Linear(options.latents, widths[0] * _SMALLEST**2),
            Rearrange("b (d f t) -> b d f t", f=_SMALLEST, t=_SMALLEST),
            *(
                nn.Sequential(
                    *(Residual(maps) for _ in range(options.blocks)),
                    nn.ConvTranspose2d(maps, after, 4, stride=2, padding=1),
                )
                for maps, after in pairwise(widths)
            ),
        )

    def forward(self, latents: Tensor) -> Tensor:
        # The images are mostly dark, and so is the first output.
        return torch.sigmoid(self.stages(latents).float() - 2)


def hfo_encoder(encoder: Encoder, user: str) -> HfoEncoder:
    if not isinstance(encoder, HfoEncoder):
        raise InputError(
            f"{user} needs the encoder hfo-vae. Pretrain it with hfo-vae-tiny or hfo-vae-base."
        )
    return encoder
