"""Implement MOMENT, a general time-series Transformer. The default size is MOMENT-base.

Reference: Goswami et al., "A Family of Open Time-series Foundation Models" (2024).

A window is cut into patches, which are projected linearly and given sinusoidal positions. They then
pass through the encoder of T5 (version 1.1, from the transformers library), which adds relative
positions. In pretraining, a learned mask token replaces each masked patch, and the window is
standardised with the statistics of its visible patches only.

Departure from the paper: a window may have any whole number of patches, and not only 512 samples.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from transformers import T5Config, T5EncoderModel

from omni_fm.extension import Encoded, InputNeeds, WindowShape, sinusoids
from omni_fm_models.masked_patches import MaskableEncoder
from omni_fm_models.transformer_options import MomentOptions
from omni_fm_models.windows import standardised_patches

# The lower limit on the SD of the visible patches, as a fraction of the whole window's SD. Without
# it, one large spike in a masked patch could become a target with values in the thousands.
_MIN_VISIBLE_SD = 0.1


class Moment(MaskableEncoder):
    """Encode a single-channel window of any whole number of patches with MOMENT.

    The embedding is the mean of the patches' final states.

    ``forward`` encodes whole windows. A masked pretraining objective calls ``encode_masked``.
    """

    uses_mask_token = True

    def __init__(self, options: MomentOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        self.dim = options.width
        self.patch_samples = options.patch
        self.needs = InputNeeds(samples_multiple=options.patch)
        self.projection = nn.Linear(options.patch, options.width, bias=False)
        # T5 gets patches here and not words, so its vocabulary is minimal and is then removed.
        config = T5Config(
            vocab_size=1,
            pad_token_id=0,
            eos_token_id=0,
            d_model=options.width,
            d_kv=options.width // options.heads,
            d_ff=options.feedforward,
            num_layers=options.layers,
            num_heads=options.heads,
            dropout_rate=options.dropout,
            feed_forward_proj="gated-gelu",
        )
        self.t5 = T5EncoderModel(config).encoder
        self.t5.embed_tokens = None

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each patch gives one token."""
        patches = standardised_patches(signals, self.options)
        states = self._encode(self.projection(patches))[:, 0]
        return Encoded(tokens=states, embedding=states.mean(dim=1))

    def encode_masked(
        self, signals: Tensor, sfreq: Tensor, is_masked: Tensor, mask_token: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the patches, and the final states when the mask token replaces the masked ones."""
        assert mask_token is not None
        patches = standardised_patches(signals, self.options)
        is_visible = ~is_masked[..., None]

        # Standardise again, so that the mean and SD reveal nothing about the masked patches.
        patches = patches - _mean_of_visible(patches, is_visible)
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        if not self.options.microvolts:
            visible_sd = _mean_of_visible(patches**2, is_visible).sqrt()
            patches = patches / visible_sd.clamp(min=_MIN_VISIBLE_SD)

        tokens = torch.where(is_visible, self.projection(patches), mask_token)
        return patches, self._encode(tokens)

    def _encode(self, tokens: Tensor) -> Tensor:
        """Add positions and run T5. The input and the output are (batch, 1, patches, width)."""
        inputs = rearrange(tokens + sinusoids(tokens), "batch 1 patch width -> batch patch width")
        return self.t5(inputs_embeds=inputs).last_hidden_state[:, None]

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        *earlier_blocks, last_block = self.t5.block
        output_layer = nn.ModuleList([last_block, self.t5.final_layer_norm])
        return [self.projection, *earlier_blocks, output_layer]


def _mean_of_visible(patches: Tensor, is_visible: Tensor) -> Tensor:
    """Average (batch, channels, patches, samples) over the samples of the visible patches."""
    visible_fraction = is_visible.float().mean(2, keepdim=True)
    return (patches * is_visible).mean((2, 3), keepdim=True) / visible_fraction
