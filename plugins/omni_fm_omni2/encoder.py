"""Define the omni2 encoder, which runs a network on each frame and averages over the window.

A frame is one second of a single-channel window, and a new one begins every half second. The steps:

1. ``bands.py`` filters the window to the main band (0.9 to 30 Hz) and the HFO band (80 to 500 Hz).
2. ``features.py`` describes each frame in both bands with learned filters.
3. The layers in this file turn each frame's features into a token.

The design is this project's own, and docs/omni2.md gives the evidence for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape
from omni_fm_omni2 import Omni2Options
from omni_fm_omni2.bands import HFO, LOWEST_HFO_SFREQ, MAIN, count_steps, extract_band
from omni_fm_omni2.features import HFO_FEATURES, MAIN_FEATURES, Features

# A much longer window is embedded in pieces of this length, to limit the memory.
_PIECE_SAMPLES = 2**17
_POWER_EXPONENT = 0.25  # A frame's state is scaled by the fourth root of its power.
_DIRECTION_OFFSET = 1.5  # It moves a state's values away from 0, so that each shows the amplitude.


class Frames(NamedTuple):
    """The features of each frame of a batch of windows.

    The windows of a batch have the same number of samples, so a window at a higher sampling rate
    has fewer frames. It is padded to the length of the others.

    Attributes
    ----------
    main : Tensor, shape (batch, frames, MAIN_FEATURES)
        The features of the main band.
    log_power : Tensor, shape (batch, frames, 1)
        The natural logarithm of the main band's power, minus its typical value.
    hfo : Tensor, shape (batch, frames, HFO_FEATURES)
        The features of the HFO band.
    has_hfo : Tensor, shape (batch, frames, 1)
        1 where the HFO band is used, and 0 elsewhere.
    present : Tensor, shape (batch, frames, 1)
        1 for a real frame, and 0 for padding.
    """

    main: Tensor
    log_power: Tensor
    hfo: Tensor
    has_hfo: Tensor
    present: Tensor


class Projection(nn.Module):
    """Project the features of each band to that band's width."""

    def __init__(self, options: Omni2Options) -> None:
        super().__init__()
        self.main = nn.Linear(MAIN_FEATURES, options.width)
        self.hfo = nn.Sequential(nn.Linear(HFO_FEATURES, options.hfo_width), nn.GELU())

    def forward(self, main: Tensor, hfo: Tensor) -> tuple[Tensor, Tensor]:
        return self.main(main).float(), self.hfo(hfo).float()


