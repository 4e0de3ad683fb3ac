"""Record each layer's output for a few example windows, as images of units by positions."""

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
    """Show the recipe's ``rows`` or else the sample's first windows, one for each class."""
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
    """Of a window that the encoder takes in several passes, return what the first pass gets."""
    needs = encoder.needs
    channels = len(window) if needs.any_channels else needs.channels
    return window[:channels, needs.pieces(window.shape[-1])[0]]


def activations(encoder: Encoder, window: np.ndarray, sfreq: float) -> list[np.ndarray]:
    """Return (units, positions) for each layer, for one window (channels, time)."""
    layers = encoder.layers()
    outputs: dict[int, Tensor] = {}

    def record(number: int, module: nn.Module, inputs: object, output: Any) -> None:
        first = output[0] if isinstance(output, tuple) and output else output
        if isinstance(first, Tensor) and first.ndim > 1:
            outputs[number] = first.clone()

    # A layer may be a group that nothing calls. Its output is then that of its last part to finish.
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
    """Keep the axis of units and the last of the others, and average over the rest."""
    values = output.float().mean(dim=0)  # over the batch
    if _has_units_last(layer, output):
        values = values.movedim(-1, 0)
    sizes = [size for size in values.shape if size > 1] or [1]
    positions = sizes[-1] if len(sizes) > 1 else 1
    return values.reshape(sizes[0], -1, positions).mean(dim=1).cpu().numpy()


def _has_units_last(layer: nn.Module, output: Tensor) -> bool:
    """Guess the axis of units: first after a convolution, unless a dense layer follows it."""
    parts = list(layer.modules())
    widths = {part.out_features for part in parts if isinstance(part, nn.Linear)}
    widths |= {part.normalized_shape[-1] for part in parts if isinstance(part, nn.LayerNorm)}
    convolves = any(isinstance(part, nn.Conv1d | nn.Conv2d) for part in parts)
    transposed = output.ndim == 3 and output.stride(1) < output.stride(2)
    return output.shape[-1] in widths or transposed or not convolves
