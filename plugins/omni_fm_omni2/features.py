"""The first layer: it describes each frame by the output of learnt filters.

No feature depends on the signal's polarity. The constants scale the features to about ±1.
"""

import math

import torch
from einops import rearrange, reduce
from torch import Tensor, nn
from torch.nn import functional

from omni_fm_omni2.bands import HFO, MAIN, Band

_FLOOR = 0.1  # µV², below which power counts as an amplifier's noise
_USUAL_LOG_POWER = 4.0
_LONG_PAIRS, _SHORT_PAIRS, _HFO_PAIRS = 32, 12, 6
_SHAPE_FILTERS, _SHAPE_WIDTH = 16, 32

MAIN_FEATURES = 3 * (_LONG_PAIRS + _SHORT_PAIRS) + 2 * _SHAPE_WIDTH
HFO_FEATURES = 3 * _HFO_PAIRS


def _patches(signals: Tensor, band: Band, length: int, hop: int) -> Tensor:
    """Cut the output of ``extract`` into (batch, steps, patches in a step, length)."""
    unused = band.margin - (length - hop) // 2
    patches = signals[:, unused : signals.shape[-1] - unused].unfold(-1, length, hop)
    return rearrange(patches, "b (s p) t -> b s p t", p=band.step // hop)


def _frame_mean(values: Tensor) -> Tensor:
    """Turn (batch, steps, patches, n) into (batch, frames, n)."""
    steps = values.mean(dim=2)
    return (steps[:, 1:] + steps[:, :-1]) / 2


def _frame_max(values: Tensor) -> Tensor:
    steps = values.amax(dim=2)
    return torch.maximum(steps[:, 1:], steps[:, :-1])


class Rhythms(nn.Module):
    """Pairs of filters that start as a cosine and a sine, and so measure a rhythm's power.

    A frame gets three features from each pair: the mean power, and two measures of how unevenly
    that power is spread over time, which spindles, spikes and HFOs raise.
    """

    def __init__(self, band: Band, hertz: Tensor, length: int, hop: int) -> None:
        super().__init__()
        self.band, self.length, self.hop = band, length, hop
        phases = 2 * math.pi * hertz[:, None] * torch.arange(length) / band.sfreq
        self.filters = nn.Parameter(0.1 * torch.cat([phases.cos(), phases.sin()]))

    def forward(self, signals: Tensor) -> Tensor:
        taper = torch.hann_window(self.length + 2, periodic=False, device=signals.device)[1:-1]
        filters = functional.normalize(self.filters.float() * taper, dim=1)
        outputs = _patches(signals, self.band, self.length, self.hop) @ filters.T
        cosine, sine = outputs.chunk(2, dim=-1)
        power = cosine.square() + sine.square() + _FLOOR
        log_mean = _frame_mean(power).log()
        dips = log_mean - _frame_mean(power.log())
        peaks = _frame_mean(power.square()).log() / 2 - log_mean
        return torch.cat([(log_mean - _USUAL_LOG_POWER) / 2, 2 * dips - 1, 3 * peaks - 1], dim=-1)


class Shapes(nn.Module):
    """Short filters on the waveform. It keeps how high they peak, and how much more on one side."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.empty(_SHAPE_FILTERS, 16).uniform_(-0.25, 0.25))
        self.mix = nn.Linear(3 * _SHAPE_FILTERS, _SHAPE_WIDTH)

    def forward(self, signals: Tensor, step_power: Tensor) -> Tensor:
        outputs = _patches(signals, MAIN, length=16, hop=2) @ self.filters.float().T
        outputs = rearrange(outputs / step_power.sqrt(), "b s (p four) n -> b s p four n", four=4)
        up, down = outputs.amax(dim=3), -outputs.amin(dim=3)
        peaks = torch.cat([up + down, (up - down).abs(), outputs.abs().mean(dim=3)], dim=-1)
        shapes = functional.gelu(self.mix(peaks.to(self.filters.dtype))).float()
        return torch.cat([_frame_mean(shapes), _frame_max(shapes)], dim=-1)


class Features(nn.Module):
    """Describes the main band by rhythms over 1 s and over ¼ s and by shapes, and the HFO band."""

    def __init__(self) -> None:
        super().__init__()
        self.long = Rhythms(MAIN, _spread(1, 30, _LONG_PAIRS), length=64, hop=8)
        self.short = Rhythms(MAIN, _spread(4, 30, _SHORT_PAIRS), length=16, hop=4)
        self.shapes = Shapes()
        self.hfo = Rhythms(HFO, _spread(90, 480, _HFO_PAIRS), length=16, hop=4)

    def forward(self, main: Tensor, hfo: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the main band's features, its log power above the usual, and the HFO band's."""
        with torch.autocast(main.device.type, enabled=False):
            squares = main[:, MAIN.margin : -MAIN.margin].square()
            step_power = reduce(squares, "b (s t) -> b s () ()", "mean", t=MAIN.step) + _FLOOR
            features = [self.long(main), self.short(main), self.shapes(main, step_power)]
            log_power = _frame_mean(step_power).log() - _USUAL_LOG_POWER
            return torch.cat(features, dim=-1), log_power, self.hfo(hfo)


def _spread(lowest: float, highest: float, count: int) -> Tensor:
    """Space frequencies evenly where they are low, and by ratio where they are high."""
    knee = 6.0
    return torch.linspace(math.log(lowest + knee), math.log(highest + knee), count).exp() - knee