class Layer(nn.Module):
    """One residual layer for the main band. It processes each frame separately."""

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
    """Embed a single-channel window of any length and sampling rate as the mean of its tokens.

    Each frame has one token. Its first half is the frame's state: ``width`` values for the main
    band and ``hfo_width`` values for the HFO band. Its second half is the absolute deviation of
    each of those values from its mean over the window.

    Parameters
    ----------
    options : Omni2Options
    shape : WindowShape
        Not used, because no weight depends on the windows' length or sampling rate.
    """

    def __init__(self, options: Omni2Options, shape: WindowShape) -> None:
        super().__init__()
        self.dim = 2 * (options.width + options.hfo_width)
        self.needs = InputNeeds(any_sfreq=True, piece=_PIECE_SAMPLES, sfreq_on_host=True)
        self.hfos_enabled = options.hfos
        self.fixed_sfreq: float | None = None  # set only for ONNX export
        self.features = Features()
        self.projection = Projection(options)
        self.trunk = nn.Sequential(*(Layer(options) for _ in range(options.layers)))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.compute_frames(signals[:, 0], sfreq))

    def compute_frames(self, signals: Tensor, sfreq: Tensor) -> Frames:
        """Compute the features of each frame.

        Parameters
        ----------
        signals : Tensor, shape (batch, time)
            Signal in µV.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Frames
        """
        if self.fixed_sfreq:
            return self._frames_of_groups([signals], [self.fixed_sfreq])
        sfreq = sfreq.cpu()
        distinct_sfreqs, group_sizes = sfreq.unique(return_counts=True)
        if len(distinct_sfreqs) == 1:
            return self._frames_of_groups([signals], distinct_sfreqs.tolist())
        order = sfreq.argsort(stable=True).to(signals.device, non_blocking=True)
        groups = signals[order].split(group_sizes.tolist())
        frames = self._frames_of_groups(groups, distinct_sfreqs.tolist())
        original_order = order.argsort()
        return Frames(*(feature[original_order] for feature in frames))

    def _frames_of_groups(self, groups: Sequence[Tensor], sfreqs: Sequence[float]) -> Frames:
        """Compute the frames of one group of windows for each sampling rate, the lowest first."""
        main_band = []
        hfo_band = []
        has_hfo = []
        present = []
        for signals, sfreq in zip(groups, sfreqs, strict=True):
            n_frames = count_steps(signals.shape[1], sfreq) - 1
            ones = signals.new_ones(signals.shape[0], n_frames)
            present.append(ones)
            main_band.append(extract_band(signals.float(), sfreq, MAIN))
            if self._uses_hfo_band(sfreq):
                hfo_band.append(extract_band(signals.float(), sfreq, HFO))
                has_hfo.append(ones)
            else:
                has_hfo.append(torch.zeros_like(ones))

        # In distributed training every process must run the same modules, whatever windows it has.
        # So the groups are joined for one call, and the HFO filters get a silent frame if no window
        # has that band. has_hfo then removes their output.
        if not hfo_band:
            hfo_band.append(main_band[0].new_zeros(1, 2 * (HFO.margin + HFO.step_samples)))
        main, log_power, hfo = self.features(_pad_and_join(main_band), _pad_and_join(hfo_band))

        # The windows with an HFO band have the highest sampling rates, so they are the last in the
        # batch and have the fewest frames. Pad windows before them, and frames after them.
        missing_frames = main.shape[1] - hfo.shape[1]
        missing_windows = main.shape[0] - hfo.shape[0]
        return Frames(
            main=main,
            log_power=log_power,
            hfo=functional.pad(hfo, (0, 0, 0, missing_frames, missing_windows, 0)),
            has_hfo=_pad_and_join(has_hfo)[..., None],
            present=_pad_and_join(present)[..., None],
        )

    def _uses_hfo_band(self, sfreq: float) -> bool:
        return self.hfos_enabled and sfreq >= LOWEST_HFO_SFREQ

    def encode(self, frames: Frames) -> Encoded:
        """Turn the frames' features into tokens (batch, frames, dim) and their mean."""
        main, hfo = self.projection(frames.main, frames.hfo)
        # The direction of a state says what kind of EEG the frame holds, and its length says how
        # strong that is. So quiet EEG of an unfamiliar kind hardly moves a linear classifier.
        direction = functional.layer_norm(self.trunk(main), main.shape[-1:]) + _DIRECTION_OFFSET
        strength = (_POWER_EXPONENT * frames.log_power).exp()
        states = torch.cat([direction * strength, hfo * frames.has_hfo], dim=-1)
        deviations = (states - _mean_over_frames(states, frames.present)[:, None]).abs()
        tokens = torch.cat([states, deviations], dim=-1) * frames.present
        return Encoded(tokens=tokens, embedding=_mean_over_frames(tokens, frames.present))

    def notes_at_rate(self, sfreq: float) -> Sequence[str]:
        """Return the cautions to show the user for windows at this sampling rate."""
        if not self._uses_hfo_band(sfreq):
            return []
        return [
            f"The model uses the HFO band, above {HFO.low:g} Hz, so its predictions may be far off "
            "on recordings with another sampling rate or low-pass filter. Unless the task needs "
            "HFOs, fine-tune with model.hfos=false."
        ]

    def fix_sfreq(self, sfreq: float) -> None:
        """Make ``forward`` use this sampling rate for every window. ONNX export calls this."""
        self.fixed_sfreq = sfreq

    def layers(self) -> list[nn.Module]:
        return [self.features, self.projection, *self.trunk]


def _pad_and_join(groups: Sequence[Tensor]) -> Tensor:
    """Join groups of (windows, length), padded with zeros to the first group's length."""
    if len(groups) == 1:
        return groups[0]
    length = groups[0].shape[1]
    return torch.cat([functional.pad(group, (0, length - group.shape[1])) for group in groups])


def _mean_over_frames(values: Tensor, present: Tensor) -> Tensor:
    """Average (batch, frames, n) over each window's frames, without the padding."""
    return (values * present).sum(dim=1) / present.sum(dim=1)
