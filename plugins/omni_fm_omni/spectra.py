"""Compute the spectral features that the omni encoder reads.

A window is cut into frames of 1 s, and each frame into sub-frames of 0.125 s. Both overlap by half.
Their power is measured in frequency bands that are the same at any sampling rate.

A frame's level is its mean power over the bands. Band powers are divided by the level, and a small
floor is added. A band above the Nyquist frequency is at that floor, so it looks the same as a band
in which the signal has no power.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

FRAME_SECONDS = 1.0
FRAME_BANDS = 64
SUBFRAME_SECONDS = 0.125
SUBFRAME_BANDS = 16

_HIGHEST_HZ = 512.0  # the centre of the last band
_KNEE_HZ = 10.0  # Bands are spaced about linearly below this, and logarithmically above it.
_RELATIVE_POWER_FLOOR = 5e-6
_LEVEL_FLOOR = 1e-8  # µV²/Hz. It keeps the features of a flat frame finite.


class Frames(NamedTuple):
    """The features of each frame of a batch of windows. All powers are natural logarithms.

    The windows of a batch have the same number of samples, so a window at a higher sampling rate
    has fewer frames. It is padded with zeros.

    Attributes
    ----------
    spectrum : Tensor, shape (batch, frames, FRAME_BANDS)
        The power in each band, relative to the level.
    subframe_spectrum : Tensor, shape (batch, frames, SUBFRAME_BANDS)
        The same, as a mean over the sub-frames. Unlike ``spectrum``, whose taper hides the ends of
        the frame, this also sees those ends.
    bursts : Tensor, shape (batch, frames, SUBFRAME_BANDS)
        How far that mean is above the sub-frames' geometric mean. A spike or an HFO raises it.
    level : Tensor, shape (batch, frames, 1)
        The mean over the bands of the power density in µV²/Hz.
    present : Tensor, shape (batch, frames, 1)
        1 for a real frame, and 0 for padding.
    """

    spectrum: Tensor
    subframe_spectrum: Tensor
    bursts: Tensor
    level: Tensor
    present: Tensor


def compute_frames(signals: Tensor, sfreq: Tensor | float) -> Frames:
    """Cut windows into frames, and compute the features of each frame.

    Parameters
    ----------
    signals : Tensor, shape (batch, time)
        Signal in µV.
    sfreq : Tensor of shape (batch,), or float
        The sampling rate in Hz, of each window or of all.

    Returns
    -------
    Frames
    """
    if not isinstance(sfreq, Tensor):
        return _frames_at_one_sfreq(signals.float(), sfreq)
    with torch.autocast(signals.device.type, enabled=False):
        distinct_sfreqs = sfreq.unique().tolist()  # in increasing order
        if len(distinct_sfreqs) == 1:
            return _frames_at_one_sfreq(signals.float(), distinct_sfreqs[0])
        groups = [
            _frames_at_one_sfreq(signals[sfreq == group_sfreq].float(), group_sfreq)
            for group_sfreq in distinct_sfreqs
        ]
        # The joined groups are sorted by sampling rate. The second argsort undoes that sorting.
        original_order = sfreq.argsort(stable=True).argsort()
        features = zip(*groups, strict=True)
        return Frames(*(_pad_and_join(by_group)[original_order] for by_group in features))


def mean_over_frames(values: Tensor, present: Tensor) -> Tensor:
    """Average (batch, frames, n) over each window's frames, without the padding."""
    return (values * present).sum(dim=1) / present.sum(dim=1)


def band_positions(n_bands: int, seconds: float) -> np.ndarray:
    """Return the bands' centres as log(frequency + knee), on which axis they are evenly spaced.

    The first centre is at ``1 / seconds`` Hz, the lowest frequency that this duration resolves.
    """
    return np.linspace(np.log(1 / seconds + _KNEE_HZ), np.log(_HIGHEST_HZ + _KNEE_HZ), n_bands)


def _pad_and_join(groups: tuple[Tensor, ...]) -> Tensor:
    """Join groups of (windows, frames, n). The first group has the most frames."""
    n_frames = groups[0].shape[1]
    padded = [functional.pad(group, (0, 0, 0, n_frames - group.shape[1])) for group in groups]
    return torch.cat(padded)


