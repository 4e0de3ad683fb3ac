"""Implement VQ-MTM, and the objective ``aligned-vq`` that pretrains it.

Reference: Gui, Li and Chen, "Vector Quantization Pretraining for EEG Time Series with Random
Projection and Phase Alignment" (2024). The sizes are those in the authors' released scripts.

A window is cut into patches, and some are masked. The encoder must predict the code of each masked
patch, which is an integer that is found in three steps:

1. Shift the patch circularly, until its first harmonic has phase 0.
2. Project it with a frozen random matrix.
3. Take the index of the nearest vector, by cosine similarity, in a frozen random codebook.

``batch.masked`` draws the indices of the patches to mask, of shape (batch, n_masked).
``batch.normal(name, *shape)`` draws Gaussian noise of that shape for each window.

Departures from the paper:

- A patch has 256 samples, and not one second.
- Each window is standardised separately.
- The class token is learned.
- The embeddings of the channels are averaged, whereas the authors weight them.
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
from omni_fm_models.layers import transformer_layers
from omni_fm_models.transformer_options import AlignedVqOptions, VqMtmOptions
from omni_fm_models.windows import standardised_patches

_CLASS_TOKEN_SD = 0.02  # the SD of the token's random initial values


def phase_aligned(patches: Tensor) -> Tensor:
    """Shift each patch of shape (..., samples) circularly, so that its first harmonic has phase 0.

    Patches that differ only by a circular shift give the same result.
    """
    spectra = torch.fft.rfft(patches)
    # A shift that turns the first harmonic by some angle turns harmonic k by k times that angle.
    first_phase = spectra[..., 1:2].angle()
    angles = first_phase * torch.arange(spectra.shape[-1], device=patches.device)
    return torch.fft.irfft(spectra * torch.exp(-1j * angles), n=patches.shape[-1])


class PatchEmbedding(nn.Sequential):
    """Make a token from each patch. This module also holds the class token."""

    def __init__(self, patch_samples: int, width: int) -> None:
        super().__init__(nn.Linear(patch_samples, width), nn.GELU(), nn.LayerNorm(width))
        self.class_token = nn.Parameter(_CLASS_TOKEN_SD * torch.randn(width))


class VqMtm(Encoder):
    """Encode a single-channel window of any whole number of patches with a Transformer.

    The embedding is the final state of the class token.
    """

    def __init__(self, options: VqMtmOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        self.dim = options.width
        self.needs = InputNeeds(samples_multiple=options.patch)
        self.embedding = PatchEmbedding(options.patch, options.width)
        self.blocks = nn.Sequential(*transformer_layers(options, options.layers))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each patch gives one token."""
        patches = standardised_patches(signals, self.options)[:, 0]
        return self.encode(self.embedding(patches))

    def encode(self, tokens: Tensor) -> Encoded:
        """Add the class token and positions to (batch, patches, width), and run the Transformer."""
        class_tokens = repeat(
            self.embedding.class_token, "width -> batch 1 width", batch=tokens.shape[0]
        )
        tokens = torch.cat([class_tokens.to(tokens.dtype), tokens], dim=1)
        states = self.blocks(tokens + sinusoids(tokens))
        return Encoded(tokens=states[:, 1:], embedding=states[:, 0])

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.embedding, *self.blocks]


class AlignedVq(Objective):
    """Pretrain ``VqMtm`` to predict the codes of patches whose tokens are replaced by noise.

    Attributes
    ----------
    projection : Tensor, shape (patch_samples, width)
        The frozen random projection.
    codes : Tensor, shape (codebook_size, width)
        The frozen random codebook. Each vector has unit length.
    """

    projection: Tensor
    codes: Tensor

    def __init__(self, options: AlignedVqOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, VqMtm):
            raise InputError("The objective aligned-vq trains VQ-MTM only. Set model.name=vq-mtm.")
        self.options = options
        self.encoder = encoder
        self.register_buffer("projection", torch.randn(encoder.options.patch, encoder.dim))
        codes = torch.randn(options.codebook_size, encoder.dim)
        self.register_buffer("codes", functional.normalize(codes, dim=-1))
        self.predictor = nn.Linear(encoder.dim, options.codebook_size)

    def quantize(self, patches: Tensor) -> Tensor:
        """Map patches of shape (..., samples) to their indices in the codebook, of shape (...)."""
        with torch.autocast(patches.device.type, enabled=False):
            similarities = phase_aligned(patches) @ self.projection @ self.codes.T
            return similarities.argmax(dim=-1)

    def forward(self, batch: Batch) -> Loss:
        """Compute the cross-entropy of the predicted codes of the masked patches."""
        patches = standardised_patches(batch.signals, self.encoder.options)[:, 0]
        masked_positions = batch.masked(patches.shape[1], self.options.mask_ratio)
        masked_patches = patches.take_along_dim(masked_positions[..., None], dim=1)
        targets = self.quantize(masked_patches).flatten()

        tokens = self.encoder.embedding(patches)
        masked_index = repeat(
            masked_positions, "batch patch -> batch patch width", width=self.encoder.dim
        )
        noise = self.options.mask_noise * batch.normal("mask noise", *masked_index.shape[1:])
        tokens = tokens.scatter(1, masked_index, noise.to(tokens.dtype))
        states = self.encoder.encode(tokens).tokens
        logits = self.predictor(states.gather(1, masked_index)).float().flatten(0, 1)

        accuracy = (logits.argmax(dim=-1) == targets).float().mean()
        histograms = {}
        if not self.training:  # the report draws histograms of the validation set only
            histograms["codebook use"] = targets.bincount(minlength=len(self.codes))
        return Loss(functional.cross_entropy(logits, targets), {"accuracy": accuracy}, histograms)
