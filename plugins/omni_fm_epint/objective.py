"""Compute EpiNT's pretraining loss (Zhang, Yu, Gan et al., 2025, sections 4.3 and 4.9).

Some patches of each window are masked. The encoder must predict their codes, which are the numbers
that a frozen random quantizer gives them. The options select the paper's ablations.

As in the paper, a window is standardised before it is masked. So the visible patches carry the
whole window's mean and variance, but nothing else about the masked patches. The targets are
computed before the encoder's learned scale and shift, so that they do not change during training.

``batch.masked`` draws the indices of the patches to mask, of shape (batch, n_masked).
``batch.normal(name, *shape)`` draws Gaussian noise of that shape for each window.
"""

import torch
from einops import rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Batch, Encoder, InputError, Loss, Objective
from omni_fm_epint import MaskedVQOptions
from omni_fm_epint.encoder import TOKEN_INIT_SD, EpiNT
from omni_fm_epint.quantizer import Quantizer


class MaskedVQ(Objective):
    """Replace the tokens of some patches with masks, and predict their codes or their samples.

    Parameters
    ----------
    options : MaskedVQOptions
    encoder : Encoder
        The encoder to train, which must be ``epint``.
    """

    def __init__(self, options: MaskedVQOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, EpiNT):
            raise InputError("The objective masked-vq trains EpiNT only. Set model.name=epint.")
        self.options = options
        self.encoder = encoder
        patch_length = encoder.embedding.patch_length
        has_decoder = options.decoder == "patch" or options.loss == "l2"
        # The modules draw their random weights in this order, so keep it.
        if options.loss == "codes":
            self.quantizer = Quantizer(patch_length, options)
        self.decoder = nn.Linear(encoder.dim, patch_length) if has_decoder else nn.Identity()
        if options.loss == "codes":
            decoded_size = patch_length if has_decoder else encoder.dim
            self.predictors = nn.Linear(decoded_size, options.codebooks * options.codebook_size)
        if options.mask == "learned":
            self.mask_token = nn.Parameter(TOKEN_INIT_SD * torch.randn(encoder.dim))

    def forward(self, batch: Batch) -> Loss:
        patches = self.encoder.embedding.cut_patches(batch.signals)
        masked_positions = batch.masked(patches.shape[1], self.options.mask_ratio)
        masked_patches = patches.take_along_dim(masked_positions[..., None], dim=1)

        tokens = self.encoder.embedding(patches)
        index = repeat(
            masked_positions, "batch masked -> batch masked width", width=self.encoder.dim
        )
        mask_tokens = self._make_mask_tokens(batch, index.shape).to(tokens.dtype)
        tokens = tokens.scatter(1, index, mask_tokens)
        # The class token comes first, which moves every patch one position on.
        states = self.encoder.encode(tokens, masked_positions + 1)
        decoded = self.decoder(states)  # equation 2
        if self.options.loss == "l2":
            return Loss(functional.mse_loss(decoded.float(), masked_patches))

        targets = self.quantizer(masked_patches)
        logits = rearrange(
            self.predictors(decoded).float(),
            "batch masked (codebook code) -> batch masked codebook code",
            codebook=self.options.codebooks,
        )
        loss = functional.cross_entropy(logits.flatten(0, 2), targets.flatten())  # equation 3
        accuracy = (logits.argmax(dim=-1) == targets).float().mean()
        histograms = {} if self.training else {"codebook use": self._count_codes(targets)}
        return Loss(loss, {"accuracy": accuracy}, histograms)

    def _make_mask_tokens(self, batch: Batch, shape: torch.Size) -> Tensor:
        if self.options.mask == "learned":
            return self.mask_token.expand(shape)
        if self.options.mask == "zero":
            return batch.signals.new_zeros(shape)
        return self.options.mask_noise * batch.normal("mask noise", *shape[1:])

    def _count_codes(self, targets: Tensor) -> Tensor:
        """Count how often each code is a target: (codebooks, codebook_size)."""
        codes = rearrange(targets, "batch masked codebook -> codebook (batch masked)")
        counts = codes.new_zeros(self.options.codebooks, self.options.codebook_size)
        return counts.scatter_add_(1, codes, torch.ones_like(codes))
