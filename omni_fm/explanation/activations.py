"""Record each layer's output for a few example windows, as images of units by positions.

A *unit* is one feature or filter of a layer, and a *position* is a token or a time step. The
windows are read from a shard set (a folder of stored windows) by their *row* number in its *index*,
the table that lists them.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor, nn

from omni_fm.extension.encoder import Encoder
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.runner import embedding_forward
from omni_fm.recipes.schemas import ExplainRecipe
from omni_fm.report.explanation import Example


def layer_examples(
    encoder: Encoder, windows: ShardExamples, sample: pd.DataFrame, recipe: ExplainRecipe
) -> Iterator[Example]:
    """Yield each example window with its title and the images of the encoder's layers.

    ``sample`` lists the drawn windows by ``row``, and has their ``class`` if there is a task. The
    examples are the ``rows`` that the user's ``recipe`` names. If it names none, they are the first
    windows of the sample, with at most one for each class.
    """
    class_of_row = {}
    if "class" in sample:
        class_of_row = dict(zip(sample["row"], sample["class"], strict=True))
        sample = sample.drop_duplicates("class")
    for row in recipe.rows or sample["row"].head(recipe.examples):
        window, sfreq = windows.read_row(row)
        window = _first_piece(encoder, window)
        entry = windows.source.shards.index.iloc[row]
        channel = windows.source.channel_names(row)[0]
        title = f"{entry['recording']} {channel} at {entry['onset']:,.1f} s (row {row})"
        if row in class_of_row:
            title = f"{class_of_row[row]}: {title}"
        yield Example(title, window[0], sfreq, activations(encoder, window, sfreq))


def _first_piece(encoder: Encoder, window: np.ndarray) -> np.ndarray:
    """Crop a window to the channels and samples that the encoder takes in its first pass."""
    needs = encoder.needs  # the shape of input that the encoder accepts
    n_channels = len(window) if needs.any_channels else needs.channels
    time_slices = needs.pieces(window.shape[-1])
    return window[:n_channels, time_slices[0]]


def activations(encoder: Encoder, window: np.ndarray, sfreq: float) -> list[np.ndarray]:
    """Run one window, (channels, time), and return an image (units, positions) for each layer."""
    layers = encoder.layers()
    outputs: dict[int, Tensor] = {}

    def record(number: int, module: nn.Module, inputs: object, output: Any) -> None:
        first = output[0] if isinstance(output, tuple) and output else output
        if isinstance(first, Tensor) and first.ndim > 1:
            outputs[number] = first.clone()

    # A layer may be a container, such as a ModuleList, whose own forward is never called. So every
    # submodule gets a hook too, and the output of the last one to finish is kept.
    hooks = [
        module.register_forward_hook(partial(record, number))
        for number, layer in enumerate(layers)
        for module in layer.modules()
    ]
    try:
        embedding_forward(encoder)(window[None], np.array([sfreq]))
    finally:
        for hook in hooks:
            hook.remove()
    return [_image(outputs[number], layers[number]) for number in sorted(outputs)]


def _image(output: Tensor, layer: nn.Module) -> np.ndarray:
    """Reduce a layer's output to (units, positions), by averaging over any axes between them."""
    values = output.float().mean(dim=0)  # over the batch
    if _has_units_last(layer, output):
        values = values.movedim(-1, 0)
    # Ignore axes of length 1. The first remaining axis has the units, and the last the positions.
    sizes = [size for size in values.shape if size > 1] or [1]
    n_positions = sizes[-1] if len(sizes) > 1 else 1
    return values.reshape(sizes[0], -1, n_positions).mean(dim=1).cpu().numpy()


def _has_units_last(layer: nn.Module, output: Tensor) -> bool:
    """Guess whether the units are on the last axis. Convolutions put them after the batch axis."""
    modules = list(layer.modules())
    last_axis_sizes = {module.out_features for module in modules if isinstance(module, nn.Linear)}
    last_axis_sizes |= {
        module.normalized_shape[-1] for module in modules if isinstance(module, nn.LayerNorm)
    }
    has_convolution = any(isinstance(module, nn.Conv1d | nn.Conv2d) for module in modules)
    # These strides show that a convolution's (batch, units, positions) was transposed afterwards.
    is_transposed = output.ndim == 3 and output.stride(1) < output.stride(2)
    return output.shape[-1] in last_axis_sizes or is_transposed or not has_convolution
