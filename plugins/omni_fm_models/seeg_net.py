"""Implement SEEG-Net, which classifies long windows of one intracranial channel.

Reference: Wang et al., Computers in Biology and Medicine 148, 105703 (2022).

This follows the description in the Omni-iEEG paper (Appendix E.3): three convolutional branches
with different kernel sizes, a residual squeeze-and-excitation block, and a bidirectional LSTM with
attention.

Departures from that description:

- The description gives no sizes, so the sizes here are ours.
- The classification head is one linear layer. It is not in this file: fine-tuning adds it.
"""

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
from omni_fm_models.layers import AttentionPool, Lstm
from omni_fm_models.omni_ieeg_options import SeegNetOptions

BRANCH_KERNELS = (15, 63, 255)  # the length of each branch's first kernel, in samples

# The gate's hidden layer has this many times fewer units than there are feature maps.
_GATE_REDUCTION = 16
_MIN_GATE_UNITS = 4


class Branches(nn.Module):
    """Run three convolutional branches side by side. Each shortens the window 128 times."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.branches = nn.ModuleList(
            nn.Sequential(
                *_convolution_and_norm(1, width, kernel, stride=4),
                nn.GELU(),
                nn.MaxPool1d(8, ceil_mode=True),
                *_convolution_and_norm(width, width, kernel=7),
                nn.GELU(),
                nn.MaxPool1d(4, ceil_mode=True),
            )
            for kernel in BRANCH_KERNELS
        )
        self.dropout = nn.Dropout(dropout)

    def forward(self, scaled: Tensor) -> Tensor:
        """Map (batch, 1, time) to (batch, 3 * width, time / 128)."""
        return self.dropout(torch.cat([branch(scaled) for branch in self.branches], dim=1))


class ResidualExcitation(nn.Module):
    """A residual block with squeeze-and-excitation: a learned gate scales each feature map."""

    def __init__(self, n_maps: int) -> None:
        super().__init__()
        n_gate_units = max(_MIN_GATE_UNITS, n_maps // _GATE_REDUCTION)
        self.body = nn.Sequential(
            *_convolution_and_norm(n_maps, n_maps, kernel=3),
            nn.ReLU(),
            *_convolution_and_norm(n_maps, n_maps, kernel=3),
        )
        self.gate = nn.Sequential(
            nn.Linear(n_maps, n_gate_units),
            nn.ReLU(),
            nn.Linear(n_gate_units, n_maps),
            nn.Sigmoid(),
        )

    def forward(self, maps: Tensor) -> Tensor:
        """Take and return feature maps of shape (batch, n_maps, time)."""
        residual = self.body(maps)
        gates = self.gate(residual.mean(dim=-1))
        return functional.relu(maps + residual * gates[..., None])


class SeegNet(Encoder):
    """Encode a single-channel window of any length with SEEG-Net.

    The embedding is the attention-weighted mean of the LSTM's states.
    """

    def __init__(self, options: SeegNetOptions, shape: WindowShape) -> None:
        super().__init__()
        n_maps = len(BRANCH_KERNELS) * options.width
        lstm_width = 2 * options.width
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        self.microvolts = options.microvolts
        self.dim = 2 * lstm_width  # both directions
        self.needs = InputNeeds()  # the defaults: one channel, any length, a trained sampling rate
        self.branches = Branches(options.width, options.dropout)
        self.excitation = ResidualExcitation(n_maps)
        self.lstm = Lstm(n_maps, lstm_width, options.dropout)
        self.pool = AttentionPool(self.dim)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each step of the LSTM gives one token."""
        scaled = standardised(signals, self.microvolts)
        maps = self.excitation(self.branches(scaled))
        states = self.lstm(rearrange(maps, "batch map time -> batch time map"))
        return Encoded(tokens=states, embedding=self.pool(states))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.branches, self.excitation, self.lstm, self.pool]


def _convolution_and_norm(
    n_inputs: int, n_outputs: int, kernel: int, stride: int = 1
) -> list[nn.Module]:
    convolution = nn.Conv1d(n_inputs, n_outputs, kernel, stride, padding=kernel // 2, bias=False)
    return [convolution, nn.BatchNorm1d(n_outputs)]
