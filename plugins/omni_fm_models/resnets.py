"""Implement the two models of the Omni-iEEG paper (Appendix E) that run ResNet-18 on an image.

The image is a time-frequency map of one channel: the magnitude of the Morlet wavelet transform at
evenly spaced frequencies. Each image is scaled to run from 0 to 1. The ResNet comes from timm.

- PyHFO (Zhang et al., Journal of Neural Engineering 21, 036023, 2024) classifies the image of one
  event.
- TimeConv-CNN classifies the image of a whole minute. It first shortens the image with two strided
  convolutions in time.

Departures from the Omni-iEEG paper:

- The weights start at random.
- The classification head is one linear layer. It is not in this file: fine-tuning adds it.
- An event's image is computed directly at its final size, and is not resized.
"""

from contextlib import nullcontext

import torch
from einops import rearrange
from timm.models.resnet import BasicBlock, ResNet
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
from omni_fm.signals import MorletImage
from omni_fm_models.omni_ieeg_options import MorletResNetOptions, PyHfoOptions, TimeConvOptions
from omni_fm_models.windows import Crop, require_samples

_N_STAGES = 4
# The ResNet's last strided convolution gets one column for this many columns of the ResNet's input.
_COLUMNS_PER_LAST_COLUMN = 16

# The two convolutions at the front of TimeConv-CNN.
_FIRST_STRIDE = 25
_FIRST_MAPS = 16
_SECOND_STRIDE = 10
_SECOND_MAPS = 32


class _MorletResNet(Encoder):
    """Run a ResNet on a window's Morlet image. The embedding is the mean of the last feature maps.

    Parameters
    ----------
    options : MorletResNetOptions
    shape : WindowShape
        The windows that the encoder is built for.
    front_layers : list of nn.Module
        Layers between the image and the ResNet.
    n_input_maps : int
        The number of feature maps that reach the ResNet.
    crop : float, optional
        The image covers this many seconds in the middle of the window. By default it covers all.
    n_times : int, optional
        The number of columns in the image. By default there is one for each sample.
    """

    front_stride = 1  # the factor by which the front layers shorten the time axis

    def __init__(
        self,
        options: MorletResNetOptions,
        shape: WindowShape,
        front_layers: list[nn.Module],
        n_input_maps: int,
        crop: float | None = None,
        n_times: int | None = None,
    ) -> None:
        super().__init__()
        self.morlet = MorletImage(
            shape.sfreq, options.low, options.high, options.frequencies, crop=crop, times=n_times
        )
        self.notes = self.morlet.notes
        self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq)
        stage_widths = tuple(options.width * 2**stage for stage in range(_N_STAGES))
        self.dim = stage_widths[-1]
        resnet = ResNet(
            BasicBlock,
            (options.blocks,) * _N_STAGES,
            num_classes=0,
            in_chans=n_input_maps,
            channels=stage_widths,
        )
        self.stages = nn.Sequential(
            *front_layers,
            nn.Sequential(resnet.conv1, resnet.bn1, resnet.act1, resnet.maxpool),
            resnet.layer1,
            resnet.layer2,
            resnet.layer3,
            nn.Sequential(resnet.layer4, nn.Dropout(options.dropout)),
        )

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, 1, time) in µV. Each position in the last feature map gives one token."""
        image = self.morlet(standardised(signals))  # (batch, 1, frequencies, times)
        # Avoid a fault in torch. In 16 bits on a CPU, a strided convolution of a feature map that
        # is one column wide gets a weight gradient that holds uninitialised memory.
        n_resnet_columns = image.shape[-1] // self.front_stride
        needs_float32 = n_resnet_columns <= _COLUMNS_PER_LAST_COLUMN and image.is_cpu
        with torch.autocast("cpu", enabled=False) if needs_float32 else nullcontext():
            tokens = rearrange(self.stages(image), "batch dim freq time -> batch (freq time) dim")
        return Encoded(tokens=tokens, embedding=tokens.mean(dim=1))

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output. Each stage of the ResNet is one layer."""
        return list(self.stages)


class PyHfo(_MorletResNet):
    """Encode the event in the middle of a single-channel window, from its Morlet image."""

    def __init__(self, options: PyHfoOptions, shape: WindowShape) -> None:
        super().__init__(
            options,
            shape,
            front_layers=[],
            n_input_maps=1,
            crop=options.crop,
            n_times=options.times,
        )
        # The Morlet transform does the cropping. Crop only supplies the user's note about it.
        self.notes = [*self.notes, *Crop(options.crop, shape).notes]


class TimeConv(_MorletResNet):
    """Encode a long single-channel window, from a Morlet image that is first shortened in time."""

    front_stride = _FIRST_STRIDE * _SECOND_STRIDE

    def __init__(self, options: TimeConvOptions, shape: WindowShape) -> None:
        require_samples(shape, self.front_stride)
        front = nn.Sequential(
            _strided_convolution(1, _FIRST_MAPS, _FIRST_STRIDE),
            nn.ReLU(),
            _strided_convolution(_FIRST_MAPS, _SECOND_MAPS, _SECOND_STRIDE),
            nn.ReLU(),
        )
        super().__init__(options, shape, front_layers=[front], n_input_maps=_SECOND_MAPS)


def _strided_convolution(n_inputs: int, n_outputs: int, stride: int) -> nn.Conv2d:
    """Shorten the time axis by ``stride``, and keep the number of frequencies."""
    return nn.Conv2d(n_inputs, n_outputs, (3, stride), stride=(1, stride), padding=(1, 0))
