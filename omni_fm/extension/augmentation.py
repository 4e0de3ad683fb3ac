"""Augment windows so that they look as if other equipment had recorded them.

Everything runs on the training device. Random numbers come from ``Batch.uniform`` and
``Batch.normal``, whose ``purpose`` strings name the draws: changing a string changes the results.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from omni_fm.extension.augmentation_options import Augmentation
from omni_fm.extension.batch import Batch

_NOTCH_QUALITY = 30  # the notch's centre frequency divided by its width
_INTERFERENCE_HZ = (1.5, 25.0)
_HARMONICS = 5
_INTERFERENCE_UV = (6.0, 60.0)
_NOISE_STARTS = 2**15  # the number of positions at which a channel's noise may start


def augment(
    batch: Batch, options: Augmentation, purpose: str = "augment", *, context: bool = False
) -> Batch:
    """Give each window random filters, line noise, gain, polarity and amplifier noise.

    All channels of a window get the same equipment, and rows of NaN stay NaN. The random draws
    depend only on the window and the step, so they do not depend on the number of training
    processes. The CPU never waits for the GPU.

    Parameters
    ----------
    batch : Batch
        The windows to augment. The batches in ``batch.others`` are left as they are.
    options : Augmentation
        The changes, and how often each is made.
    purpose : str
        Calls with different purposes draw different equipment, as two views of a window need.
    context : bool
        The encoder's ``InputNeeds.context``. If True, the last row of each window is not signal,
        but statistics of the window's whole channel. Only the gain and the polarity are applied to
        that row. The window keeps its mean, because the encoder compares it with the statistics.

    Returns
    -------
    Batch
        The same batch with new signals, in float32 µV. Without ``context``, each channel's mean
        is removed first.

    Examples
    --------
    >>> import torch
    >>> from omni_fm.extension import Augmentation, Batch, augment
    >>> batch = Batch(torch.randn(4, 1, 512), torch.full([4], 256.0), seeds=torch.arange(4))
    >>> augment(batch, Augmentation(), "first view").signals.shape
    torch.Size([4, 1, 512])
    """
    original = (batch.signals[:, :-1] if context else batch.signals).float()
    means = original.mean(dim=-1, keepdim=True)
    signals = original - means
    if options.lowpass or options.highpass or options.notch:
        signals = _apply_filters(signals, batch, options, purpose)
    sign = torch.where(batch.uniform(f"{purpose} flip", 1, 1) < options.flip, -1.0, 1.0)
    signed_gain = sign * (options.gain * batch.normal(f"{purpose} gain", 1, 1)).exp()
    signals = signals * signed_gain
    if options.hum:
        signals = signals + _line_noise(batch, options, purpose)
    if options.interference:
        signals = signals + _interference(batch, options.interference, purpose)
    if options.noise_uv:
        noise_sd = options.noise_uv * batch.uniform(f"{purpose} noise level", 1, 1)
        signals = torch.addcmul(signals, noise_sd, _white_noise(batch, signals.shape[1], purpose))
    if context:
        statistics = _scale_statistics(batch.signals[:, -1:].float(), signed_gain)
        signals = torch.cat([signals + means * signed_gain, statistics], dim=1)
    return replace(batch, signals=signals)


def _scale_statistics(row: Tensor, signed_gain: Tensor) -> Tensor:
    """Apply the gain to the mean, SD and peak-to-peak. The kurtosis after them has no unit."""
    mean = row[..., :1]
    spreads = row[..., 1:3]
    rest = row[..., 3:]
    return torch.cat([mean * signed_gain, spreads * signed_gain.abs(), rest], dim=-1)


def _apply_filters(signals: Tensor, batch: Batch, options: Augmentation, purpose: str) -> Tensor:
    """Apply the notch, low-pass and high-pass filters to the spectrum, with zero phase."""
    n_times = signals.shape[-1]
    # The first bin is moved just above 0 Hz, so that its logarithm is finite.
    bins = torch.arange(n_times + 1, device=signals.device).clamp(min=1e-3)
    bin_width = batch.sfreq[:, None, None] / (2 * n_times)  # in Hz
    # The FFT joins the two ends of its input. With the mirror image appended, they make no step.
    spectrum = torch.fft.rfft(torch.cat([signals, signals.flip(-1)], dim=-1))

    apply_draw, line_draw = batch.uniform(f"{purpose} notch", 2, 1, 1).unbind(dim=1)
    # The distance from the line frequency, in half widths of the notch.
    distance = (bins * (bin_width / _line_frequency(line_draw)) - 1) * (2 * _NOTCH_QUALITY)
    has_notch = (apply_draw < options.notch).float()
    response = 1 - has_notch / (1 + distance.square())  # (batch, 1, bins)

    # Butterworth filters of order 1 to 4, run forward and backward. The low-pass response is
    # 1 / (1 + (f / cutoff) ** (2 * order)), which is sigmoid(slope * (log cutoff - log f)).
    for name, direction in (("lowpass", 1), ("highpass", -1)):
        draws = batch.uniform(f"{purpose} {name}", 3, 1, 1)
        apply_draw, cutoff_draw, order_draw = draws.unbind(dim=1)
        log_lowest, log_highest = map(math.log, getattr(options, f"{name}_hz"))
        log_cutoff_bin = log_lowest + cutoff_draw * (log_highest - log_lowest) - bin_width.log()
        slope = 2 * direction * (1 + 3 * order_draw)
        # An infinite intercept makes the response 1 everywhere, which leaves a window unfiltered.
        has_filter = apply_draw < getattr(options, name)
        intercept = torch.where(has_filter, slope * log_cutoff_bin, math.inf)
        response *= torch.addcmul(intercept, -slope, bins.log()).clamp_(-30, 30).sigmoid_()

    return torch.fft.irfft(spectrum * response)[..., :n_times]


def _white_noise(batch: Batch, n_channels: int, purpose: str) -> Tensor:
    """Give each channel a random stretch of one long noise, which is faster than new noise."""
    n_times = batch.signals.shape[-1]
    # A batch of one window with the seed 0 draws the same long noise at every step.
    seed_zero_batch = Batch(batch.signals[:1], batch.sfreq[:1], torch.zeros_like(batch.seeds[:1]))
    long_noise = seed_zero_batch.normal("noise", _NOISE_STARTS + n_times)[0]
    starts = (batch.uniform(f"{purpose} noise", n_channels) * _NOISE_STARTS).long()
    return long_noise.unfold(0, n_times, 1)[starts]


def _line_noise(batch: Batch, options: Augmentation, purpose: str) -> Tensor:
    draws = batch.uniform(f"{purpose} hum", 4, 1, 1)
    apply_draw, line_draw, amplitude_draw, phase = draws.unbind(dim=1)
    amplitude = options.hum_uv * amplitude_draw * (apply_draw < options.hum)
    return _sine(batch, _line_frequency(line_draw), amplitude, phase)


def _interference(batch: Batch, share: float, purpose: str) -> Tensor:
    """Draw a periodic wave among the EEG's frequencies, with random harmonics."""
    draws = batch.uniform(f"{purpose} interference", 4, 1, 1)
    apply_draw, frequency_draw, amplitude_draw, phase = draws.unbind(dim=1)
    lowest_hz, highest_hz = _INTERFERENCE_HZ
    frequency = lowest_hz * (highest_hz / lowest_hz) ** frequency_draw
    lowest_uv, highest_uv = _INTERFERENCE_UV
    amplitude = lowest_uv * (highest_uv / lowest_uv) ** amplitude_draw * (apply_draw < share)
    wave = _sine(batch, frequency, amplitude, phase)
    for harmonic in range(2, _HARMONICS + 1):
        strength, shift = batch.uniform(f"{purpose} harmonic {harmonic}", 2, 1, 1).unbind(dim=1)
        wave += _sine(batch, harmonic * frequency, amplitude * strength**2 * 1.5 / harmonic, shift)
    return wave


def _sine(batch: Batch, frequency: Tensor, amplitude: Tensor, phase: Tensor) -> Tensor:
    """Make a sine for each window. ``phase`` is in cycles."""
    sfreq = batch.sfreq[:, None, None]
    # An amplifier's anti-aliasing filter removes what lies above the Nyquist frequency.
    amplitude = amplitude * (frequency < sfreq / 2)
    samples = torch.arange(batch.signals.shape[-1], device=sfreq.device)
    return amplitude * torch.sin(2 * math.pi * (samples * (frequency / sfreq) + phase))


def _line_frequency(uniform_draw: Tensor) -> Tensor:
    return torch.where(uniform_draw < 0.5, 50.0, 60.0)
