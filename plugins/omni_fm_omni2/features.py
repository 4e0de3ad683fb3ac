"""Describe each frame of a window by the outputs of learned filters. This is omni2's first layer.

The input is the signal in the main band and in the HFO band, from ``bands.extract_band``. Time is
counted in steps of half a second, and a frame is two consecutive steps. A filter is applied as a
matrix product with patches, which are short overlapping runs of samples.

No feature depends on the polarity of the signal. The constants scale the features to about ±1.
"""

import math

import torch
from einops import rearrange, reduce
from torch import Tensor, nn
from torch.nn import functional

from omni_fm_omni2.bands import HFO, MAIN, Band

_POWER_FLOOR = 0.1  # µV². Power below this counts as the amplifier's noise.
_TYPICAL_LOG_POWER = 4.0
_KNEE_HZ = 6.0  # Filters start about linearly spaced below this, and logarithmically above it.

_LONG_PAIRS = 32  # filters of 1 s in the main band
_SHORT_PAIRS = 12  # filters of 0.25 s in the main band
_HFO_PAIRS = 6
_SHAPE_FILTERS = 16
_SHAPE_FILTER_SAMPLES = 16  # 0.25 s
_SHAPE_WIDTH = 32

# A pair of filters gives three features. Each output of Shapes gives two: its mean and its
# maximum in the frame.
MAIN_FEATURES = 3 * (_LONG_PAIRS + _SHORT_PAIRS) + 2 * _SHAPE_WIDTH
HFO_FEATURES = 3 * _HFO_PAIRS


def _cut_patches(signals: Tensor, band: Band, length: int, hop: int) -> Tensor:
    """Cut a patch every ``hop`` samples, and return (batch, steps, patches in a step, length)."""
    unused_margin = band.margin - (length - hop) // 2
    patches = signals[:, unused_margin : signals.shape[-1] - unused_margin].unfold(-1, length, hop)
    return rearrange(
        patches,
        "batch (step patch) sample -> batch step patch sample",
        patch=band.step_samples // hop,
    )


def _frame_mean(values: Tensor) -> Tensor:
    """Average (batch, steps, patches, n) over each frame, which gives (batch, frames, n)."""
    by_step = values.mean(dim=2)
    return (by_step[:, 1:] + by_step[:, :-1]) / 2


def _frame_max(values: Tensor) -> Tensor:
    by_step = values.amax(dim=2)
    return torch.maximum(by_step[:, 1:], by_step[:, :-1])


def _space_frequencies(lowest: float, highest: float, count: int) -> Tensor:
    positions = torch.linspace(math.log(lowest + _KNEE_HZ), math.log(highest + _KNEE_HZ), count)
    return positions.exp() - _KNEE_HZ


class Rhythms(nn.Module):
    """Measure the power of rhythms, with pairs of filters that start as a cosine and a sine.

    Each pair gives a frame three features: the mean power, and two measures of how unevenly that
    power is spread over time. Spindles, spikes and HFOs raise those two.

    Parameters
    ----------
    band : Band
        The band that the input was filtered to.
    frequencies : Tensor, shape (pairs,)
        The initial frequency of each pair, in Hz.
    length : int
        The length of a filter, in samples.
    hop : int
        The number of samples between two applications of a filter.
    """

    def __init__(self, band: Band, frequencies: Tensor, length: int, hop: int) -> None:
        super().__init__()
        self.band = band
        self.length = length
        self.hop = hop
        phases = 2 * math.pi * frequencies[:, None] * torch.arange(length) / band.sfreq
        # The filters are normalised before use, so this scale only affects how fast they learn.
        self.filters = nn.Parameter(0.1 * torch.cat([phases.cos(), phases.sin()]))

    def forward(self, signals: Tensor) -> Tensor:
        """Turn a band's signal (batch, time) into features (batch, frames, 3 * pairs)."""
        # A Hann window without its two zeros, so that every weight counts.
        taper = torch.hann_window(self.length + 2, periodic=False, device=signals.device)[1:-1]
        filters = functional.normalize(self.filters.float() * taper, dim=1)
        outputs = _cut_patches(signals, self.band, self.length, self.hop) @ filters.T
        cosine, sine = outputs.chunk(2, dim=-1)
        power = cosine.square() + sine.square() + _POWER_FLOOR

        log_mean = _frame_mean(power).log()
        dips = log_mean - _frame_mean(power.log())  # log(mean / geometric mean)
        peaks = _frame_mean(power.square()).log() / 2 - log_mean  # log(root mean square / mean)
        return torch.cat([(log_mean - _TYPICAL_LOG_POWER) / 2, 2 * dips - 1, 3 * peaks - 1], dim=-1)


