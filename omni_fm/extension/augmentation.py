"""Makes windows look as if other equipment had recorded them, on the training device."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from omni_fm.extension.augmentation_options import Augmentation
from omni_fm.extension.batch import Batch

_NOTCH_QUALITY = 30
_NOISE_STARTS = 2**15


def augment(
    batch: Batch, options: Augmentation, purpose: str = "augment", *, context: bool = False
) -> Batch:
    """Give each window random filters, line noise, gain, polarity and amplifier noise.

    All channels of a window get the same equipment, and rows of NaN stay NaN. The draws belong to
    the window and the step, so they do not depend on the number of ranks. The host never waits for
    the device.

    Parameters
    ----------
    batch : Batch
        Its ``others`` are left as they are.
    options : Augmentation
        The changes, and how often each is made.
    purpose : str
        Calls with different purposes draw different equipment, as two views of a window need.
    context : bool
        The encoder's ``InputNeeds.context``. The row of statistics then follows only the gain and
        the polarity, and the window keeps its mean, since the encoder compares the two.

    Returns
    -------
    Batch
        The same batch with new signals, in float32 µV. Their means are removed.
    """
    original = (batch.signals[:, :-1] if context else batch.signals).float()
    means = original.mean(dim=-1, keepdim=True)
    signals = original - means
    if options.lowpass or options.highpass or options.notch:
        signals = _filtered(signals, batch, options, purpose)
    sign = torch.where(batch.uniform(f"{purpose} flip", 1, 1) < options.flip, -1.0, 1.0)
    factor = sign * (options.gain * batch.normal(f"{purpose} gain", 1, 1)).exp()
    signals = signals * factor
    if options.hum:
        signals = signals + _hum(batch, options, purpose)
    if options.noise_uv:
        noise_sd = options.noise_uv * batch.uniform(f"{purpose} noise level", 1, 1)
        signals = torch.addcmul(signals, noise_sd, _noise(batch, signals.shape[1], purpose))
    if context:
        statistics = _scaled_statistics(batch.signals[:, -1:].float(), factor)
        signals = torch.cat([signals + means * factor, statistics], dim=1)
    return replace(batch, signals=signals)


def _scaled_statistics(row: Tensor, factor: Tensor) -> Tensor:
    """The row begins with the mean, the SD and the peak-to-peak. Kurtosis has no unit."""
    mean, spreads, rest = row[..., :1], row[..., 1:3], row[..., 3:]
    return torch.cat([mean * factor, spreads * factor.abs(), rest], dim=-1)


def _filtered(signals: Tensor, batch: Batch, options: Augmentation, purpose: str) -> Tensor:
    """Filter with zero phase. The window's mirror image follows it, so its ends make no step."""
    samples = signals.shape[-1]
    bins = torch.arange(samples + 1, device=signals.device).clamp(min=1e-3)
    bin_width = batch.sfreq[:, None, None] / (2 * samples)  # in Hz
    spectrum = torch.fft.rfft(torch.cat([signals, signals.flip(-1)], dim=-1))

    chance, grid = batch.uniform(f"{purpose} notch", 2, 1, 1).unbind(dim=1)
    distance = (bins * (bin_width / _line_frequency(grid)) - 1) * (2 * _NOTCH_QUALITY)
    response = 1 - (chance < options.notch).float() / (1 + distance.square())  # (batch, 1, bins)

    # Butterworth filters of order 1 to 4, run forward and backward: 1 / (1 + ratio ** (2 * order)).
    for name, direction in (("lowpass", 1), ("highpass", -1)):
        chance, place, order = batch.uniform(f"{purpose} {name}", 3, 1, 1).unbind(dim=1)
        log_lowest, log_highest = map(math.log, getattr(options, f"{name}_hz"))
        log_edge = log_lowest + place * (log_highest - log_lowest) - bin_width.log()
        slope = 2 * direction * (1 + 3 * order)
        intercept = torch.where(chance < getattr(options, name), slope * log_edge, math.inf)
        response *= torch.addcmul(intercept, -slope, bins.log()).clamp_(-30, 30).sigmoid_()

    return torch.fft.irfft(spectrum * response)[..., :samples]


def _noise(batch: Batch, channels: int, purpose: str) -> Tensor:
    """Give each channel a random stretch of one long white noise. New samples would be slow."""
    samples = batch.signals.shape[-1]
    fixed = Batch(batch.signals[:1], batch.sfreq[:1], torch.zeros_like(batch.seeds[:1]))
    stretches = fixed.normal("noise", _NOISE_STARTS + samples)[0].unfold(0, samples, 1)
    return stretches[(batch.uniform(f"{purpose} noise", channels) * _NOISE_STARTS).long()]


def _hum(batch: Batch, options: Augmentation, purpose: str) -> Tensor:
    chance, grid, size, phase = batch.uniform(f"{purpose} hum", 4, 1, 1).unbind(dim=1)
    line, sfreq = _line_frequency(grid), batch.sfreq[:, None, None]
    # An amplifier filters out what its rate cannot hold.
    amplitude = options.hum_uv * size * ((chance < options.hum) & (line < sfreq / 2))
    samples = torch.arange(batch.signals.shape[-1], device=sfreq.device)
    return amplitude * torch.sin(2 * math.pi * (samples * (line / sfreq) + phase))


def _line_frequency(uniform: Tensor) -> Tensor:
    return torch.where(uniform < 0.5, 50.0, 60.0)
