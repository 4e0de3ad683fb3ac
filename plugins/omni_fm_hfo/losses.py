"""Measure how far the VAE's reconstruction of an image is from the original.

Each loss takes two tensors of shape (batch, 1, frequencies, times), and returns one value for each
image.
"""

import torch
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD
from timm.models.vgg import VGG, cfgs
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import InputError, load_strictly, read_weights

_PIXEL_LOSS_HINT = (
    "Or train without VGG16, on a multi-scale pixel loss, with objective.loss=pixels."
)
# relu1_2, relu2_2, relu3_3 and relu4_3 of VGG16, as in Johnson et al. (2016)
_COMPARED_LAYERS = (3, 8, 15, 22)


class PixelLoss(nn.Module):
    """The summed squared error, averaged over resolutions of 64, 32, 16 and 8 pixels."""

    def forward(self, reconstruction: Tensor, image: Tensor) -> Tensor:
        errors = []
        for pool_size in (1, 2, 4, 8):
            pooled = functional.avg_pool2d(reconstruction - image, pool_size)
            # A pooled pixel stands for pool_size² pixels of the image.
            errors.append(pool_size**2 * pooled.square().sum(dim=(1, 2, 3)))
        return torch.stack(errors).mean(dim=0)


class PerceptualLoss(nn.Module):
    """The mean squared difference of a frozen VGG16's feature maps, summed over four layers."""

    def __init__(self) -> None:
        super().__init__()
        # VGG16's classifier is not used, and would take half a gigabyte. mlp_ratio shrinks it.
        layers = VGG(cfgs["vgg16"], num_classes=0, mlp_ratio=1 / 4096).features
        self.features = layers[: _COMPARED_LAYERS[-1] + 1].requires_grad_(False)

    def load_weights(self, source: str | None) -> None:
        """Load VGG16's weights from a file, or from the Hugging Face Hub by name."""
        if not source:
            raise InputError(
                "The perceptual loss needs VGG16's weights. Set objective.weights to a file, or to "
                f"a Hub name such as timm/vgg16.tv_in1k. {_PIXEL_LOSS_HINT}"
            )
        try:
            tensors = read_weights(source)
            used_tensors = {key: tensors[key] for key in self.state_dict() if key in tensors}
            remedy = "Give the weights of VGG16 without batch norm."
            load_strictly(self, used_tensors, source, remedy)
        except InputError as error:
            raise InputError(f"objective.weights: {error} {_PIXEL_LOSS_HINT}") from None

    def forward(self, reconstruction: Tensor, image: Tensor) -> Tensor:
        pairs = zip(self._feature_maps(reconstruction), self._feature_maps(image), strict=True)
        errors = [
            (reconstructed.float() - original.float()).square().mean(dim=(1, 2, 3))
            for reconstructed, original in pairs
        ]
        return torch.stack(errors).sum(dim=0)

    def _feature_maps(self, image: Tensor) -> list[Tensor]:
        mean, sd = image.new_tensor([IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD])[..., None, None]
        maps = (image - mean) / sd  # Broadcasting turns the grey image into three colours.
        compared_maps = []
        for number, layer in enumerate(self.features):
            maps = layer(maps)
            if number in _COMPARED_LAYERS:
                compared_maps.append(maps)
        return compared_maps
