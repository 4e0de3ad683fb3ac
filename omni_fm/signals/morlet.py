"""Compute the magnitude of the Morlet wavelet transform, only at the times that are needed.

The method uses two properties of a wavelet. It is short in time, so a *block* of consecutive
output times depends only on a short *segment* of the signal. It is also narrow in frequency, so it
needs only one *band* of that segment's spectrum. Shifting a band down to 0 Hz changes no
magnitude. So a *group* of neighbouring frequencies can share one matrix, which is the inverse
Fourier transform from a band to the output times of a block.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from einops import rearrange
from scipy.fft import next_fast_len
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension.errors import InputError

_GAUSSIAN_SDS = 4.25  # a Gaussian is cut off this far from its centre, at 1e-4 of its peak
_MAX_GROUP_RATIO = 1.5  # of the highest to the lowest frequency in a group
_MAX_BLOCK_TIMES = 1024
# An image ends at this share of the sampling rate, because resampling removes what is above it.
_MAX_IMAGE_FREQUENCY = 0.45
# How many output values are computed at a time. On a CPU they should fit in the cache.
_CPU_BATCH_VALUES = 2**17
_GPU_BATCH_VALUES = 2**25


class Morlet(nn.Module):
    """The magnitude of the Morlet wavelet transform, as a torch module.

    Each wavelet has unit energy. The signal is treated as zero outside the window, so subtract
    its mean first. The module has no parameters, and no gradient flows through it.

    Parameters
    ----------
    sfreq : float
        Sampling rate in Hz.
    frequencies : array-like, shape (n_frequencies,)
        The wavelets' frequencies in Hz, in rising order, above 0 and at most ``sfreq / 2``.
    cycles : float
        The standard deviation of a wavelet's Gaussian envelope, in cycles of its frequency.
    crop : float, optional
        Keep only this many seconds from the middle of the window. The rest of the window still
        contributes to the result. By default the whole window is kept.
    times : int, optional
        The number of evenly spaced times to compute in the part that is kept. By default there
        is one for each sample.

    Attributes
    ----------
    rates : ndarray, shape (n_frequencies,)
        The frequencies in cycles per sample, that is ``frequencies / sfreq``.

    Examples
    --------
    >>> morlet = Morlet(1000.0, np.linspace(10, 300, 32), crop=0.5, times=64)
    >>> morlet(torch.zeros(8, 2000)).shape
    torch.Size([8, 32, 64])
    """

    def __init__(
        self,
        sfreq: float,
        frequencies: Sequence[float] | np.ndarray,
        *,
        cycles: float = 3.0,
        crop: float | None = None,
        times: int | None = None,
    ) -> None:
        super().__init__()
        for value in (sfreq, cycles, crop, times):
            if value is not None and not 0 < value < np.inf:
                raise InputError("sfreq, cycles, crop and times should be above 0.")
        normalised = np.asarray(frequencies, float).ravel() / sfreq
        in_range = len(normalised) > 0 and normalised[0] > 0 and normalised[-1] <= 0.5
        if not (in_range and (np.diff(normalised) >= 0).all()):
            raise InputError("The frequencies should rise, from above 0 to half of sfreq at most.")
        self.rates = normalised
        self.cycles = cycles
        self.times = times
        self.crop = None if crop is None else max(1, round(crop * sfreq))  # in samples
        # Holds one entry: the groups for the latest window length and device.
        self._cached_groups: dict[tuple[int, torch.device], list[_FrequencyGroup]] = {}

    def instants(self, samples: int) -> np.ndarray:
        """Return the times at which the transform is computed.

        Parameters
        ----------
        samples : int
            The length of the window, in samples.

        Returns
        -------
        ndarray, shape (n_output_times,)
            The times in samples from the window's start. They can lie between samples.
        """
        n_kept = min(samples, self.crop or samples)
        n_outputs = self.times or n_kept
        first_kept = (samples - n_kept) // 2
        # Divide the kept part into equal intervals, and take the centre of each.
        return first_kept + (np.arange(n_outputs) + 0.5) * n_kept / n_outputs - 0.5

    @torch.compiler.disable
    @torch.no_grad()
    def forward(self, signals: Tensor | np.ndarray) -> Tensor:
        """Compute the transform of each window.

        Parameters
        ----------
        signals : Tensor or ndarray, shape (..., n_times)
            The windows, in any unit.

        Returns
        -------
        Tensor, shape (..., n_frequencies, n_output_times)
            The magnitudes, on the device of ``signals``. They are float32, even under autocast.
        """
        if not isinstance(signals, Tensor):
            signals = torch.tensor(np.array(signals))
        n_times = signals.shape[-1]
        device = signals.device
        cache_key = (n_times, device)
        if cache_key not in self._cached_groups:
            new_groups = list(self._make_groups(self.instants(n_times), device))
            self._cached_groups = {cache_key: new_groups}
        groups = self._cached_groups[cache_key]
        windows = signals.reshape(-1, n_times).float()
        magnitudes = windows.new_empty(len(windows), len(self.rates), groups[0].n_outputs)
        with torch.autocast(device.type, enabled=False):
            for group in groups:
                group.transform(windows, out=magnitudes[:, group.rows])
        return magnitudes.view(*signals.shape[:-1], *magnitudes.shape[1:])

    def _make_groups(
        self, instants: np.ndarray, device: torch.device
    ) -> Iterator["_FrequencyGroup"]:
        start = 0
        while start < len(self.rates):
            highest = _MAX_GROUP_RATIO * self.rates[start]
            stop = int(np.searchsorted(self.rates, highest, side="right"))
            rows = slice(start, stop)
            yield _FrequencyGroup(rows, self.rates[rows], self.cycles, instants, device)
            start = stop


class MorletImage(Morlet):
    """A time-frequency image: Morlet magnitudes at evenly spaced frequencies, scaled to [0, 1].

    Parameters
    ----------
    sfreq : float
        Sampling rate in Hz.
    low, high : float
        The lowest and the highest frequency, in Hz. If ``high`` is above ``0.45 * sfreq``, the
        image ends there instead.
    count : int
        The number of frequencies, which is the image's height.
    **options
        ``cycles``, ``crop`` and ``times``, as for ``Morlet``.

    Attributes
    ----------
    notes : list of str
        A message for the user if the image ends below ``high``. Otherwise it is empty.
    """

    def __init__(self, sfreq: float, low: float, high: float, count: int, **options: Any) -> None:
        highest = min(high, _MAX_IMAGE_FREQUENCY * sfreq)
        if low >= highest:
            raise InputError(f"model.low is {low:g} Hz, and should be below {highest:g} Hz.")
        super().__init__(sfreq, np.linspace(low, highest, count), **options)
        self.notes: list[str] = []
        if highest < high:
            self.notes.append(f"At {sfreq:g} Hz, the image ends at {highest:g} Hz, not {high:g}.")

    def forward(self, signals: Tensor | np.ndarray) -> Tensor:
        """Compute one image for each window.

        Parameters
        ----------
        signals : Tensor or ndarray, shape (..., n_times)
            The windows, in any unit.

        Returns
        -------
        Tensor of float32, shape (..., count, n_output_times)
            Each image is scaled separately, so that its minimum is 0 and its maximum is 1. The
            image of a window of zeros is all 0.
        """
        image = super().forward(signals)
        image -= image.amin(dim=(-2, -1), keepdim=True)
        return image.div_(image.amax(dim=(-2, -1), keepdim=True).clamp(min=1e-6))


class _FrequencyGroup:
    """Computes the transform at a few neighbouring frequencies, which share their FFTs.

    ``rows`` says where they are among all frequencies. ``frequencies`` are in cycles per sample,
    and ``instants`` are the output times in samples.
    """

    def __init__(
        self,
        rows: slice,
        frequencies: np.ndarray,
        cycles: float,
        instants: np.ndarray,
        device: torch.device,
    ) -> None:
        self.rows = rows
        self.n_outputs = len(instants)

        # Cut the output times into blocks. A block's segment extends a margin beyond each of its
        # ends, to cover the longest wavelet, which is that of the lowest frequency.
        envelope_sds = cycles / frequencies[:, None]  # in samples
        margin = math.ceil(_GAUSSIAN_SDS * envelope_sds[0, 0]) + 1
        step = instants[1] - instants[0] if len(instants) > 1 else 1.0
        # A block about as long as its margins balances the cost of the FFTs and the matrix product.
        n_blocks = math.ceil(len(instants) / np.clip(1.5 * margin / step, 1, _MAX_BLOCK_TIMES))
        self.block_size = math.ceil(len(instants) / n_blocks)
        block_starts = instants[:: self.block_size]
        segment_starts = np.floor(block_starts).astype(int) - margin
        min_fft_size = math.ceil((self.block_size - 1) * step) + 2 * margin + 1
        self.fft_size = next_fast_len(min_fft_size, real=True)
        # The range of samples that the segments cover. It can extend beyond the window.
        self.first_sample = int(segment_starts[0])
        self.stop_sample = int(segment_starts[-1]) + self.fft_size
        self.segment_starts = torch.tensor(segment_starts - self.first_sample, device=device)

        # Choose each wavelet's band, (n_frequencies, n_bins). All bands are as wide as the widest,
        # which is that of the highest frequency. In its band, a wavelet's spectrum is a Gaussian.
        half_width = math.ceil(_GAUSSIAN_SDS * self.fft_size / (2 * np.pi * envelope_sds[-1, 0]))
        bin_offsets = np.arange(-half_width, half_width + 1)
        bins = np.rint(frequencies * self.fft_size).astype(int)[:, None] + bin_offsets
        distances = bins / self.fft_size - frequencies[:, None]
        gains = np.exp(-2 * (np.pi * envelope_sds * distances) ** 2)
        gains *= np.sqrt(2 * np.sqrt(np.pi) * envelope_sds) / self.fft_size  # for unit energy
        self.bins = torch.tensor(bins % self.fft_size, device=device)
        # Each gain appears twice, for the real and the imaginary part of its bin.
        self.gains = torch.tensor(gains.repeat(2, axis=1), dtype=torch.float32, device=device)

        # These phase shifts, (n_blocks, n_bins), move each segment's time 0 to its block's start.
        phase_per_sample = 2j * np.pi * bin_offsets / self.fft_size
        shifts = np.exp(phase_per_sample * (block_starts - segment_starts)[:, None])
        self.shifts = torch.tensor(shifts, dtype=torch.complex64, device=device)

        # The inverse transform from a band to a block, (n_bins, block_size), as a real matrix. Its
        # rows alternate between the real and the imaginary part of a bin. Its columns give all
        # real parts of the output, and then all imaginary parts.
        waves = np.exp(phase_per_sample[:, None] * step * np.arange(self.block_size))
        rows_for_real = np.hstack([waves.real, waves.imag])
        rows_for_imaginary = np.hstack([-waves.imag, waves.real])
        inverse = np.stack([rows_for_real, rows_for_imaginary], axis=1)
        self.inverse = torch.tensor(inverse, dtype=torch.float32, device=device).flatten(0, 1)

    def transform(self, windows: Tensor, out: Tensor) -> None:
        """Write the magnitudes of (n_windows, n_times) to (n_windows, n_frequencies, n_outputs)."""
        padded = functional.pad(windows, (-self.first_sample, self.stop_sample - windows.shape[1]))
        all_segments = padded.unfold(1, self.fft_size, 1)  # a view with a segment at every sample

        # A batch is a few blocks of one long window, or all the blocks of a few short windows.
        batch_values = _CPU_BATCH_VALUES if windows.device.type == "cpu" else _GPU_BATCH_VALUES
        values_per_block = max(out.shape[1] * self.block_size, self.fft_size)
        n_blocks = len(self.segment_starts)
        blocks_per_batch = max(1, batch_values // values_per_block)
        windows_per_batch = max(1, blocks_per_batch // n_blocks)
        for first_window in range(0, len(windows), windows_per_batch):
            batch = slice(first_window, first_window + windows_per_batch)
            for first_block in range(0, n_blocks, blocks_per_batch):
                blocks = slice(first_block, first_block + blocks_per_batch)
                segments = all_segments[batch, self.segment_starts[blocks]]
                power = self._power(segments, self.shifts[blocks])
                times = slice(blocks.start * self.block_size, blocks.stop * self.block_size)
                destination = out[batch, :, times]
                # The last block can run past the last output time.
                torch.sqrt(power[..., : destination.shape[-1]], out=destination)

    def _power(self, segments: Tensor, shifts: Tensor) -> Tensor:
        """Turn (window, block, sample) into squared magnitudes (window, frequency, time)."""
        spectra = torch.fft.fft(segments)
        n_windows, n_blocks = spectra.shape[:2]
        bands = spectra.gather(2, self.bins.flatten().expand(n_windows, n_blocks, -1))
        bands = bands.view(n_windows, n_blocks, *self.bins.shape)  # (window, block, frequency, bin)
        bands.mul_(shifts[:, None])
        real_bands = torch.view_as_real(bands).flatten(-2).mul_(self.gains)
        real, imaginary = (real_bands @ self.inverse).chunk(2, dim=-1)
        power = torch.addcmul(real * real, imaginary, imaginary)
        return rearrange(power, "window block frequency time -> window frequency (block time)")
