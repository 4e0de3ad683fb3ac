"""Define the objective ``masked-patches``, which pretrains Brant, MOMENT and PatchTST.

A window is cut into patches, and some are masked at random. Each encoder decides how it hides a
masked patch. A linear head maps the final state of each patch back to its samples, and the loss is
the mean squared error of this reconstruction.
"""

from abc import abstractmethod

import torch
from einops import reduce
from torch import Tensor, nn

from omni_fm.extension import Batch, Encoder, InputError, Loss, Objective
from omni_fm_models.transformer_options import MaskedPatchesOptions

_MASK_TOKEN_SD = 0.1  # the SD of the token's random initial values


class MaskableEncoder(Encoder):
    """An encoder that ``MaskedPatches`` can pretrain.

    Attributes
    ----------
    patch_samples : int
        The number of samples in a patch.
    uses_mask_token : bool
        Whether the encoder replaces a masked patch with a learned vector. The objective holds that
        vector, since only pretraining needs it.
    """

    patch_samples: int
    uses_mask_token = False

    @abstractmethod
    def encode_masked(
        self, signals: Tensor, sfreq: Tensor, is_masked: Tensor, mask_token: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Encode windows while some of their patches are hidden.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            Signal in µV.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.
        is_masked : Tensor of bool, shape (batch, n_channels, n_patches)
            True for the patches to hide.
        mask_token : Tensor of shape (dim,), or None
            The learned vector, if the encoder sets ``uses_mask_token``.

        Returns
        -------
        patches : Tensor, shape (batch, n_channels, n_patches, patch_samples)
            All the standardised patches, with nothing hidden. These are the targets.
        states : Tensor, shape (batch, n_channels, n_patches, dim)
            The final state of each patch.
        """


class MaskedPatches(Objective):
    """Pretrain an encoder to reconstruct masked patches through a linear head.

    Attributes
    ----------
    mask : nn.Parameter of shape (dim,), or None
        The mask token, if the encoder uses one.
    """

    def __init__(self, options: MaskedPatchesOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, MaskableEncoder):
            raise InputError(
                "The objective masked-patches trains brant, moment and patchtst. Set model.name "
                "to one of them."
            )
        self.options = options
        self.encoder = encoder
        self.head = nn.Linear(encoder.dim, encoder.patch_samples)
        self.mask: nn.Parameter | None = None
        if encoder.uses_mask_token:
            self.mask = nn.Parameter(_MASK_TOKEN_SD * torch.randn(encoder.dim))

    def forward(self, batch: Batch) -> Loss:
        """Compute the mean squared error on the masked patches, or on all with ``scored=all``."""
        is_masked = self._draw_mask(batch)
        patches, states = self.encoder.encode_masked(
            batch.signals, batch.sfreq, is_masked, self.mask
        )
        squared_errors = (self.head(states).float() - patches) ** 2
        patch_errors = reduce(
            squared_errors, "batch channel patch sample -> batch channel patch", "mean"
        )
        masked_loss = (patch_errors * is_masked).sum() / is_masked.sum()
        if self.options.scored == "all":
            return Loss(patch_errors.mean(), {"masked_loss": masked_loss})
        return Loss(masked_loss)

    def _draw_mask(self, batch: Batch) -> Tensor:
        """Draw the patches to mask, from all channels together: bool (batch, channels, patches)."""
        batch_size, n_channels, n_samples = batch.signals.shape
        patches_per_window = n_channels * (n_samples // self.encoder.patch_samples)
        masked_positions = batch.masked(patches_per_window, self.options.mask_ratio)
        is_masked = batch.signals.new_zeros(batch_size, patches_per_window, dtype=torch.bool)
        return is_masked.scatter(1, masked_positions, True).view(batch_size, n_channels, -1)
