"""EpiNT's pretraining loss (section 4.3).

As in the paper, a window is standardised before it is masked. The visible patches therefore
carry the whole window's mean and variance, and nothing else of the masked ones. Targets come
from the standardised patches before the learned scale and shift, so that they never move.
"""

import torch
from einops import rearrange, repeat
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Batch, Encoder, InputError, Loss, Objective
from omni_fm_epint import MaskedVQOptions
from omni_fm_epint.encoder import EpiNT
from omni_fm_epint.quantizer import Quantizer


class MaskedVQ(Objective):
    """Replaces some embedded patches with noise, and predicts their codes."""

    def __init__(self, options: MaskedVQOptions, encoder: Encoder) -> None:
        super().__init__()
        if not isinstance(encoder, EpiNT):
            raise InputError("The objective masked-vq trains EpiNT only. Set model.name=epint.")
        patch = encoder.embedding.patch
        self.options = options
        self.encoder = encoder
        self.quantizer = Quantizer(patch, options.codebooks, options.codebook_size)
        self.decoder = nn.Linear(encoder.dim, patch)
        self.predictors = nn.Linear(patch, options.codebooks * options.codebook_size)

    def choose(self, batch: Batch, patches: int) -> Tensor:
        """Return each window's masked positions, (batch, masked). One patch at least is visible."""
        if patches < 2:
            raise InputError(
                f"The objective masked-vq needs windows of two patches or more, which is "
                f"{2 * self.encoder.embedding.patch} samples. Shard with a longer window, "
                "or set a smaller model.patch."
            )
        count = min(max(round(self.options.mask_ratio * patches), 1), patches - 1)
        return batch.uniform("mask", patches).argsort(dim=1, stable=True)[:, :count]

    def forward(self, batch: Batch) -> Loss:
        patches = self.encoder.embedding.patches(batch.signals)
        masked = self.choose(batch, patches.shape[1])
        targets = self.quantizer(patches.take_along_dim(masked[..., None], dim=1))

        tokens = self.encoder.embedding(patches)
        where = repeat(masked, "b m -> b m d", d=self.encoder.dim)
        noise = self.options.mask_noise * batch.normal("mask noise", *where.shape[1:])
        states = self.encoder.encode(tokens.scatter(1, where, noise.to(tokens.dtype)), masked + 1)

        logits = self.predictors(self.decoder(states))  # equation 2
        logits = rearrange(logits.float(), "b m (q k) -> b m q k", q=self.options.codebooks)
        loss = functional.cross_entropy(logits.flatten(0, 2), targets.flatten())  # equation 3
        accuracy = (logits.argmax(dim=-1) == targets).float().mean()
        histograms = {} if self.training else {"codebook use": self._use(targets)}
        return Loss(loss, {"accuracy": accuracy}, histograms)

    def _use(self, targets: Tensor) -> Tensor:
        codes = rearrange(targets, "b m q -> q (b m)")
        counts = codes.new_zeros(self.options.codebooks, self.options.codebook_size)
        return counts.scatter_add_(1, codes, torch.ones_like(codes))