def _frames_at_one_sfreq(signals: Tensor, sfreq: float) -> Frames:
    frame_signals, power = _band_power(signals, sfreq, FRAME_BANDS, FRAME_SECONDS)
    level = power.mean(dim=-1, keepdim=True) + _LEVEL_FLOOR

    _, subframe_power = _band_power(frame_signals, sfreq, SUBFRAME_BANDS, SUBFRAME_SECONDS)
    subframe_power = subframe_power / level[..., None] + _RELATIVE_POWER_FLOOR
    log_of_mean = subframe_power.mean(dim=-2).log()
    mean_of_logs = subframe_power.log().mean(dim=-2)
    return Frames(
        bursts=log_of_mean - mean_of_logs,
        spectrum=(power / level + _RELATIVE_POWER_FLOOR).log(),
        subframe_spectrum=log_of_mean,
        level=level.log(),
        present=torch.ones_like(level),
    )


def _band_power(
    signals: Tensor, sfreq: float, n_bands: int, seconds: float
) -> tuple[Tensor, Tensor]:
    """Cut (..., time) into segments. Return them, and their µV²/Hz as (..., segments, bands)."""
    samples = max(2, round(seconds * sfreq))
    segments = _cut_segments(signals, samples)
    # A Hann window without its two zeros, so that every sample counts.
    taper = torch.hann_window(segments.shape[-1] + 2, periodic=False, device=signals.device)[1:-1]
    tapered = (segments - segments.mean(dim=-1, keepdim=True)) * taper
    weights = torch.tensor(_band_weights(samples, sfreq, n_bands, seconds), device=signals.device)

    is_power_of_two = (samples & (samples - 1)) == 0
    if torch.onnx.is_in_onnx_export() and not is_power_of_two:
        # ONNX Runtime's DFT loses the weak bands unless its length is a power of two. So the
        # transform is written as matrix products, for the bins up to twice the last band's centre.
        weights = weights[: round(2 * _HIGHEST_HZ * seconds) + 1]
        times, bins = np.arange(taper.shape[0]), np.arange(len(weights))
        angles = np.outer(times, bins) * (2 * np.pi / samples)
        real = tapered @ tapered.new_tensor(np.cos(angles))
        imaginary = tapered @ tapered.new_tensor(np.sin(angles))
    else:
        spectrum = torch.fft.rfft(tapered, samples)
        real, imaginary = spectrum.real, spectrum.imag
    power = (real.square() + imaginary.square()) @ weights
    to_one_sided_density = 2 / (taper.square().sum() * sfreq)
    return segments, power * to_one_sided_density


def _cut_segments(signals: Tensor, samples: int) -> Tensor:
    """Cover all of (..., time) with (..., segments, samples) that overlap by about half."""
    length = min(samples, signals.shape[-1])
    last_start = signals.shape[-1] - length
    n_segments = round(2 * last_start / samples) + 1
    starts = torch.linspace(0, last_start, n_segments, dtype=torch.float64).round().long()
    return signals.unfold(-1, length, 1)[..., starts.to(signals.device), :]


@lru_cache(64)
def _band_weights(samples: int, sfreq: float, n_bands: int, seconds: float) -> np.ndarray:
    """Return the Gaussian weights that average FFT bins into bands, as (bins, bands)."""
    positions = band_positions(n_bands, seconds)
    centres = np.exp(positions) - _KNEE_HZ
    bin_spacing = sfreq / samples
    widths = np.maximum(np.exp(positions) * (positions[1] - positions[0]), bin_spacing)
    # The weights are normalised over bins that go on above the Nyquist frequency. Those bins are
    # then dropped, so that they count as empty, and a band has one meaning at any sampling rate.
    n_bins = samples // 2 + 1
    frequencies = bin_spacing * np.arange(max(n_bins, 2 * _HIGHEST_HZ // bin_spacing))
    weights = np.exp(-2 * ((frequencies[:, None] - centres) / widths) ** 2)
    return (weights / weights.sum(axis=0))[:n_bins].astype(np.float32)
