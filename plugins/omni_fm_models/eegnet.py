"""Implement EEGNet, a compact convolutional network. The default size is EEGNet-8,2.

Reference: Lawhern et al., Journal of Neural Engineering 15, 056013 (2018).

The network has three steps: temporal filters, spatial filters for each temporal filter, and a
separable convolution. As in the paper, F1 and F2 are the numbers of feature maps after the first
step and after the other two.

Departures from the paper:

- The classification head, which fine-tuning adds, has no limit on the norm of its weights.
- Batch norm has torch's usual momentum, so its running statistics change ten times as fast as they
  do in Keras.
"""

from einops import rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
from omni_fm_models.convolutional_options import EEGNetOptions
from omni_fm_models.windows import require_samples

# Lengths along the time axis, as in the paper.
_FIRST_POOL = 4
_SECOND_POOL = 8
_SEPARABLE_KERNEL = 16

_BATCH_NORM_EPS = 1e-3  # the default in Keras


class SpatialFilters(nn.Conv2d):
    """A convolution over channels, in which each filter is limited to an L2 norm of 1."""

    def forward(self, maps: Tensor) -> Tensor:
        """Map (batch, F1, channels, time) to (batch, F2, 1, time)."""
        weight = self.weight.renorm(p=2, dim=0, maxnorm=1.0)
        return self._conv_forward(maps, weight, None)


class EEGNet(Encoder):
    """Encode windows of a fixed length and a fixed number of channels with EEGNet.

    The embedding holds every value of the last feature maps. A token is one of their time steps.
    """

    def __init__(self, options: EEGNetOptions, shape: WindowShape) -> None:
        super().__init__()
        require_samples(shape, _FIRST_POOL * _SECOND_POOL)
        f1 = options.filters
        f2 = options.filters * options.depth
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        self.microvolts = options.microvolts
        self.dim = f2 * _count_output_steps(shape.samples, options.kernel)
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)

        temporal = nn.Sequential(
            _temporal_convolution(1, f1, options.kernel),
            nn.BatchNorm2d(f1, eps=_BATCH_NORM_EPS),
        )
        spatial = nn.Sequential(
            SpatialFilters(f1, f2, (shape.channels, 1), groups=f1, bias=False),
            *_normalise_and_pool(f2, _FIRST_POOL, options.dropout),
        )
        separable = nn.Sequential(
            _temporal_convolution(f2, f2, _SEPARABLE_KERNEL, groups=f2),
            _temporal_convolution(f2, f2, 1),
            *_normalise_and_pool(f2, _SECOND_POOL, options.dropout),
        )
        self.blocks = nn.Sequential(temporal, spatial, separable)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, channels, time) in µV."""
        return self.encode(standardised(signals, self.microvolts))

    def encode(self, scaled: Tensor) -> Encoded:
        """Encode signals of shape (batch, channels, time) that are already centred and scaled."""
        maps = self.blocks(rearrange(scaled, "batch channel time -> batch 1 channel time"))
        tokens = rearrange(maps, "batch map 1 time -> batch time map")
        return Encoded(tokens=tokens, embedding=maps.flatten(1))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return list(self.blocks)


def _temporal_convolution(n_inputs: int, n_outputs: int, kernel: int, groups: int = 1) -> nn.Conv2d:
    return nn.Conv2d(
        n_inputs, n_outputs, (1, kernel), padding=(0, kernel // 2), groups=groups, bias=False
    )


def _normalise_and_pool(n_maps: int, pool: int, dropout: float) -> list[nn.Module]:
    return [
        nn.BatchNorm2d(n_maps, eps=_BATCH_NORM_EPS),
        nn.ELU(),
        nn.AvgPool2d((1, pool)),
        nn.Dropout(dropout),
    ]


def _count_output_steps(n_samples: int, first_kernel: int) -> int:
    """Count the time steps that remain after both convolutions in time, and their pooling."""
    n_steps = n_samples
    for kernel, pool in [(first_kernel, _FIRST_POOL), (_SEPARABLE_KERNEL, _SECOND_POOL)]:
        if kernel % 2 == 0:
            n_steps += 1  # a padding of kernel // 2 on both sides adds one step
        n_steps //= pool
    return n_steps
