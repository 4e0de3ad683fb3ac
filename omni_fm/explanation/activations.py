"""Each layer's output for one window, as an image."""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

from omni_fm.extension.networks import Encoder
from omni_fm.models.network import infer


def first_input(encoder: Encoder, window: np.ndarray) -> np.ndarray:
    """Return the part of (channels, time) that the encoder takes first, in one pass."""
    needs = encoder.needs
    channels = len(window) if needs.any_channels else needs.channels
    return window[:channels, needs.pieces(window.shape[-1])[0]]


def activations(encoder: Encoder, window: np.ndarray, sfreq: float) -> list[np.ndarray]:
    """Return (units, positions) for each layer."""
    layers = encoder.layers()
    outputs: dict[int, Tensor] = {}

    def keep(number: int, module: nn.Module, inputs: object, output: Any) -> None:
        first = output[0] if isinstance(output, tuple) and output else output
        if isinstance(first, Tensor) and first.ndim > 1:
            outputs[number] = first.clone()

    # A layer may be a group that nothing calls. Its output is then that of its last part to finish.
    hooks = [
        module.register_forward_hook(partial(keep, number))
        for number, layer in enumerate(layers)
        for module in layer.modules()
    ]
    try:
        infer(encoder, encoder.embed, window[None], np.array([sfreq]))
    finally:
        for hook in hooks:
            hook.remove()
    return [_image(outputs[number], layers[number]) for number in sorted(outputs)]


def _image(output: Tensor, layer: nn.Module) -> np.ndarray:
    """Keep the axis of units and the last of the others, and average over the rest."""
    values = output.float().mean(dim=0)
    if _has_units_last(layer, output):
        values = values.movedim(-1, 0)
    sizes = [size for size in values.shape if size > 1] or [1]
    positions = sizes[-1] if len(sizes) > 1 else 1
    return values.reshape(sizes[0], -1, positions).mean(dim=1).cpu().numpy()


def _has_units_last(layer: nn.Module, output: Tensor) -> bool:
    """Convolutions put their maps first, unless a dense layer or a transposition follows."""
    parts = list(layer.modules())
    widths = {part.out_features for part in parts if isinstance(part, nn.Linear)}
    widths |= {part.normalized_shape[-1] for part in parts if isinstance(part, nn.LayerNorm)}
    convolves = any(isinstance(part, nn.Conv1d | nn.Conv2d) for part in parts)
    transposed = output.ndim == 3 and output.stride(1) < output.stride(2)
    return output.shape[-1] in widths or transposed or not convolves
