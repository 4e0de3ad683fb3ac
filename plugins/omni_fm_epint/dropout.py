"""Dropout that is cheap on a CPU, where torch draws one random number per value."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class Dropout(nn.Module):
    """Cuts each 64-bit random number into four draws, so the rate is rounded to 1/65,536."""

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.rate == 0:
            return x
        if x.device.type != "cpu":
            return functional.dropout(x, self.rate)
        bits = torch.empty((x.numel() + 3) // 4, dtype=torch.int64).random_(-(2**63), None)
        draws = bits.view(torch.int16)[: x.numel()].view(x.shape)
        keep = draws >= int(self.rate * 2**16) - 2**15
        # The scale is not folded into the mask: bf16 would round it, and bias every value alike.
        return (x * keep.to(x.dtype)).mul_(1 / (1 - self.rate))
