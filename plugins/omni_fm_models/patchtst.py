"""Use PatchTST, a Transformer over patches, from the transformers library.

Reference: Nie et al., "A Time Series is Worth 64 Words" (2023).

The defaults are those of the paper's self-supervised model: patches of 12 samples that do not
overlap, learned positions, and batch norm after each residual connection. In pretraining, a masked
patch is set to zero. The options ``class_token`` and ``crop`` turn it into the event classifier of
the Omni-iEEG paper.

Departure from the paper: without a class token, the embedding is the mean over the patches.
"""

from torch import Tensor, nn
from transformers import PatchTSTConfig
from transformers.models.patchtst.modeling_patchtst import PatchTSTEncoder

from omni_fm.extension import Encoded, InputError, WindowShape
from omni_fm_models.masked_patches import MaskableEncoder
from omni_fm_models.transformer_options import PatchTSTOptions
from omni_fm_models.windows import Crop, count_patches, standardised_patches

_POSITION_INIT_LIMIT = 0.02  # the learned positions start uniform within ± this


class PatchTST(MaskableEncoder):
    """Encode a single-channel window of a fixed length with PatchTST.

    The embedding is the final state of the class token if there is one, and otherwise the mean of
    the patches' final states.

    ``forward`` encodes whole windows. A masked pretraining objective calls ``encode_masked``.
    """

    def __init__(self, options: PatchTSTOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        self.dim = options.width
        self.patch_samples = options.patch
        self.crop = Crop(options.crop, shape, multiple=options.patch)
        self.needs = self.crop.needs
        self.notes = self.crop.notes
        n_patches = count_patches(self.crop.samples, options.patch)
        config = PatchTSTConfig(
            context_length=n_patches * options.patch,
            patch_stride=options.patch,
            patch_length=options.patch,
            d_model=options.width,
            num_hidden_layers=options.layers,
            num_attention_heads=options.heads,
            ffn_dim=options.feedforward,
            positional_dropout=options.dropout,
            path_dropout=options.dropout,
            ff_dropout=options.dropout,
            pre_norm=False,
            positional_encoding_type="random",
            use_cls_token=options.class_token,
        )
        self.network = PatchTSTEncoder(config, n_patches)
        positions = self.network.positional_encoder.position_enc
        nn.init.uniform_(positions, -_POSITION_INIT_LIMIT, _POSITION_INIT_LIMIT)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each patch of the cropped window gives one token."""
        patches = standardised_patches(self.crop(signals), self.options)
        states = self.network(patches).last_hidden_state[:, 0]
        if self.options.class_token:
            return Encoded(tokens=states[:, 1:], embedding=states[:, 0])
        return Encoded(tokens=states, embedding=states.mean(dim=1))

    def encode_masked(
        self, signals: Tensor, sfreq: Tensor, is_masked: Tensor, mask_token: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Return the patches, and the final states when the masked patches are set to zero."""
        if self.crop.samples < signals.shape[-1]:
            raise InputError("PatchTST is pretrained on whole windows. Leave model.crop out.")
        patches = standardised_patches(signals, self.options)
        is_visible = ~is_masked[..., None]
        states = self.network(patches * is_visible).last_hidden_state
        if self.options.class_token:
            states = states[:, :, 1:]  # the class token has no patch to reconstruct
        return patches, states

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        input_layer = nn.ModuleList([self.network.embedder, self.network.positional_encoder])
        return [input_layer, *self.network.layers]
