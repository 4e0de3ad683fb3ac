"""Implement MAE-EEG-Transformer, and the objective that pretrains it.

Reference: Cai and Zeng, Biomedical Signal Processing and Control 94, 106131 (2024).

The model is a masked autoencoder (He et al., 2022). A window is cut into patches, and most of them
are masked. The encoder sees only the visible patches. A small Transformer decoder then reconstructs
the masked ones, of which it knows only the positions.

``batch.masked`` draws the indices of the patches to mask, of shape (batch, n_masked).

Departures from the paper:

- The sizes are those of EpiNT, the Transformer that this model is compared with.
- There is no augmentation across individuals.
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
from omni_fm_models.transformer_options import MaeEegOptions, MaeOptions
from omni_fm_models.windows import standardised_patches

_MASK_TOKEN_SD = 0.02  # the SD of the token's random initial values


class PatchEmbedding(nn.Linear):
    """Project each patch linearly, and add a sinusoidal encoding of its position."""

    def forward(self, patches: Tensor) -> Tensor:
        """Map (batch, patches, samples) to (batch, patches, width)."""
        tokens = super().forward(patches)
        return tokens + sinusoids(tokens)


class MaeEeg(Encoder):
    """Encode a single-channel window of any whole number of patches with a Transformer.

    The embedding is the mean of the patches' final states.
    """

    def __init__(self, options: MaeEegOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        self.dim = options.width
        self.needs = InputNeeds(samples_multiple=options.patch)
        self.embedding = PatchEmbedding(options.patch, options.width)
        *earlier_layers, last_layer = transformer_layers(options, options.layers, norm_first=True)
        # The final norm is a part of the last layer, so that fine-tuning treats them as one.
        last_block = nn.Sequential(last_layer, nn.LayerNorm(options.width))
        self.blocks = nn.Sequential(*earlier_layers, last_block)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each patch gives one token."""
        patches = standardised_patches(signals, self.options)[:, 0]
        states = self.blocks(self.embedding(patches))
        return Encoded(tokens=states, embedding=states.mean(dim=1))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.embedding, *self.blocks]


class Mae(Objective):
    """Pretrain ``MaeEeg`` to reconstruct the masked patches from the visible ones.

    Attributes
    ----------
    entry : nn.Linear
        Maps the encoder's output to the decoder's input.
    mask : nn.Parameter, shape (width,)
        The mask token, which the decoder gets in place of each masked patch.
    """

    def __init__(self, options: MaeOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, MaeEeg):
            raise InputError("The objective mae trains MAE-EEG only. Set model.name=mae-eeg.")
        self.options = options
        self.encoder = encoder
        width = encoder.dim
        self.entry = nn.Linear(width, width)
        self.mask = nn.Parameter(_MASK_TOKEN_SD * torch.randn(width))
        self.decoder = nn.Sequential(
            *transformer_layers(encoder.options, options.decoder_layers, norm_first=True),
            nn.LayerNorm(width),
            nn.Linear(width, encoder.options.patch),
        )

    def forward(self, batch: Batch) -> Loss:
        """Compute the mean squared error of the reconstruction, on the masked patches only."""
        patches = standardised_patches(batch.signals, self.encoder.options)[:, 0]
        batch_size, n_patches, _ = patches.shape
        masked_positions = batch.masked(n_patches, self.options.mask_ratio)
        visible_positions = _visible_positions(masked_positions, n_patches)
        visible_index = repeat(
            visible_positions, "batch patch -> batch patch width", width=self.encoder.dim
        )

        visible_tokens = self.encoder.embedding(patches).gather(1, visible_index)
        states = self.entry(self.encoder.blocks(visible_tokens))

        mask_tokens = self.mask.to(states.dtype).expand(batch_size, n_patches, -1)
        decoder_tokens = mask_tokens.scatter(1, visible_index, states)
        reconstruction = self.decoder(decoder_tokens + sinusoids(decoder_tokens)).float()

        predictions = reconstruction.take_along_dim(masked_positions[..., None], dim=1)
        targets = patches.take_along_dim(masked_positions[..., None], dim=1)
        return Loss(functional.mse_loss(predictions, targets))


def _visible_positions(masked_positions: Tensor, n_patches: int) -> Tensor:
    """Return the positions that are not masked, in rising order, as (batch, n_visible)."""
    batch_size, n_masked = masked_positions.shape
    is_masked = masked_positions.new_zeros(batch_size, n_patches).scatter(1, masked_positions, 1)
    visible_first = is_masked.argsort(dim=1, stable=True)
    return visible_first[:, : n_patches - n_masked]
