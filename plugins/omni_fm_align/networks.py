"""ResizeNet (the paper's equation 3), and the encoder that puts it before another.

The paper does not give ResizeNet's norms, feed-forward width or first weights. Here the norms come
before each block, since one after it would take the amplitude out of every sample, and it begins
as the selection of channels. Zeros fill an odd number of channels up for the two heads.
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
from omni_fm_align.euclidean import centred, whitening

HEADS = LAYERS = 2
MICROVOLTS = 30.0  # the SD of an aligned channel, since an encoder takes µV
_LARGEST = 30  # times that. One huge artifact would otherwise spoil a batch norm's statistics.


def selection(inputs: int, outputs: int) -> Tensor:
    """Return the first channels, which repeat if there are too few."""
    return torch.arange(outputs) % inputs


class ResizeNet(nn.Module):
    """Attends over time, with the channels as its width, and then mixes them."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.width = inputs + -inputs % HEADS
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                self.width, HEADS, 4 * self.width, dropout=0, batch_first=True, norm_first=True
            )
            for _ in range(LAYERS)
        )
        for name, parameter in self.blocks.named_parameters():
            if name.split(".")[-2] in ("out_proj", "linear2"):
                nn.init.zeros_(parameter)
        self.mixing = nn.Parameter(torch.eye(self.width)[selection(inputs, outputs)])

    def forward(self, signals: Tensor) -> Tensor:
        x = rearrange(signals, "b c t -> b t c") / MICROVOLTS
        x = functional.pad(x, (0, self.width - x.shape[-1]))
        for block in self.blocks:
            x = block(x)
        return rearrange(functional.linear(x, self.mixing), "b t c -> b c t").float() * MICROVOLTS


def channel_counts(signals: Tensor) -> Tensor:
    return (~signals[..., 0].isnan()).sum(dim=1)


class Aligned(Encoder):
    """Each number of channels in ``resized`` has a ResizeNet. From any other, some are selected."""

    def __init__(
        self, inner: Encoder, channels: int, resized: Sequence[int], options: InputOptions
    ) -> None:
        super().__init__()
        self.inner, self.channels, self.options, self.dim = inner, channels, options, inner.dim
        self.needs = replace(inner.needs, any_channels=True, calibrated=options.euclidean)
        self.resize = nn.ModuleDict({str(count): ResizeNet(count, channels) for count in resized})

    def calibrate(
        self, reference: Callable[[], Iterable[np.ndarray]]
    ) -> Callable[[np.ndarray], np.ndarray]:
        matrix = whitening(reference, self.options.artifact)

        def aligned(windows: np.ndarray) -> np.ndarray:
            white = (matrix @ centred(windows)).clip(-_LARGEST, _LARGEST)
            return (MICROVOLTS * white).astype(np.float32)

        return aligned

    def common(self, signals: Tensor, resize: bool = True) -> Tensor:
        """Bring windows to the encoder's number of channels."""
        counts = channel_counts(signals)
        found = signals.new_empty(len(signals), self.channels, signals.shape[-1])
        for count in counts.unique().tolist():
            own = signals[counts == count, :count]
            if resize and str(count) in self.resize:
                found[counts == count] = self.resize[str(count)](own)
            else:
                found[counts == count] = own[:, selection(count, self.channels)]
        return found

    def resized(self, signals: Tensor) -> Tensor:
        """Mark the windows that pass through a ResizeNet."""
        counts = torch.tensor(list(map(int, self.resize)), device=signals.device)
        return torch.isin(channel_counts(signals), counts)

    def encode(self, common: Tensor, sfreq: Tensor) -> Encoded:
        """A single-channel encoder is averaged over the channels."""
        return Encoded(*(own.mean(dim=1) for own in self.inner.in_groups(common, sfreq)))

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(self.common(signals), sfreq)

    def layers(self) -> list[nn.Module]:
        return [*self.resize.values(), *self.inner.layers()]