class Shapes(nn.Module):
    """Describe the shape of the waveform in the main band, with short filters.

    Each filter's output is summarised over every 0.125 s by its range, by how much further it goes
    to one side than to the other, and by its mean absolute value. A linear layer mixes these.
    """

    def __init__(self) -> None:
        super().__init__()
        initial_filters = torch.empty(_SHAPE_FILTERS, _SHAPE_FILTER_SAMPLES).uniform_(-0.25, 0.25)
        self.filters = nn.Parameter(initial_filters)
        self.mix = nn.Linear(3 * _SHAPE_FILTERS, _SHAPE_WIDTH)

    def forward(self, signals: Tensor, step_power: Tensor) -> Tensor:
        """Turn (batch, time) into (batch, frames, n). ``step_power`` is (batch, steps, 1, 1)."""
        patches = _cut_patches(signals, MAIN, length=_SHAPE_FILTER_SAMPLES, hop=2)
        # Dividing by each step's RMS removes the amplitude, and leaves the shape.
        outputs = patches @ self.filters.float().T / step_power.sqrt()
        outputs = rearrange(
            outputs, "batch step (pool patch) filter -> batch step pool patch filter", patch=4
        )
        peak = outputs.amax(dim=3)
        trough = -outputs.amin(dim=3)
        summaries = [peak + trough, (peak - trough).abs(), outputs.abs().mean(dim=3)]
        mixed = self.mix(torch.cat(summaries, dim=-1).to(self.filters.dtype))
        shapes = functional.gelu(mixed).float()
        return torch.cat([_frame_mean(shapes), _frame_max(shapes)], dim=-1)


class Features(nn.Module):
    """Describe the main band by its rhythms and shapes, and the HFO band by its rhythms."""

    def __init__(self) -> None:
        super().__init__()
        self.long = Rhythms(MAIN, _space_frequencies(1, 30, _LONG_PAIRS), length=64, hop=8)
        self.short = Rhythms(MAIN, _space_frequencies(4, 30, _SHORT_PAIRS), length=16, hop=4)
        self.shapes = Shapes()
        self.hfo = Rhythms(HFO, _space_frequencies(90, 480, _HFO_PAIRS), length=16, hop=4)

    def forward(self, main: Tensor, hfo: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the features of each frame.

        Parameters
        ----------
        main, hfo : Tensor, shape (windows, time)
            The signal in each band, with its margins. The two may hold different windows.

        Returns
        -------
        main_features : Tensor, shape (windows, frames, MAIN_FEATURES)
        log_power : Tensor, shape (windows, frames, 1)
            The natural logarithm of the main band's power, minus its typical value.
        hfo_features : Tensor, shape (windows, frames, HFO_FEATURES)
        """
        with torch.autocast(main.device.type, enabled=False):
            squares = main[:, MAIN.margin : -MAIN.margin].square()
            mean_squares = reduce(
                squares, "batch (step sample) -> batch step () ()", "mean", sample=MAIN.step_samples
            )
            step_power = mean_squares + _POWER_FLOOR
            main_features = [self.long(main), self.short(main), self.shapes(main, step_power)]
            log_power = _frame_mean(step_power).log() - _TYPICAL_LOG_POWER
            return torch.cat(main_features, dim=-1), log_power, self.hfo(hfo)
