"""Keeps a step that is not finite from doing harm. All of it stays on the device."""

import torch
from torch import Tensor, nn

_FIRST_SCALE = 2.0**16
_STEPS_TO_DOUBLE = 2000


class Guard:
    """Scales an fp16 loss, counts skipped steps, and takes back what they did to buffers."""

    def __init__(self, module: nn.Module, scaled: bool, device: torch.device) -> None:
        self.scaled, self.module = scaled, module
        self.state = self.initial_state().to(device)
        self._one = torch.ones((), device=device)
        self._sound = {name: buffer.clone() for name, buffer in module.named_buffers()}

    @staticmethod
    def initial_state() -> Tensor:
        """The scale, the sound steps at it, the failures in a row, and all skipped steps."""
        return torch.tensor([_FIRST_SCALE, 0, 0, 0])

    @property
    def scale(self) -> Tensor:
        return self.state[0] if self.scaled else self._one

    @property
    def failures_in_a_row(self) -> int:
        return int(self.state[2])

    @property
    def skipped_steps(self) -> int:
        return int(self.state[3])

    def poisoned(self, loss: Tensor) -> Tensor:
        """Give a loss that is not finite a gradient that is not, which every rank then sees."""
        return loss * torch.where(loss.detach().isfinite(), 1.0, torch.nan)

    def note(self, skipped: Tensor) -> None:
        scale, sound, failures, total = self.state.unbind()
        # An overflow is how fp16 finds its scale, and no failure while that can still fall.
        failures = torch.where(skipped, failures + (self.scale <= 1), 0)
        sound = torch.where(skipped, 0, sound + 1)
        if self.scaled:
            grown = torch.where(sound >= _STEPS_TO_DOUBLE, 2 * scale, scale)
            scale = torch.where(skipped, (scale / 2).clamp(min=1), grown)
        self.state = torch.stack([scale, sound % _STEPS_TO_DOUBLE, failures, total + skipped])
        with torch.no_grad():
            for name, buffer in self.module.named_buffers():
                self._sound[name] = torch.where(skipped, self._sound[name], buffer)
                buffer.copy_(self._sound[name])
