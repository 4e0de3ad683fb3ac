"""Apply dropout quickly on a CPU.

On a CPU, torch's dropout takes a fifth of a bf16 training step. This module draws fewer random bits
than torch does, so its masks are different ones, with nearly the same distribution (see
``Dropout``). On a GPU, and under ``torch.compile``, it calls torch's dropout.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_INTEGER_DTYPE_BY_BYTES = {2: torch.int16, 4: torch.int32, 8: torch.int64}


class _ReluDropout(torch.autograd.Function):
    """Apply ReLU and then dropout, in place.

    The backward pass needs no mask, because a value has a gradient exactly where the output is
    above 0.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, keep_mask: Tensor, scale: float) -> Tensor:
        x.relu_().mul_(scale)
        # Multiplying a float's bits by 1 or 0, as an integer, keeps that float or makes it 0.0.
        integer_dtype = _INTEGER_DTYPE_BY_BYTES[x.element_size()]
        x.view(integer_dtype).mul_(keep_mask.to(integer_dtype))
        context.scale = scale
        context.mark_dirty(x)
        context.save_for_backward(x)
        return x

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        # Only one layer uses the output, so nothing else holds this gradient, and it is safe to
        # overwrite. threshold_backward is ReLU's backward pass: it gives 0 where the output is 0.
        (output,) = context.saved_tensors
        torch.ops.aten.threshold_backward.grad_input(gradient, output, 0, grad_input=gradient)
        return gradient.mul_(context.scale), None, None


class Dropout(nn.Module):
    """Dropout that draws one random byte for each value, where torch draws eight.

    One byte can only give probabilities in steps of 1/256. Each row therefore rounds the
    probability up or down at random, so that it is right on average over the rows. The values of
    one row share that rounding, so they are not quite independent. A probability above 255/256 is
    treated as 255/256 when the mask is drawn.

    Parameters
    ----------
    probability : float
        The probability that a value is set to zero in training.
    """

    def __init__(self, probability: float) -> None:
        super().__init__()
        self.probability = probability

    def forward(self, x: Tensor) -> Tensor:
        if not self._uses_fast_path(x):
            return functional.dropout(x, self.probability, self.training)
        masked = x * self._draw_keep_mask(x).to(x.dtype)
        # The scale is not part of the mask: bf16 would round it, which would bias every value in
        # the same direction.
        return masked.mul_(1 / (1 - self.probability))

    def after_relu(self, x: Tensor) -> Tensor:
        """Return ``dropout(relu(x))``.

        This may overwrite ``x``, and in the backward pass also the gradient of the result. So
        call it only if nothing else needs ``x``, and if the result goes into exactly one layer that
        computes a new gradient for it, such as a linear layer.
        """
        if not self._uses_fast_path(x):
            return self(functional.relu(x))
        return _ReluDropout.apply(x, self._draw_keep_mask(x), 1 / (1 - self.probability))

    def _uses_fast_path(self, x: Tensor) -> bool:
        active = self.training and self.probability > 0
        return active and x.device.type == "cpu" and not torch.compiler.is_compiling()

    def _draw_keep_mask(self, x: Tensor) -> Tensor:
        """Draw a byte for each value of ``x``: 1 to keep the value, and 0 to drop it."""
        # NumPy's SFC64 is the faster generator. Its seed comes from torch, so that
        # torch.manual_seed still decides the mask.
        generator = np.random.SFC64(torch.randint(2**62, (1,)).numpy())
        words = generator.random_raw((x.numel() + 7) // 8)  # eight bytes each
        random_bytes = torch.from_numpy(words.view(np.uint8)[: x.numel()]).view(x.shape)
        # Adding a uniform number and then rounding down is the random rounding of each row.
        thresholds = 256 * self.probability + torch.rand(*x.shape[:-1], 1)
        return random_bytes.ge_(thresholds.clamp(max=255).to(torch.uint8))
