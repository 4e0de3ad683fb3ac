"""Implement TimesNet, which the Omni-iEEG paper uses to classify events.

Reference: Wu et al., "Temporal 2D-Variation Modeling for General Time Series Analysis" (2023).

Each block finds the strongest periods in its input sequence. For each period, it folds the sequence
into an image with one cycle in each row, and applies 2-D convolutions. The results are unfolded and
summed, weighted by the softmax of the periods' amplitudes.

Departures from the paper:

- The periods are found separately for each window. In the authors' code, the windows of a batch
  share their periods, so the prediction for a window depends on the rest of its batch.
- The sizes are ours.
"""

from typing import Any

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, WindowShape, sinusoids, standardised
from omni_fm_models.layers import as_one_token
from omni_fm_models.omni_ieeg_options import TimesNetOptions
from omni_fm_models.windows import Crop, require_samples


class Inception(nn.Module):
    """Hold convolutions with kernels of 1×1, 3×3, 5×5 and so on, whose outputs are averaged.

    Convolution is linear, so this average equals one convolution with the mean kernel. The module
    therefore has no ``forward``: its caller convolves with the result of ``mean_kernel``.
    """

    def __init__(self, n_inputs: int, n_outputs: int, n_kernels: int) -> None:
        super().__init__()
        self.scales = nn.ModuleList(
            nn.Conv2d(n_inputs, n_outputs, 2 * radius + 1) for radius in range(n_kernels)
        )

    def mean_kernel(self) -> tuple[Tensor, Tensor]:
        """Return the weight and the bias of the single equivalent convolution."""
        largest_first: list[Any] = list(self.scales)[::-1]
        # Pad each kernel with zeros on all four sides, to the size of the largest.
        weights = [
            functional.pad(convolution.weight, [padding] * 4)
            for padding, convolution in enumerate(largest_first)
        ]
        biases = [convolution.bias for convolution in largest_first]
        return torch.stack(weights).mean(dim=0), torch.stack(biases).mean(dim=0)


class TimesBlock(nn.Module):
    """Convolve a sequence that is folded by its strongest periods, with a residual connection."""

    def __init__(self, options: TimesNetOptions) -> None:
        super().__init__()
        self.n_periods = options.periods
        self.expand = Inception(options.width, options.feedforward, options.kernels)
        self.contract = Inception(options.feedforward, options.width, options.kernels)
        self.norm = nn.LayerNorm(options.width)

    def forward(self, states: Tensor) -> Tensor:
        """Take and return states of shape (batch, time, width)."""
        states = states.float()
        n_times = states.shape[1]
        periods, period_weights = self._strongest_periods(states)
        expand_kernel = self.expand.mean_kernel()
        contract_kernel = self.contract.mean_kernel()

        total = states
        # The windows that share a period have images of one shape, so they are convolved together.
        for period in periods.unique().tolist():
            is_this_period = periods == period
            window_indices = is_this_period.any(dim=1).nonzero()[:, 0]
            n_padding = -n_times % period  # completes the last cycle
            padded = functional.pad(states[window_indices], (0, 0, 0, n_padding))
            image = rearrange(
                padded, "batch (cycle phase) width -> batch width cycle phase", phase=period
            )
            image = functional.gelu(functional.conv2d(image, *expand_kernel, padding="same"))
            image = functional.conv2d(image, *contract_kernel, padding="same")
            # Two frequencies can round to the same period, and their weights then add up.
            weight = (period_weights * is_this_period).sum(dim=1)[window_indices, None, None]
            unfolded = rearrange(image, "batch width cycle phase -> batch (cycle phase) width")
            total = total.index_add(0, window_indices, weight * unfolded[:, :n_times])
        return self.norm(total)

    def _strongest_periods(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return each window's periods in samples, and their weights. Both are (batch, k)."""
        amplitudes = torch.fft.rfft(states, dim=1).abs().mean(dim=-1)
        # Bin 0 is the mean, which has no period.
        top_amplitudes, top_indices = amplitudes[:, 1:].topk(self.n_periods, dim=1)
        cycles_per_window = top_indices + 1
        return states.shape[1] // cycles_per_window, top_amplitudes.softmax(dim=1)


class SampleEmbedding(nn.Module):
    """Make one token for each sample, with a short convolution and a sinusoidal position."""

    def __init__(self, options: TimesNetOptions) -> None:
        super().__init__()
        self.values = nn.Conv1d(1, options.width, 3, padding=1, padding_mode="circular", bias=False)
        self.dropout = nn.Dropout(options.dropout)

    def forward(self, scaled: Tensor) -> Tensor:
        """Map (batch, 1, time) to (batch, time, width)."""
        # Rounding to 16 bits could change which periods are the strongest.
        with torch.autocast(scaled.device.type, enabled=False):
            tokens = rearrange(self.values(scaled), "batch width time -> batch time width")
        return self.dropout(tokens + sinusoids(tokens))


class TimesNet(Encoder):
    """Encode the middle of a single-channel window of a fixed length with TimesNet.

    The embedding holds every value of the final states, after a GELU.
    """

    def __init__(self, options: TimesNetOptions, shape: WindowShape) -> None:
        super().__init__()
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        self.microvolts = options.microvolts
        self.crop = Crop(options.crop, shape)
        # A sequence of n samples has only n // 2 frequencies to choose the periods from.
        require_samples(shape._replace(samples=self.crop.samples), 2 * options.periods)
        self.dim = self.crop.samples * options.width
        self.needs = self.crop.needs
        self.notes = self.crop.notes
        self.blocks = nn.Sequential(
            SampleEmbedding(options), *(TimesBlock(options) for _ in range(options.layers))
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. The embedding is also the only token."""
        scaled = standardised(self.crop(signals), self.microvolts)
        return as_one_token(functional.gelu(self.blocks(scaled)))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return list(self.blocks)
