"""Implement a bidirectional LSTM with attention, which classifies events from their samples.

It follows the Omni-iEEG paper (Appendix E.2), which takes it from Huang et al., Electronics 12,
3188 (2023).

Departures from the Omni-iEEG paper:

- The paper gives no hidden size, so the default is ours.
- The classification head is one linear layer. It is not in this file: fine-tuning adds it.
"""

from einops import rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, WindowShape, standardised
from omni_fm_models.layers import AttentionPool, Lstm
from omni_fm_models.omni_ieeg_options import LstmAttentionOptions
from omni_fm_models.windows import Crop


class LstmAttention(Encoder):
    """Encode the middle of a single-channel window with a stack of bidirectional LSTMs.

    The embedding is the attention-weighted mean of the last LSTM's states.
    """

    def __init__(self, options: LstmAttentionOptions, shape: WindowShape) -> None:
        super().__init__()
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        self.microvolts = options.microvolts
        self.crop = Crop(options.crop, shape)
        self.needs = self.crop.needs
        self.notes = self.crop.notes
        self.dim = 2 * options.width  # both directions

        self.lstms = nn.Sequential(Lstm(1, options.width, options.dropout))
        for _ in range(options.layers - 1):
            self.lstms.append(Lstm(self.dim, options.width, options.dropout))
        self.pool = AttentionPool(self.dim)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each sample of the cropped window gives one token."""
        scaled = standardised(self.crop(signals), self.microvolts)
        states = self.lstms(rearrange(scaled, "batch 1 time -> batch time 1"))
        return Encoded(tokens=states, embedding=self.pool(states))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [*self.lstms, self.pool]
