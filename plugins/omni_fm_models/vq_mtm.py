"""VQ-MTM: Gui, Li and Chen, "Vector Quantization Pretraining for EEG Time Series with Random
Projection and Phase Alignment" (2024).

A masked patch is shifted circularly until its first harmonic has phase 0, projected by a frozen
random matrix, and named by the nearest vector of a frozen random codebook. The sizes are those of
the authors' released scripts.

Departures: a patch has 256 samples, not one second. Each window is standardised on its own, the
class token is learned, and channels are averaged where the authors weigh them.
"""

import torch
from einops import repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import (
    Batch,
    Encoded,
    Encoder,
    InputError,
    InputNeeds,
    Loss,
    Objective,
    WindowShape,
    sinusoids,
)
from omni_fm_models import options as o
from omni_fm_models.parts import patches_of, transformer


def phase_aligned(patches: Tensor) -> Tensor:
    """Undo any circular shift of (..., samples): a shift turns harmonic k by k times the first."""
    spectra = torch.fft.rfft(patches)
    turns = spectra[..., 1:2].angle() * torch.arange(spectra.shape[-1], device=patches.device)
    return torch.fft.irfft(spectra * torch.exp(-1j * turns), n=patches.shape[-1])


class Embedding(nn.Sequential):
    def __init__(self, patch: int, width: int) -> None:
        super().__init__(nn.Linear(patch, width), nn.GELU(), nn.LayerNorm(width))
        self.class_token = nn.Parameter(0.02 * torch.randn(width))


class VqMtm(Encoder):
    """The embedding is the class token's last state."""

    def __init__(self, options: o.VqMtm, shape: WindowShape) -> None:
        super().__init__()
        self.options, self.dim = options, options.width
        self.needs = InputNeeds(samples_multiple=options.patch)
        self.embedding = Embedding(options.patch, options.width)
        self.blocks = nn.Sequential(*transformer(options, options.layers))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.embedding(patches_of(signals, self.options)[:, 0]))

    def encode(self, tokens: Tensor) -> Encoded:
        first = repeat(self.embedding.class_token, "d -> b 1 d", b=tokens.shape[0])
        tokens = torch.cat([first.to(tokens.dtype), tokens], dim=1)
        states = self.blocks(tokens + sinusoids(tokens))
        return Encoded(states[:, 1:], states[:, 0])

    def layers(self) -> list[nn.Module]:
        return [self.embedding, *self.blocks]


class AlignedVq(Objective):
    projection: Tensor  # (patch, width)
    codes: Tensor  # (size, width), of unit length

    def __init__(self, options: o.AlignedVq, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, VqMtm):
            raise InputError("The objective aligned-vq trains VQ-MTM only. Set model.name=vq-mtm.")
        self.options, self.encoder = options, encoder
        self.register_buffer("projection", torch.randn(encoder.options.patch, encoder.dim))
        codes = torch.randn(options.codebook_size, encoder.dim)
        self.register_buffer("codes", functional.normalize(codes, dim=-1))
        self.predictor = nn.Linear(encoder.dim, options.codebook_size)

    def quantize(self, patches: Tensor) -> Tensor:
        with torch.autocast(patches.device.type, enabled=False):
            return (phase_aligned(patches) @ self.projection @ self.codes.T).argmax(dim=-1)

    def forward(self, batch: Batch) -> Loss:
        patches = patches_of(batch.signals, self.encoder.options)[:, 0]
        masked = batch.masked(patches.shape[1], self.options.mask_ratio)
        targets = self.quantize(patches.take_along_dim(masked[..., None], dim=1)).flatten()

        tokens = self.encoder.embedding(patches)
        where = repeat(masked, "b m -> b m d", d=self.encoder.dim)
        noise = self.options.mask_noise * batch.normal("mask noise", *where.shape[1:])
        states = self.encoder.encode(tokens.scatter(1, where, noise.to(tokens.dtype))).tokens
        logits = self.predictor(states.gather(1, where)).float().flatten(0, 1)
        accuracy = (logits.argmax(dim=-1) == targets).float().mean()
        use = {} if self.training else {"codebook use": targets.bincount(minlength=len(self.codes))}
        return Loss(functional.cross_entropy(logits, targets), {"accuracy": accuracy}, use)
