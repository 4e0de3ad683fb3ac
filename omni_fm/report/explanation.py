"""Write the page and the tables of ``explain``, which show what a model has learned.

The page has a t-SNE map of the embeddings, their similarity to classic EEG features, the SHAP
values of frequency bands, and the output of each layer for a few example windows.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omni_fm.report import sentences
from omni_fm.report.figures import PAGE_WIDTH, shorten
from omni_fm.report.pages import TitledFigure, render_figures, write_page
from omni_fm.signals.morlet import Morlet
from omni_fm.tables.writing import write_sheet

# A dimension of the embedding counts as similar to a feature above this absolute correlation.
SIMILARITY_THRESHOLD = 0.5

_MAX_LAYERS = 8
_MAX_LEGEND_ENTRIES = 10
_MAX_SIMILARITY_COLUMNS = 400
_MAX_SPECTROGRAM_COLUMNS = 800
_N_FREQUENCIES = 64
_SPECTROGRAM_RANGE = 50  # decibels below the maximum
# The columns by which the map is coloured, with the words that the page uses for them.
_MAP_COLOURINGS = {"class": "class", "person": "subject", "corpus": "corpus"}


@dataclass(frozen=True)
class Example:
    """One window, with what each layer of the encoder makes of it.

    Attributes
    ----------
    title : str
        The title of its figure.
    trace : ndarray, shape (n_times,)
        The signal in µV.
    sfreq : float
        The sampling rate in Hz.
    layers : sequence of ndarray, each of shape (n_units, n_positions)
        The output of each layer, with a row for each hidden unit and a column for each token.
    """

    title: str
    trace: np.ndarray
    sfreq: float
    layers: Sequence[np.ndarray]


def write_explanation(
    out: Path,
    results: Mapping[str, Any],
    examples: Sequence[Example],
    similarity: pd.DataFrame,
    shap: pd.DataFrame,
    embedding_map: pd.DataFrame,
    network_figures: Iterable[TitledFigure],
) -> None:
    """Write ``report.html``, ``map.csv``, ``similarity.csv`` and ``attribution.csv``.

    Parameters
    ----------
    out : Path
        The folder to write into.
    results : mapping
        The content of ``results.json``.
    examples : sequence of Example
        The windows whose layers are drawn.
    similarity : DataFrame, shape (n_features, dim)
        The similarity of each classic feature to each dimension of the embedding.
    shap : DataFrame
        The SHAP ``value`` for each window, frequency ``band`` and ``output`` of the model.
    embedding_map : DataFrame
        For each window, the t-SNE coordinates ``x`` and ``y``, the ``person``, the ``corpus``, and
        the ``class`` if there is one.
    network_figures : iterable of (title, caption, figure)
        Further figures, which the network's plugin draws.
    """
    tables = {
        "map.csv": embedding_map,
        "similarity.csv": similarity.T.reset_index(names="dimension"),
        "attribution.csv": shap,
    }
    for name, table in tables.items():
        write_sheet(out / name, list(table.columns), table.itertuples(index=False))

    corpus_test = results["corpus_test"]
    write_page(
        out,
        "explanation.html",
        results=results,
        confounding=sentences.confounding_summary(corpus_test) if corpus_test else None,
        figures=render_figures(_figures(results, similarity, shap, embedding_map)),
        network_figures=render_figures(network_figures),
        examples=render_figures(_example_figures(examples)),
    )


def _figures(
    results: Mapping[str, Any],
    similarity: pd.DataFrame,
    shap: pd.DataFrame,
    embedding_map: pd.DataFrame,
) -> Iterator[TitledFigure]:
    caption = (
        "t-SNE, with one dot for each window. Nearby dots have similar embeddings. The sizes of "
        "the groups and the gaps between them mean little."
    )
    yield "A map of the embeddings", caption, _plot_embedding_map(embedding_map)

    caption = (
        "The absolute cosine similarity, over windows and after centring, of each dimension of the "
        "embedding to each feature. The dimensions are sorted within each row."
    )
    figure = _plot_similarity(similarity, results["features"])
    yield "Similarity to classic features", caption, figure

    if results["bands"]:
        caption = (
            f"The mean absolute SHAP value over {results['attributed']:,} windows, with its "
            "standard error: how far the output moves when a band is replaced by that of another "
            "window. The output is a class's probability or, for a model without classes, the "
            "cosine similarity of the embedding to that of the unchanged window."
        )
        yield "Attribution by frequency band", caption, _plot_band_attribution(shap)


def _example_figures(examples: Sequence[Example]) -> Iterator[TitledFigure]:
    caption = (
        "The signal, its Morlet spectrogram in decibels, and the output of each layer, with a row "
        "for each unit and a column for each position. If the model has a class token, that is "
        "the first column."
    )
    for example in examples:
        yield example.title, caption, _plot_example(example)


def _plot_embedding_map(points: pd.DataFrame) -> Figure:
    columns = [column for column in _MAP_COLOURINGS if column in points]
    # Two wide panels would be too tall as squares.
    height_to_width = 1 if len(columns) > 2 else 0.8
    figure = Figure(figsize=(PAGE_WIDTH, 1.1 + PAGE_WIDTH / len(columns) * height_to_width))
    dot_size = float(np.clip(8000 / len(points), 3, 16))  # the more dots, the smaller
    for axes, column in zip(figure.subplots(1, len(columns)), columns, strict=True):
        codes, names = pd.factorize(points[column], sort=True)
        has_legend = len(names) <= _MAX_LEGEND_ENTRIES
        palette = colormaps["tab10" if has_legend else "tab20"]
        colours = palette(codes % palette.N)
        axes.scatter(points["x"], points["y"], dot_size, colours, lw=0, rasterized=True)
        axes.set(title=f"By {_MAP_COLOURINGS[column]} ({len(names):,})", xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="0.8")
        if not has_legend:
            continue
        if column == "person":  # written as "dataset/subject"
            names = [name.split("/")[-1] for name in names]
        handles = [axes.plot([], [], "o", ms=4, color=palette(i))[0] for i in range(len(names))]
        axes.legend(
            handles,
            [shorten(name, 20) for name in names],
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            ncols=2,
            fontsize=7,
            handletextpad=0,
            columnspacing=0.5,
        )
    return figure


def _plot_similarity(similarity: pd.DataFrame, features: Sequence[Mapping[str, Any]]) -> Figure:
    n_features, n_dimensions = similarity.shape
    figure = Figure(figsize=(PAGE_WIDTH, 3.3))
    axes = figure.add_subplot(xlabel="share of the dimensions (%)")
    descending = np.sort(similarity.abs().to_numpy(), axis=1)[:, ::-1]
    step = math.ceil(n_dimensions / _MAX_SIMILARITY_COLUMNS)
    image = axes.imshow(
        descending[:, ::step],
        cmap="magma_r",
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="none",
        extent=(0, 100, n_features - 0.5, -0.5),
    )
    axes.set_yticks(range(n_features), [name.replace("_", " ") for name in similarity.index])
    shares = [f"{feature['share_alike']:.0%} above {SIMILARITY_THRESHOLD}" for feature in features]
    axes.secondary_yaxis("right").set_yticks(range(n_features), shares, fontsize=8)
    figure.colorbar(image, label="similarity", pad=0.01)
    return figure


def _plot_band_attribution(shap: pd.DataFrame) -> Figure:
    """Draw a group of bars for each band, with one bar for each output of the model."""
    figure = Figure(figsize=(PAGE_WIDTH, 2.6))
    axes = figure.add_subplot(ylabel="mean |SHAP|")
    bands = shap["band"].unique()
    outputs = shap["output"].unique()[:_MAX_LEGEND_ENTRIES]
    group_width = 0.8
    bar_width = group_width / len(outputs)
    bars = []
    for number, output in enumerate(outputs):
        rows = shap[shap["output"] == output]
        by_band = rows["value"].abs().groupby(rows["band"], sort=False)
        centres = np.arange(len(bands)) - group_width / 2 + (number + 0.5) * bar_width
        errors = by_band.sem().fillna(0)
        bars.append(axes.bar(centres, by_band.mean(), bar_width, yerr=errors, error_kw={"lw": 0.7}))
    axes.set_xticks(range(len(bands)), bands)
    axes.legend(bars, [shorten(name) for name in outputs], loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _plot_example(example: Example) -> Figure:
    # A deep encoder is shown by layers that are spread evenly from its first to its last.
    n_layers = len(example.layers)
    spread = np.linspace(0, n_layers - 1, min(n_layers, _MAX_LAYERS))
    layer_numbers = np.unique(spread.round().astype(int))
    figure = Figure(figsize=(4.8, 2.3 + 0.62 * len(layer_numbers)))
    height_ratios = [1.3, 1.6] + [1.0] * len(layer_numbers)
    trace_axes, spectrogram_axes, *layer_axes = figure.subplots(
        len(height_ratios), height_ratios=height_ratios
    )

    seconds = len(example.trace) / example.sfreq
    times = np.arange(len(example.trace)) / example.sfreq
    trace_axes.plot(times, example.trace, color="0.15", lw=0.5, rasterized=True)
    trace_axes.set(ylabel="µV", xlim=(0, seconds), xticklabels=[])
    _draw_spectrogram(spectrogram_axes, example, seconds)
    for axes, number in zip(layer_axes, layer_numbers, strict=True):
        _draw_layer(axes, example.layers[number], f"layer {number + 1}")
    figure.align_ylabels()
    return figure


def _draw_layer(axes: Axes, output: np.ndarray, label: str) -> None:
    if output.shape[1] > 1:
        # The units have different means, which would hide what changes along the window.
        output = output - output.mean(axis=1, keepdims=True)
    limit = float(np.percentile(abs(output), 99)) or 1.0
    axes.imshow(output, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[], ylabel=label)


def _draw_spectrogram(axes: Axes, example: Example, seconds: float) -> None:
    # From six cycles in the window, but at least 1 Hz, to just below the Nyquist frequency.
    highest = 0.45 * example.sfreq
    lowest = min(max(1.0, 6 / seconds), highest / 2)
    frequencies = np.geomspace(lowest, highest, _N_FREQUENCIES)
    n_columns = min(len(example.trace), _MAX_SPECTROGRAM_COLUMNS)
    morlet = Morlet(example.sfreq, frequencies, cycles=1, times=n_columns)
    magnitude = morlet(example.trace - example.trace.mean()).numpy()
    decibels = 20 * np.log10(magnitude + 1e-6)

    times = np.linspace(0, seconds, decibels.shape[1])
    floor = decibels.max() - _SPECTROGRAM_RANGE
    axes.pcolormesh(times, frequencies, decibels, vmin=floor, rasterized=True)
    ticks = [hertz for hertz in (1, 3, 10, 30, 100, 300, 1000) if lowest <= hertz <= highest]
    axes.set(yscale="log", ylabel="Hz", xlim=(0, seconds))
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.xaxis.set_major_formatter("{x:g} s")
