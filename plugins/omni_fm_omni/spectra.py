"""Turns windows into frames of one second, whose bands are the same hertz at any rate.

Powers are shares of the frame's level, above a floor. A band that the rate cannot hold is at that
floor, and so looks like one that the signal leaves empty.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

FRAME, PART = 1.0, 0.125  # seconds. Both overlap by half.
BANDS, PART_BANDS = 64, 16
HIGHEST, _KNEE = 512.0, 10.0  # Hz. Bands are evenly spaced below the knee, and by ratio above it.
_FLOOR = 5e-6
_SILENCE = 1e-8  # µV² per Hz


class Frames(NamedTuple):
    """Natural logarithms, each (batch, frames, ...). A window at a higher rate has fewer frames."""

    spectrum: Tensor
    parts: Tensor  # the mean spectrum of the frame's parts, which also sees its ends
    bursts: Tensor  # how far that is above their geometric mean: much, for a spike or an HFO
    level: Tensor  # the mean power over the bands
    present: Tensor


def places(bands: int, seconds: float) -> np.ndarray:
    """Return the bands' centres on the axis along which they are evenly spaced."""
    return np.linspace(np.log(1 / seconds + _KNEE), np.log(HIGHEST + _KNEE), bands)


@lru_cache(64)
def _bank(samples: int, sfreq: float, bands: int, seconds: float) -> np.ndarray:
    """Return (bins, bands) of Gaussian weights. A band counts its bins beyond the rate as empty."""
    axis, step = places(bands, seconds), sfreq / samples
    centres, widths = np.exp(axis) - _KNEE, np.exp(axis) * (axis[1] - axis[0])
    hertz = step * np.arange(max(samples // 2 + 1, 2 * HIGHEST // step))
    weights = np.exp(-2 * ((hertz[:, None] - centres) / np.maximum(widths, step)) ** 2)
    return (weights / weights.sum(axis=0))[: samples // 2 + 1].astype(np.float32)


def _cut(x: Tensor, samples: int) -> Tensor:
    """Cut (..., time) into (..., pieces, samples), from its very start to its very end."""
    length = min(samples, x.shape[-1])
    count = round(2 * (x.shape[-1] - length) / samples) + 1
    starts = torch.linspace(0, x.shape[-1] - length, count, dtype=torch.float64).round().long()
    return x.unfold(-1, length, 1)[..., starts.to(x.device), :]


def _density(x: Tensor, sfreq: float, bands: int, seconds: float) -> tuple[Tensor, Tensor]:
    """Return the pieces of (..., time), and each one's µV² per Hz in (..., pieces, bands)."""
    pieces = _cut(x, samples := max(2, round(seconds * sfreq)))
    taper = torch.hann_window(pieces.shape[-1] + 2, periodic=False, device=x.device)[1:-1]
    tapered = (pieces - pieces.mean(dim=-1, keepdim=True)) * taper
    bank = torch.tensor(_bank(samples, sfreq, bands, seconds), device=x.device)
    if torch.onnx.is_in_onnx_export() and samples & (samples - 1):
        # ONNX Runtime's DFT loses the weak bands unless its length is a power of two.
        bank = bank[: round(2 * HIGHEST * seconds) + 1]
        angles = np.outer(np.arange(taper.shape[0]), np.arange(len(bank))) * (2 * np.pi / samples)
        parts = [tapered @ tapered.new_tensor(wave(angles)) for wave in (np.cos, np.sin)]
    else:
        found = torch.fft.rfft(tapered, samples)
        parts = [found.real, found.imag]
    power = (parts[0].square() + parts[1].square()) @ bank
    return pieces, power * (2 / (taper.square().sum() * sfreq))


def _at_one_rate(signals: Tensor, sfreq: float) -> Frames:
    frames, spectrum = _density(signals, sfreq, BANDS, FRAME)
    level = spectrum.mean(dim=-1, keepdim=True) + _SILENCE
    parts = _density(frames, sfreq, PART_BANDS, PART)[1] / level[..., None] + _FLOOR
    mean = parts.mean(dim=-2).log()
    bursts, present = mean - parts.log().mean(dim=-2), torch.ones_like(level)
    return Frames((spectrum / level + _FLOOR).log(), mean, bursts, level.log(), present)


def frames_of(signals: Tensor, sfreq: Tensor | float) -> Frames:
    """Take (batch, time) in µV, and each window's rate or the one of all."""
    if not isinstance(sfreq, Tensor):
        return _at_one_rate(signals.float(), sfreq)
    with torch.autocast(signals.device.type, enabled=False):
        rates = sfreq.unique().tolist()
        if len(rates) == 1:
            return _at_one_rate(signals.float(), rates[0])
        groups = [_at_one_rate(signals[sfreq == rate].float(), rate) for rate in rates]
        most, order = groups[0].level.shape[1], sfreq.argsort(stable=True).argsort()
        return Frames(
            *(
                torch.cat([functional.pad(x, (0, 0, 0, most - x.shape[1])) for x in own])[order]
                for own in zip(*groups, strict=True)
            )
        )


def mean_over(values: Tensor, present: Tensor) -> Tensor:
    """Average (batch, frames, values) over the frames that are there."""
    return (values * present).sum(dim=1) / present.sum(dim=1)
