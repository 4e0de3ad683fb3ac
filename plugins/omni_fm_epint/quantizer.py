"""EpiNT's frequency-domain mapping quantizer (section 4.7)."""

import torch
from einops import einsum, rearrange
from torch import Tensor, nn
from torch.nn import functional


class Quantizer(nn.Module):
    """Random filters and codebooks that are never trained, one pair per codebook."""

    filters: Tensor  # (codebooks, patch)
    codes: Tensor  # (codebooks, size, patch), of unit length

    def __init__(self, patch: int, codebooks: int, size: int) -> None:
        super().__init__()
        codes = functional.normalize(torch.randn(codebooks, size, patch), dim=-1)
        self.register_buffer("codes", codes)
        self.register_buffer("filters", torch.randn(codebooks, patch))

    def project(self, patches: Tensor) -> Tensor:
        """Convolve (..., patch) circularly with each filter: (..., codebooks, patch) (eq. 14)."""
        spectra = rearrange(torch.fft.rfft(patches.float()), "... f -> ... 1 f")
        return torch.fft.irfft(spectra * torch.fft.rfft(self.filters), n=patches.shape[-1])

    @torch.no_grad()
    def forward(self, patches: Tensor) -> Tensor:
        """Return the nearest code by cosine similarity, (..., codebooks) (equations 15 to 17)."""
        # Targets must not depend on the precision of training.
        with torch.autocast(patches.device.type, enabled=False):
            # A patch's own length scales all its similarities alike, so it is not divided out.
            similarity = einsum(self.project(patches), self.codes, "... q l, q k l -> ... q k")
        return similarity.argmax(dim=-1)
