"""Bring windows with any number of channels to the number that an encoder takes.

There are two ways. Selection takes the first channels, and repeats them if there are too few.
ResizeNet learns the mapping (Wang, Li and Wu, 2025, equation 3). ``AlignedEncoder`` puts them, and
Euclidean alignment, in front of another encoder.

Windows with different numbers of channels share a batch, in which rows of NaN stand for the
channels that a window lacks.

The paper does not give ResizeNet's norms, feed-forward width or initial weights. Our choices:

- The norms come before each block, because a norm after it would remove every sample's amplitude.
- The initial weights make ResizeNet equal to selection.
- An odd number of channels is padded with a channel of zeros, so that two heads can share them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder
from omni_fm_align import InputOptions
from omni_fm_align.euclidean import remove_mean, whitening_matrix

HEADS = 2
LAYERS = 2
MICROVOLTS = 30.0  # An aligned channel is scaled to this SD, because encoders take µV.
# Aligned values are clipped at this many SDs. Otherwise one huge artifact would spoil the
# statistics of batch norm.
_CLIP_SDS = 30


def select_channels(in_channels: int, out_channels: int) -> Tensor:
    """Return the indices of the first ``out_channels`` channels, repeated if there are too few."""
    return torch.arange(out_channels) % in_channels


def count_channels(signals: Tensor) -> Tensor:
    """Count the channels of each window in (batch, channels, time), without the rows of NaN."""
    return (~signals[..., 0].isnan()).sum(dim=1)


class ResizeNet(nn.Module):
    """Change the number of channels, with a Transformer over time and then a linear map.

    Each time sample is a token, whose values are the channels.

    Parameters
    ----------
    in_channels, out_channels : int
    """

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        padding = -in_channels % HEADS  # up to the next multiple of HEADS
        self.width = in_channels + padding
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                self.width, HEADS, 4 * self.width, dropout=0, batch_first=True, norm_first=True
            )
            for _ in range(LAYERS)
        )
        # With the last layer of each residual branch at zero, the blocks start as the identity.
        for name, parameter in self.blocks.named_parameters():
            module_name = name.split(".")[-2]
            if module_name in ("out_proj", "linear2"):
                nn.init.zeros_(parameter)
        selection_matrix = torch.eye(self.width)[select_channels(in_channels, out_channels)]
        self.mixing = nn.Parameter(selection_matrix)

    def forward(self, signals: Tensor) -> Tensor:
        """Turn (batch, in_channels, time) into (batch, out_channels, time), both in µV."""
        tokens = rearrange(signals, "batch channel time -> batch time channel") / MICROVOLTS
        tokens = functional.pad(tokens, (0, self.width - tokens.shape[-1]))
        for block in self.blocks:
            tokens = block(tokens)
        mixed = functional.linear(tokens, self.mixing)
        return rearrange(mixed, "batch time channel -> batch channel time").float() * MICROVOLTS


class AlignedEncoder(Encoder):
    """Wrap an encoder so that it takes any number of channels, aligned for each subject.

    Parameters
    ----------
    inner : Encoder
        The encoder to wrap.
    channels : int
        The number of channels that all windows are brought to.
    resized_counts : sequence of int
        Each of these numbers of channels gets a ResizeNet. All other numbers use selection.
    options : InputOptions
    """

    def __init__(
        self, inner: Encoder, channels: int, resized_counts: Sequence[int], options: InputOptions
    ) -> None:
        super().__init__()
        self.inner = inner
        self.channels = channels
        self.options = options
        self.dim = inner.dim
        self.needs = replace(inner.needs, any_channels=True, calibrated=options.euclidean)
        self.resize = nn.ModuleDict(
            {str(count): ResizeNet(count, channels) for count in resized_counts}
        )

    def calibrate(
        self, reference: Callable[[], Iterable[np.ndarray]]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Return the function that applies Euclidean alignment to one subject's windows.

        ``reference`` is not an electrode. Each call of it yields batches of the subject's usual
        signal, from which the alignment is computed.
        """
        matrix = whitening_matrix(reference, self.options.artifact)

        def align(windows: np.ndarray) -> np.ndarray:
            whitened = (matrix @ remove_mean(windows)).clip(-_CLIP_SDS, _CLIP_SDS)
            return (MICROVOLTS * whitened).astype(np.float32)

        return align

    def to_common_channels(self, signals: Tensor, use_resize_net: bool = True) -> Tensor:
        """Bring windows to the encoder's number of channels.

        Parameters
        ----------
        signals : Tensor, shape (batch, any number of channels, time)
        use_resize_net : bool
            If false, all windows use selection.

        Returns
        -------
        Tensor, shape (batch, self.channels, time)
        """
        counts = count_channels(signals)
        result = signals.new_empty(len(signals), self.channels, signals.shape[-1])
        for count in counts.unique().tolist():
            has_count = counts == count
            windows = signals[has_count, :count]
            if use_resize_net and str(count) in self.resize:
                result[has_count] = self.resize[str(count)](windows)
            else:
                result[has_count] = windows[:, select_channels(count, self.channels)]
        return result

    def has_resize_net(self, signals: Tensor) -> Tensor:
        """Mark the windows whose number of channels has a ResizeNet."""
        resized_counts = torch.tensor([int(count) for count in self.resize], device=signals.device)
        return torch.isin(count_channels(signals), resized_counts)

    def encode(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Run the inner encoder on windows that have the common number of channels.

        A single-channel encoder runs on each channel, and its outputs are averaged.
        """
        tokens, embedding = self.inner.in_groups(signals, sfreq)
        return Encoded(tokens.mean(dim=1), embedding.mean(dim=1))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.to_common_channels(signals), sfreq)

    def layers(self) -> list[nn.Module]:
        return [*self.resize.values(), *self.inner.layers()]
