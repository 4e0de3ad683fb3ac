"""Implement Brant, a Transformer over time and over channels.

Reference: Zhang, Yuan, Yang et al., "Foundation Model for Intracranial Neural Signal" (2023).

Each channel is cut into patches. The token of a patch is the sum of its linear projection, a
learned position, and a frequency encoding. The frequency encoding mixes the learned vectors of
eight bands, weighted by the softmax of the patch's log power in those bands. One Transformer then
attends over time, and a second one over channels. In pretraining, a masked patch is set to zero and
gets no frequency encoding.

Departures from the paper:

- A patch has 256 samples, as in the comparison in the EpiNT paper, and not 1,500.
- On single-channel windows, the second Transformer has only that channel to attend to.
"""

import torch
from einops import einsum, rearrange, reduce
from torch import Tensor, nn

from omni_fm.extension import Encoded, InputNeeds, WindowShape
from omni_fm_models.layers import transformer_layers
from omni_fm_models.masked_patches import MaskableEncoder
from omni_fm_models.transformer_options import BrantOptions
from omni_fm_models.windows import count_patches, standardised_patches

BAND_EDGES_HZ = (4, 8, 13, 30, 50, 70, 90, 110, 128)
_EPSILON = 1e-12  # keeps the logarithm finite for a band with no power


def band_weights(patches: Tensor, sfreq: Tensor) -> Tensor:
    """Compute the softmax of each patch's log power in the eight bands.

    Parameters
    ----------
    patches : Tensor, shape (batch, n_channels, n_patches, n_samples)
    sfreq : Tensor, shape (batch,)
        The sampling rate of each window, in Hz.

    Returns
    -------
    Tensor, shape (batch, n_channels, n_patches, n_bands)
    """
    with torch.autocast(patches.device.type, enabled=False):
        cycles_per_sample = torch.fft.rfftfreq(patches.shape[-1], device=sfreq.device)
        frequencies = sfreq[:, None, None] * cycles_per_sample  # (batch, 1, freq)
        edges = sfreq.new_tensor(BAND_EDGES_HZ)[:, None]
        in_band = (edges[:-1] <= frequencies) & (frequencies < edges[1:])  # (batch, band, freq)
        power = torch.fft.rfft(patches).abs() ** 2
        band_power = einsum(
            power,
            in_band.float(),
            "batch channel patch freq, batch band freq -> batch channel patch band",
        )
        return (band_power + _EPSILON).log10().softmax(dim=-1)


class PatchEmbedding(nn.Module):
    """Make each patch's token from its samples, its band weights and its position."""

    def __init__(self, options: BrantOptions, n_patches: int) -> None:
        super().__init__()
        n_bands = len(BAND_EDGES_HZ) - 1
        self.projection = nn.Linear(options.patch, options.width)
        self.bands = nn.Parameter(torch.randn(n_bands, options.width))
        self.positions = nn.Parameter(torch.randn(n_patches, options.width))

    def forward(self, patches: Tensor, weights: Tensor) -> Tensor:
        """Map patches and their band weights to tokens (batch, channels, patches, width)."""
        return self.projection(patches) + weights @ self.bands + self.positions


class AcrossChannels(nn.Module):
    """Run a Transformer layer across the channels, separately at each patch position."""

    def __init__(self, layer: nn.Module, n_channels: int) -> None:
        super().__init__()
        self.layer = layer
        self.n_channels = n_channels

    def forward(self, states: Tensor) -> Tensor:
        """Take and return states of shape (batch * channels, patches, width)."""
        n_patches = states.shape[1]
        states = rearrange(
            states,
            "(batch channel) patch width -> (batch patch) channel width",
            channel=self.n_channels,
        )
        return rearrange(
            self.layer(states),
            "(batch patch) channel width -> (batch channel) patch width",
            patch=n_patches,
        )


class Brant(MaskableEncoder):
    """Encode windows of a fixed length and a fixed number of channels with Brant.

    The embedding is the mean of the final states over all channels and patches.

    ``forward`` encodes whole windows. A masked pretraining objective calls ``encode_masked``.
    """

    def __init__(self, options: BrantOptions, shape: WindowShape) -> None:
        super().__init__()
        n_patches = count_patches(shape.samples, options.patch)
        self.options = options
        self.dim = options.width
        self.patch_samples = options.patch
        self.needs = InputNeeds(channels=shape.channels, samples=n_patches * options.patch)
        self.embedding = PatchEmbedding(options, n_patches)
        self.temporal = nn.Sequential(*transformer_layers(options, options.layers))
        channel_layers = transformer_layers(options, options.channel_layers)
        self.spatial = nn.Sequential(
            *(AcrossChannels(layer, shape.channels) for layer in channel_layers)
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, channels, time) in µV. Each patch of each channel gives one token."""
        patches = standardised_patches(signals, self.options)
        states = self._encode(patches, band_weights(patches, sfreq))
        return Encoded(
            tokens=states.flatten(1, 2),
            embedding=reduce(states, "batch channel patch width -> batch width", "mean"),
        )

    def encode_masked(
        self, signals: Tensor, sfreq: Tensor, is_masked: Tensor, mask_token: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the patches, and the final states when the masked patches are set to zero."""
        patches = standardised_patches(signals, self.options)
        is_visible = ~is_masked[..., None]
        states = self._encode(patches * is_visible, band_weights(patches, sfreq) * is_visible)
        return patches, states

    def _encode(self, patches: Tensor, weights: Tensor) -> Tensor:
        tokens = self.embedding(patches, weights)
        states = self.temporal(tokens.flatten(0, 1))  # each channel is a separate sequence
        return self.spatial(states).view_as(tokens)

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.embedding, *self.temporal, *self.spatial]
