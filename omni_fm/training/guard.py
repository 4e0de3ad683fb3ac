"""Keep a step whose loss or gradient is NaN or infinite from harming the model.

The optimizer skips such a step. This module does the rest: it restores the buffers, counts the
skipped steps, and adapts the loss scale of fp16. It uses ``torch.where`` in place of ``if``, so
that the CPU never has to wait for a value from the GPU.
"""

import torch
from torch import Tensor, nn

# The defaults of torch's GradScaler.
_INITIAL_SCALE = 2.0**16
_STEPS_TO_DOUBLE = 2000


class NonFiniteGuard:
    """Scale an fp16 loss, count skipped steps, and undo what they did to a module's buffers.

    Attributes
    ----------
    scales_loss : bool
        Whether the loss is scaled, which fp16 needs.
    state : Tensor, shape (4,)
        The loss scale, the finite steps since it last changed, the failures in a row, and the
        total of skipped steps. A checkpoint stores this as ``guard``.
    """

    def __init__(self, module: nn.Module, scales_loss: bool, device: torch.device) -> None:
        self.module = module
        self.scales_loss = scales_loss
        self.state = self.initial_state().to(device)
        self._one = torch.ones((), device=device)
        self._good_buffers = {name: buffer.clone() for name, buffer in module.named_buffers()}

    @staticmethod
    def initial_state() -> Tensor:
        return torch.tensor([_INITIAL_SCALE, 0, 0, 0])

    @property
    def scale(self) -> Tensor:
        """The factor to multiply the loss by before the backward pass."""
        return self.state[0] if self.scales_loss else self._one

    @property
    def failures_in_a_row(self) -> int:
        return int(self.state[2])

    @property
    def skipped_steps(self) -> int:
        return int(self.state[3])

    def propagate_non_finite(self, loss: Tensor) -> Tensor:
        """Return the loss, with a NaN gradient if the loss is not finite.

        Such a loss can have a finite gradient. The other training processes see only the gradient,
        so it must be NaN for all of them to skip the step.
        """
        return loss * torch.where(loss.detach().isfinite(), 1.0, torch.nan)

    def finish_step(self, skipped: Tensor) -> None:
        """Update the state and the buffers after a step. ``skipped`` is a boolean scalar."""
        scale, finite_steps, failures, skipped_steps = self.state.unbind()
        # In fp16, overflows are the normal way to find the loss scale. So a skipped step counts as
        # a failure only if the scale is already 1, as it always is without loss scaling.
        scale_at_minimum = self.scale <= 1
        failures = torch.where(skipped, failures + scale_at_minimum, 0)
        finite_steps = torch.where(skipped, 0, finite_steps + 1)
        if self.scales_loss:
            scale_if_finite = torch.where(finite_steps >= _STEPS_TO_DOUBLE, 2 * scale, scale)
            scale_if_skipped = (scale / 2).clamp(min=1)
            scale = torch.where(skipped, scale_if_skipped, scale_if_finite)
        self.state = torch.stack(
            [scale, finite_steps % _STEPS_TO_DOUBLE, failures, skipped_steps + skipped]
        )
        with torch.no_grad():
            for name, buffer in self.module.named_buffers():
                self._good_buffers[name] = torch.where(skipped, self._good_buffers[name], buffer)
                buffer.copy_(self._good_buffers[name])
