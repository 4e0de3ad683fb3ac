"""Dropout that is cheap on a CPU, where torch's own takes a fifth of a bf16 step."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_SAME_SIZED_INTEGER = {2: torch.int16, 4: torch.int32, 8: torch.int64}


class _ReluDropout(torch.autograd.Function):
    """Works in place, and keeps no mask: a value has a gradient exactly where it is above 0."""

    @staticmethod
    def forward(context: Any, x: Tensor, kept: Tensor, scale: float) -> Tensor:
        integer = _SAME_SIZED_INTEGER[x.element_size()]
        x.relu_().mul_(scale).view(integer).mul_(kept.to(integer))
        context.scale = scale
        context.mark_dirty(x)
        context.save_for_backward(x)
        return x

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        # The gradient comes fresh from the one layer that follows, and can be overwritten too.
        (y,) = context.saved_tensors
        torch.ops.aten.threshold_backward.grad_input(gradient, y, 0, grad_input=gradient)
        return gradient.mul_(context.scale), None, None


class Dropout(nn.Module):
    """Spends one random byte on each value, where torch spends eight.

    A byte can only give rates in steps of 1/256. Each row therefore rounds the rate up or down at
    random, which makes it exact for every value.
    """

    def __init__(self, rate: float) -> None:
        super().__init__()
        self.rate = rate

    def forward(self, x: Tensor) -> Tensor:
        if not self._is_ours(x):
            return functional.dropout(x, self.rate, self.training)
        # The scale is not folded into the mask: bf16 would round it, and bias every value alike.
        return (x * self._kept(x).to(x.dtype)).mul_(1 / (1 - self.rate))

    def after_relu(self, x: Tensor) -> Tensor:
        """Return ``dropout(relu(x))``. It overwrites ``x``, and later the result's gradient."""
        if not self._is_ours(x):
            return self(functional.relu(x))
        return _ReluDropout.apply(x, self._kept(x), 1 / (1 - self.rate))

    def _is_ours(self, x: Tensor) -> bool:
        active = self.training and self.rate > 0
        return active and x.device.type == "cpu" and not torch.compiler.is_compiling()

    def _kept(self, x: Tensor) -> Tensor:
        """Draw bytes of 0 and 1, by torch's seed but with a faster generator."""
        generator = np.random.SFC64(torch.randint(2**62, (1,)).numpy())
        draws = generator.random_raw((x.numel() + 7) // 8).view(np.uint8)[: x.numel()]
        least = (256 * self.rate + torch.rand(*x.shape[:-1], 1)).clamp(max=255).to(torch.uint8)
        return torch.from_numpy(draws).view(x.shape).ge_(least)
