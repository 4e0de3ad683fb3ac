"""The omni2 encoder: a network on each frame of one second, averaged over the window."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape
from omni_fm_omni2 import Omni2Options
from omni_fm_omni2.bands import HFO, LOWEST_HFO_SFREQ, MAIN, count_steps, extract
from omni_fm_omni2.features import HFO_FEATURES, MAIN_FEATURES, Features

_PIECE = 2**17  # samples. A longer window is embedded in pieces, to bound the memory.
_POWER_EXPONENT = 0.25
_OFFSET = 1.5


class Frames(NamedTuple):
    """Each is (batch, frames, n). In a batch of several rates, some windows have fewer frames."""

    main: Tensor  # the features of the main band
    log_power: Tensor  # of the main band
    hfo: Tensor  # the features of the HFO band
    has_hfo: Tensor  # 1 where that band was read, else 0
    present: Tensor  # 1 for a window's frames, and 0 for padding


class Projection(nn.Module):
    """From the features of both bands to their first states."""

    def __init__(self, options: Omni2Options) -> None:
        super().__init__()
        self.main = nn.Linear(MAIN_FEATURES, options.width)
        self.hfo = nn.Sequential(nn.Linear(HFO_FEATURES, options.hfo_width), nn.GELU())

    def forward(self, main: Tensor, hfo: Tensor) -> tuple[Tensor, Tensor]:
        return self.main(main).float(), self.hfo(hfo).float()


class Layer(nn.Module):
    """A residual layer of the main band, which sees one frame at a time."""

    def __init__(self, options: Omni2Options) -> None:
        super().__init__()
        width = options.width
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, 2 * width),
            nn.GELU(),
            nn.Dropout(options.dropout),
            nn.Linear(2 * width, width),
        )

    def forward(self, states: Tensor) -> Tensor:
        return states + self.feedforward(states)


class Omni2(Encoder):
    """The embedding is the mean of the tokens, of which each frame has one.

    A token holds the frame's state in the main band (``width`` values) and in the HFO band
    (``hfo_width``), and then each of those values' distance from its mean over the window.
    """

    def __init__(self, options: Omni2Options, shape: WindowShape) -> None:
        super().__init__()
        self.dim = 2 * (options.width + options.hfo_width)
        self.needs = InputNeeds(any_sfreq=True, piece=_PIECE, sfreq_on_host=True)
        self.reads_hfos = options.hfos
        self.fixed_sfreq: float | None = None
        self.features = Features()
        self.projection = Projection(options)
        self.trunk = nn.Sequential(*(Layer(options) for _ in range(options.layers)))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.frames(signals[:, 0], sfreq))

    def frames(self, signals: Tensor, sfreq: Tensor) -> Frames:
        """Describe the frames of (batch, time)."""
        if self.fixed_sfreq:
            return self._frames_by_rate([signals], [self.fixed_sfreq])
        sfreq = sfreq.cpu()
        rates, counts = (values.tolist() for values in sfreq.unique(return_counts=True))
        if len(rates) == 1:
            return self._frames_by_rate([signals], rates)
        order = sfreq.argsort(stable=True).to(signals.device, non_blocking=True)
        frames = self._frames_by_rate(signals[order].split(counts), rates)
        return Frames(*(values[order.argsort()] for values in frames))

    def _frames_by_rate(self, groups: Sequence[Tensor], rates: Sequence[float]) -> Frames:
        """Take groups of windows by rising rate.

        Each module runs once whatever the rates are, because ranks must run the same modules.
        """
        main_band, hfo_band, has_hfo, present = [], [], [], []
        for signals, sfreq in zip(groups, rates, strict=True):
            ones = signals.new_ones(signals.shape[0], count_steps(signals.shape[1], sfreq) - 1)
            reads_hfos = self.reads_hfos and sfreq >= LOWEST_HFO_SFREQ
            main_band.append(extract(signals.float(), sfreq, MAIN))
            if reads_hfos:
                hfo_band.append(extract(signals.float(), sfreq, HFO))
            has_hfo.append(ones * reads_hfos)
            present.append(ones)
        if not hfo_band:  # a silent frame, which has_hfo leaves out
            hfo_band.append(main_band[0].new_zeros(1, 2 * (HFO.margin + HFO.step)))

        main, log_power, hfo = self.features(_joined(main_band), _joined(hfo_band))
        # The windows with an HFO band have the highest rates, and so are the last and the shortest.
        hfo = functional.pad(
            hfo, (0, 0, 0, main.shape[1] - hfo.shape[1], main.shape[0] - hfo.shape[0], 0)
        )
        return Frames(
            main, log_power, hfo, _joined(has_hfo)[..., None], _joined(present)[..., None]
        )

    def encode(self, frames: Frames) -> Encoded:
        main, hfo = self.projection(frames.main, frames.hfo)
        # The direction says what kind of EEG a frame holds, and the length how strong it is. So a
        # quiet recording of an unfamiliar kind moves a linear classifier only a little. The offset
        # puts the amplitude into every value.
        direction = functional.layer_norm(self.trunk(main), main.shape[-1:]) + _OFFSET
        strength = (_POWER_EXPONENT * frames.log_power).exp()
        states = torch.cat([direction * strength, hfo * frames.has_hfo], dim=-1)
        deviations = (states - _mean(states, frames.present)[:, None]).abs()
        tokens = torch.cat([states, deviations], dim=-1) * frames.present
        return Encoded(tokens, _mean(tokens, frames.present))

    def notes_at_rate(self, sfreq: float) -> Sequence[str]:
        if not self.reads_hfos or sfreq < LOWEST_HFO_SFREQ:
            return []
        return [
            f"The model reads the HFO band, above {HFO.low:g} Hz, so its answers may be far off on "
            "recordings with another rate or low-pass. Unless the task needs HFOs, fine-tune with "
            "model.hfos=false."
        ]

    def fix_sfreq(self, sfreq: float) -> None:
        self.fixed_sfreq = sfreq

    def layers(self) -> list[nn.Module]:
        return [self.features, self.projection, *self.trunk]


def _joined(groups: Sequence[Tensor]) -> Tensor:
    """Join groups of (windows, length), padded with zeros to the first group's length."""
    if len(groups) == 1:
        return groups[0]
    return torch.cat([functional.pad(x, (0, groups[0].shape[1] - x.shape[1])) for x in groups])


def _mean(values: Tensor, present: Tensor) -> Tensor:
    """Average (batch, frames, n) over each window's frames."""
    return (values * present).sum(dim=1) / present.sum(dim=1)
