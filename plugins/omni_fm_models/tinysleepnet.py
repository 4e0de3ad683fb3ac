"""Implement TinySleepNet: four convolutions, followed by an LSTM.

Reference: Supratak and Guo, IEEE EMBC, 641-644 (2020).

Departure from the paper: there, the LSTM runs over the sleep epochs of a night. Here each window is
classified alone, so the LSTM runs over the time steps within the window.
"""

from einops import rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
from omni_fm_models.convolutional_options import TinySleepNetOptions
from omni_fm_models.layers import Lstm


class TinySleepNet(Encoder):
    """Encode a single-channel window of any length with TinySleepNet.

    The embedding is the LSTM's state at the last time step.

    ``options.width`` is the number of filters in each convolution, and the LSTM's hidden size.
    ``shape`` describes the training windows, and only its sampling rate is used. ``dim`` tells the
    platform the size of the embedding.
    """

    def __init__(self, options: TinySleepNetOptions, shape: WindowShape) -> None:
        super().__init__()
        width = options.width
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        self.microvolts = options.microvolts
        self.dim = width
        self.needs = InputNeeds()  # the defaults: one channel, any length, a trained sampling rate
        # The first kernel is half a second long, and moves in steps of 1/16 s.
        first_kernel = max(1, int(shape.sfreq / 2))
        first_stride = max(1, int(shape.sfreq / 16))
        # The kernel sizes and pooling sizes below are in time steps.
        self.first = nn.Sequential(
            *_convolution_block(1, width, first_kernel, first_stride),
            nn.MaxPool1d(8, ceil_mode=True),
            nn.Dropout(options.dropout),
        )
        self.second = nn.Sequential(
            *_convolution_block(width, width, kernel=8),
            *_convolution_block(width, width, kernel=8),
            *_convolution_block(width, width, kernel=8),
            nn.MaxPool1d(4, ceil_mode=True),
            nn.Dropout(options.dropout),
        )
        self.lstm = Lstm(width, width, options.dropout, bidirectional=False)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each step of the LSTM gives one token.

        ``sfreq`` is not used, because the platform first resamples to a rate that was trained on.
        """
        scaled = standardised(signals, self.microvolts)
        feature_maps = self.second(self.first(scaled))
        states = self.lstm(rearrange(feature_maps, "batch map time -> batch time map"))
        return Encoded(tokens=states, embedding=states[:, -1])

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.first, self.second, self.lstm]


def _convolution_block(n_inputs: int, width: int, kernel: int, stride: int = 1) -> list[nn.Module]:
    convolution = nn.Conv1d(n_inputs, width, kernel, stride, padding=kernel // 2, bias=False)
    return [convolution, nn.BatchNorm1d(width, eps=1e-3), nn.ReLU()]
