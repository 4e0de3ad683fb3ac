"""Give each patch of a window a discrete code, as the target of EpiNT's pretraining.

This is the frequency-domain mapping quantizer of Zhang, Yu, Gan et al. (2025), section 4.7. A patch
is passed through a random filter, and its code is the most similar vector of a random codebook.
"""

import torch
from einops import einsum, rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm_epint import MaskedVQOptions


class Quantizer(nn.Module):
    """Look up the codes of patches, with random filters and codebooks that are never trained.

    Parameters
    ----------
    patch_length : int
        The number of samples in a patch.
    options : MaskedVQOptions

    Attributes
    ----------
    filters : Tensor, shape (codebooks, patch_length)
        One filter for each codebook. With ``projection=time`` they are matrices, and the shape is
        (codebooks, patch_length, code_length).
    codes : Tensor, shape (codebooks, codebook_size, code_length)
        The code vectors, each with a norm of 1.
    """

    filters: Tensor
    codes: Tensor

    def __init__(self, patch_length: int, options: MaskedVQOptions) -> None:
        super().__init__()
        self.code_length = options.code_length or patch_length
        self.projection = options.projection
        codes = torch.randn(options.codebooks, options.codebook_size, self.code_length)
        self.register_buffer("codes", functional.normalize(codes, dim=-1))
        if self.projection == "time":
            filters = torch.randn(options.codebooks, patch_length, self.code_length)
        else:
            filters = torch.randn(options.codebooks, patch_length)
        self.register_buffer("filters", filters)

    def project(self, patches: Tensor) -> Tensor:
        """Convolve each patch circularly with each filter (equation 14).

        If codes are shorter than a patch, only the patch's lowest frequencies are kept. With
        ``projection=time``, the patch is multiplied by a matrix instead.

        Parameters
        ----------
        patches : Tensor, shape (..., patch_length)

        Returns
        -------
        Tensor, shape (..., codebooks, code_length)
        """
        if self.projection == "time":
            pattern = "... sample, codebook sample value -> ... codebook value"
            return einsum(patches.float(), self.filters, pattern)
        spectra = rearrange(torch.fft.rfft(patches.float()), "... frequency -> ... 1 frequency")
        return torch.fft.irfft(spectra * torch.fft.rfft(self.filters), n=self.code_length)

    @torch.no_grad()
    def forward(self, patches: Tensor) -> Tensor:
        """Find each patch's nearest code by cosine similarity (equations 15 to 17).

        Parameters
        ----------
        patches : Tensor, shape (..., patch_length)

        Returns
        -------
        Tensor, shape (..., codebooks)
            The number of the nearest code in each codebook.
        """
        # The targets must not depend on the precision of training.
        with torch.autocast(patches.device.type, enabled=False):
            # Dividing by a patch's norm would not change which code is nearest, so it is skipped.
            pattern = "... codebook value, codebook code value -> ... codebook code"
            similarity = einsum(self.project(patches), self.codes, pattern)
        return similarity.argmax(dim=-1)
