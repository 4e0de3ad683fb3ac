"""Define the network layers that several of these encoders share."""

from typing import Self

import torch
from einops import einsum
from torch import Tensor, nn

from omni_fm.extension import Encoded
from omni_fm_models.transformer_options import TransformerOptions


def transformer_layers(
    options: TransformerOptions, n_layers: int, norm_first: bool = False
) -> nn.ModuleList:
    """Build standard Transformer encoder layers, which take and return (batch, tokens, width).

    Parameters
    ----------
    options : TransformerOptions
        The sizes and the dropout probability.
    n_layers : int
    norm_first : bool
        Apply layer norm before the attention and the feed-forward network, and not after them.

    Returns
    -------
    nn.ModuleList
    """
    return nn.ModuleList(
        nn.TransformerEncoderLayer(
            d_model=options.width,
            nhead=options.heads,
            dim_feedforward=options.feedforward,
            dropout=options.dropout,
            activation="gelu",
            batch_first=True,
            norm_first=norm_first,
        )
        for _ in range(n_layers)
    )


def as_one_token(features: Tensor) -> Encoded:
    """Flatten features of shape (batch, ...) into the embedding, which is also the only token.

    This suits a model whose head reads every value of its last feature maps.
    """
    embedding = features.flatten(1)
    return Encoded(tokens=embedding[:, None], embedding=embedding)


class Lstm(nn.Module):
    """One LSTM layer, followed by dropout.

    Parameters
    ----------
    n_inputs : int
        The number of features at each time step.
    width : int
        The hidden size in each direction.
    dropout : float
    bidirectional : bool
        If True, the output has ``2 * width`` features.
    """

    def __init__(
        self, n_inputs: int, width: int, dropout: float, bidirectional: bool = True
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(n_inputs, width, batch_first=True, bidirectional=bidirectional)
        self.dropout = nn.Dropout(dropout)

    def forward(self, sequence: Tensor) -> Tensor:
        """Map (batch, time, n_inputs) to the state at every time step."""
        # Use float32 on a CPU, because not every CPU can run an LSTM in 16 bits.
        with torch.autocast("cpu", enabled=False):
            states, _ = self.lstm(sequence.float())
            return self.dropout(states)

    def train(self, mode: bool = True) -> Self:
        """Set the mode of the dropout, but always leave the LSTM in training mode.

        cuDNN passes gradients through an LSTM, even a frozen one, only in training mode. This LSTM
        has no dropout inside, so its output is the same in both modes.
        """
        super().train(mode)
        self.lstm.train()
        return self


class AttentionPool(nn.Module):
    """Average a sequence over time, with weights from additive attention."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.score = nn.Sequential(
            nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1, bias=False)
        )

    def forward(self, states: Tensor) -> Tensor:
        """Map (batch, time, width) to (batch, width)."""
        weights = self.score(states)[..., 0].softmax(dim=1)
        return einsum(
            weights.to(states.dtype), states, "batch time, batch time width -> batch width"
        )
