"""Filters a window to a band and resamples it, so that the network sees the same at any rate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

STEP_SECONDS = 0.5  # A frame is two steps long, and a new one begins at each step.


@dataclass(frozen=True)
class Band:
    """A pass band, and how the signal in it is handed to the network.

    Parameters
    ----------
    low, high : float
        The frequencies in Hz at which the amplitude is halved.
    low_slope, high_slope : float
        The powers of the frequency by which the amplitude falls beyond those edges.
    sfreq : int
        The rate of the result in Hz.
    margin : int
        The samples that are added at each end, for the network's filters.
    """

    low: float
    high: float
    low_slope: float
    high_slope: float
    sfreq: int
    margin: int

    @property
    def step(self) -> int:
        """The samples in one step."""
        return round(STEP_SECONDS * self.sfreq)

    def response(self, hertz: Tensor) -> Tensor:
        """Return the gain. It rises with the frequency, which evens out the EEG's own fall."""
        log_hertz = hertz.clamp(min=1e-6).log()
        highpass = torch.sigmoid(self.low_slope * (log_hertz - math.log(self.low)))
        lowpass = torch.sigmoid(self.high_slope * (math.log(self.high) - log_hertz))
        return highpass * lowpass * (hertz / 8).sqrt()


# Nearly every clinical amplifier passes this band, and line noise lies outside it.
MAIN = Band(low=0.9, high=30.0, low_slope=8, high_slope=32, sfreq=64, margin=32)
HFO = Band(low=80.0, high=500.0, low_slope=32, high_slope=32, sfreq=1024, margin=16)
LOWEST_HFO_SFREQ = 400.0


def count_steps(samples: int, sfreq: float) -> int:
    """Return how many steps cover a window. The shortest window is one frame."""
    return max(2, math.ceil(round(samples / sfreq / STEP_SECONDS, 1)))


def extract(signals: Tensor, sfreq: float, band: Band) -> Tensor:
    """Filter and resample windows of one rate, with zero phase.

    A window is continued by its mirror images, so its ends make no step. They also fill the
    margins, and the last step if the window ends within it.

    Parameters
    ----------
    signals : Tensor, shape (batch, time)
        In µV.

    Returns
    -------
    Tensor, shape (batch, margin + steps * band.step + margin)
    """
    samples, device = signals.shape[-1], signals.device
    new_samples = max(2, round(samples * band.sfreq / sfreq))
    centred = signals - signals.mean(dim=-1, keepdim=True)
    bins = min(samples, new_samples)
    hertz = torch.arange(bins, device=device) * (sfreq / (2 * samples))
    gain = band.response(hertz) * (new_samples / samples)
    resampled = _filter_periodic(torch.cat([centred, centred.flip(-1)], -1), gain, 2 * new_samples)

    length = count_steps(samples, sfreq) * band.step
    positions = torch.arange(-band.margin, length + band.margin, device=device)
    return resampled.index_select(-1, positions % (2 * new_samples))


def _filter_periodic(period: Tensor, gain: Tensor, new_length: int) -> Tensor:
    """Multiply the lowest bins of the spectrum by ``gain``, and drop the others."""
    if not torch.onnx.is_in_onnx_export():
        return torch.fft.irfft(torch.fft.rfft(period)[:, : len(gain)] * gain, new_length)
    # In float32, ONNX Runtime's transform loses weak bands unless its length is a power of two.
    spectrum = torch.view_as_real(torch.fft.rfft(period.double()))[:, : len(gain)] * gain[:, None]
    padded = torch.nn.functional.pad(spectrum, (0, 0, 0, new_length - len(gain)))
    return (2 * torch.fft.ifft(torch.view_as_complex(padded)).real).float()
