"""EEGNet: Lawhern et al., Journal of Neural Engineering 15, 056013 (2018). By default EEGNet-8,2.

Departures: the head has no limit on its norm, and batch norm's statistics move at torch's usual
pace, ten times that of Keras.
"""

from einops import rearrange
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
from omni_fm_models import options as o
from omni_fm_models.parts import require_samples


class SpatialFilters(nn.Conv2d):
    """Each filter has a norm of 1 at most."""

    def forward(self, x: Tensor) -> Tensor:
        return self._conv_forward(x, self.weight.renorm(2, 0, 1.0), None)


def _over_time(inputs: int, outputs: int, kernel: int, groups: int = 1) -> nn.Conv2d:
    return nn.Conv2d(
        inputs, outputs, (1, kernel), padding=(0, kernel // 2), groups=groups, bias=False
    )


def _finish(maps: int, pool: int, dropout: float) -> list[nn.Module]:
    return [nn.BatchNorm2d(maps, eps=1e-3), nn.ELU(), nn.AvgPool2d((1, pool)), nn.Dropout(dropout)]


class EEGNet(Encoder):
    """The embedding is every value of the last maps, and a token is one of their moments."""

    def __init__(self, options: o.EEGNet, shape: WindowShape) -> None:
        super().__init__()
        require_samples(shape, 32)
        f1, f2, self.microvolts = (
            options.filters,
            options.filters * options.depth,
            options.microvolts,
        )
        self.dim = f2 * (((shape.samples + 1 - options.kernel % 2) // 4 + 1) // 8)
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)
        self.blocks = nn.Sequential(
            nn.Sequential(_over_time(1, f1, options.kernel), nn.BatchNorm2d(f1, eps=1e-3)),
            nn.Sequential(
                SpatialFilters(f1, f2, (shape.channels, 1), groups=f1, bias=False),
                *_finish(f2, 4, options.dropout),
            ),
            nn.Sequential(
                _over_time(f2, f2, 16, groups=f2),
                _over_time(f2, f2, 1),
                *_finish(f2, 8, options.dropout),
            ),
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        return self.encode(standardised(signals, self.microvolts))

    def encode(self, scaled: Tensor) -> Encoded:
        maps = self.blocks(rearrange(scaled, "b c t -> b 1 c t"))
        return Encoded(rearrange(maps, "b f 1 t -> b t f"), maps.flatten(1))

    def layers(self) -> list[nn.Module]:
        return list(self.blocks)
