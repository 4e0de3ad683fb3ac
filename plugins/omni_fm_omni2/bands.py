"""Filter windows to omni2's two frequency bands, and resample each band to a fixed sampling rate.

The network therefore gets the same input whatever the sampling rate of the recording is. Time is
counted in steps of half a second. A frame, which becomes one token, is two consecutive steps, and a
new frame begins at every step.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

STEP_SECONDS = 0.5
_UNIT_GAIN_HZ = 8  # The gain within a band is sqrt(frequency / this).


@dataclass(frozen=True)
class Band:
    """A pass band, and the form in which the network gets the signal in it.

    Attributes
    ----------
    low, high : float
        The edges in Hz, at which the amplitude is halved.
    low_slope, high_slope : float
        The steepness of each edge: beyond it, the amplitude falls with this power of the frequency.
    sfreq : int
        The sampling rate of the filtered signal, in Hz.
    margin : int
        The number of samples that are added at each end, so that the network's filters can be
        centred on the first and last samples.
    """

    low: float
    high: float
    low_slope: float
    high_slope: float
    sfreq: int
    margin: int

    @property
    def step_samples(self) -> int:
        """The number of samples in one step."""
        return round(STEP_SECONDS * self.sfreq)

    def gain(self, frequencies: Tensor) -> Tensor:
        """Return the filter's gain at frequencies in Hz.

        Within the band the gain rises with the frequency, to flatten the falling spectrum of EEG.
        """
        log_frequencies = frequencies.clamp(min=1e-6).log()
        highpass = torch.sigmoid(self.low_slope * (log_frequencies - math.log(self.low)))
        lowpass = torch.sigmoid(self.high_slope * (math.log(self.high) - log_frequencies))
        return highpass * lowpass * (frequencies / _UNIT_GAIN_HZ).sqrt()


# Nearly every clinical amplifier passes the main band, and line noise lies outside it.
MAIN = Band(low=0.9, high=30.0, low_slope=8, high_slope=32, sfreq=64, margin=32)
HFO = Band(low=80.0, high=500.0, low_slope=32, high_slope=32, sfreq=1024, margin=16)
LOWEST_HFO_SFREQ = 400.0  # Hz. Below this sampling rate, the HFO band is not used.


def count_steps(samples: int, sfreq: float) -> int:
    """Return the number of steps that cover a window: two at least, which make one frame."""
    # The rounding keeps a tiny excess, as from a sampling rate of 173.61 Hz, from adding a step.
    return max(2, math.ceil(round(samples / sfreq / STEP_SECONDS, 1)))


def extract_band(signals: Tensor, sfreq: float, band: Band) -> Tensor:
    """Filter windows to a band with zero phase, and resample them to the band's sampling rate.

    Each window is continued by its mirror image, so that the filter sees no jump at its ends. The
    mirror image also fills the margins, and the rest of the last step if the window ends within it.

    Parameters
    ----------
    signals : Tensor, shape (batch, time)
        Signal in µV.
    sfreq : float
        The sampling rate of all these windows, in Hz.
    band : Band

    Returns
    -------
    Tensor, shape (batch, band.margin + steps * band.step_samples + band.margin)
    """
    samples = signals.shape[-1]
    new_samples = max(2, round(samples * band.sfreq / sfreq))
    centred = signals - signals.mean(dim=-1, keepdim=True)

    # A window and its mirror image are one period of a signal that is twice as long.
    n_bins = min(samples, new_samples)
    frequencies = torch.arange(n_bins, device=signals.device) * (sfreq / (2 * samples))
    gain = band.gain(frequencies) * (new_samples / samples)  # The factor keeps the amplitude.
    period = torch.cat([centred, centred.flip(-1)], -1)
    new_period = _filter_and_resample(period, gain, 2 * new_samples)

    length = count_steps(samples, sfreq) * band.step_samples
    positions = torch.arange(-band.margin, length + band.margin, device=signals.device)
    return new_period.index_select(-1, positions % (2 * new_samples))


def _filter_and_resample(period: Tensor, gain: Tensor, new_length: int) -> Tensor:
    """Multiply the lowest FFT bins by ``gain``, drop the others, and invert at ``new_length``."""
    n_bins = len(gain)
    if not torch.onnx.is_in_onnx_export():
        return torch.fft.irfft(torch.fft.rfft(period)[:, :n_bins] * gain, new_length)
    # This is the same in float64. In float32, ONNX Runtime's transform loses the weak frequencies
    # unless its length is a power of two.
    spectrum = torch.view_as_real(torch.fft.rfft(period.double()))[:, :n_bins] * gain[:, None]
    padded = functional.pad(spectrum, (0, 0, 0, new_length - n_bins))
    return (2 * torch.fft.ifft(torch.view_as_complex(padded)).real).float()
