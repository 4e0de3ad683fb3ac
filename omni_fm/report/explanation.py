"""The page and the tables of ``explain``."""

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
from omni_fm.report.figures import short
from omni_fm.report.pages import Titled, drawn, write_page
from omni_fm.signals.morlet import Morlet
from omni_fm.tables.writing import write_sheet

ALIKE = 0.5  # the correlation from which a dimension counts as following a feature

_MOST_LAYERS, _MOST_NAMES, _PIXELS = 8, 10, 400


@dataclass(frozen=True)
class Example:
    title: str
    trace: np.ndarray  # µV
    sfreq: float
    layers: Sequence[np.ndarray]  # (units, positions)


def write_explanation(
    out: Path,
    results: Mapping[str, Any],
    examples: Sequence[Example],
    similarity: pd.DataFrame,
    shap: pd.DataFrame,
    places: pd.DataFrame,
    own: Iterable[Titled],
) -> None:
    tables = {
        "map.csv": places,
        "similarity.csv": similarity.T.reset_index(names="dimension"),
        "attribution.csv": shap,
    }
    for name, table in tables.items():
        write_sheet(out / name, list(table.columns), table.itertuples(index=False))

    def titled() -> Iterator[Titled]:
        caption = (
            "t-SNE. Neighbours are alike; the gaps between groups and their sizes mean little."
        )
        yield "A map of the embeddings", caption, _map(places)
        caption = (
            "The absolute cosine similarity, over windows and after centring, of each dimension "
            "of the embedding to each feature. The dimensions are sorted within each row."
        )
        yield "Likeness to classic features", caption, _similarity(similarity, results["features"])
        if results["bands"]:
            caption = (
                f"The mean absolute SHAP value over {results['attributed']:,} windows, with its "
                "standard error: how far the output moves when a band comes from another window. "
                "An output is a class's probability, or the embedding's cosine with its own."
            )
            yield "Attribution by frequency band", caption, _bands(shap)

    caption = (
        "The trace, its Morlet magnitude in decibels, and each layer's units by its positions. "
        "If the model has a class token, that is the first."
    )
    write_page(
        out,
        "explanation.html",
        results=results,
        confounding=results["corpus_test"] and sentences.confounding(results["corpus_test"]),
        figures=drawn(titled()),
        own=drawn(own),
        examples=drawn((example.title, caption, _layers(example)) for example in examples),
    )


def _map(places: pd.DataFrame) -> Figure:
    columns = {"class": "class", "person": "subject", "corpus": "corpus"}
    shown = [column for column in columns if column in places]
    figure = Figure(figsize=(9.5, 1.1 + 9.5 / len(shown) * (1 if len(shown) > 2 else 0.8)))
    for axes, column in zip(figure.subplots(1, len(shown)), shown, strict=True):
        codes, names = pd.factorize(places[column], sort=True)
        palette = colormaps["tab10" if len(names) <= _MOST_NAMES else "tab20"]
        size = float(np.clip(8000 / len(places), 3, 16))
        axes.scatter(
            places["x"], places["y"], size, palette(codes % palette.N), lw=0, rasterized=True
        )
        axes.set(title=f"By {columns[column]} ({len(names):,})", xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="0.8")
        if len(names) <= _MOST_NAMES:
            dots = [axes.plot([], [], "o", ms=4, color=palette(k))[0] for k in range(len(names))]
            labels = [
                short(name.split("/")[-1] if column == "person" else name, 20) for name in names
            ]
            place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
            axes.legend(
                dots, labels, ncols=2, fontsize=7, handletextpad=0, columnspacing=0.5, **place
            )
    return figure


def _similarity(similarity: pd.DataFrame, summary: Sequence[Mapping[str, Any]]) -> Figure:
    figure = Figure(figsize=(9.5, 3.3))
    axes = figure.add_subplot(xlabel="share of the dimensions (%)")
    ordered = np.sort(similarity.abs().to_numpy(), axis=1)[:, ::-1]
    extent = (0, 100, len(ordered) - 0.5, -0.5)
    shown = ordered[:, :: -(-ordered.shape[1] // _PIXELS)]
    image = axes.imshow(
        shown, "magma_r", vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent
    )
    axes.set_yticks(range(len(ordered)), [name.replace("_", " ") for name in similarity.index])
    shares = [f"{own['share_alike']:.0%} above {ALIKE}" for own in summary]
    axes.secondary_yaxis("right").set_yticks(range(len(ordered)), shares, fontsize=8)
    figure.colorbar(image, label="similarity", pad=0.01)
    return figure


def _bands(shap: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9.5, 2.6))
    axes = figure.add_subplot(ylabel="mean |SHAP|")
    bands, outputs = shap["band"].unique(), shap["output"].unique()[:_MOST_NAMES]
    width, bars = 0.8 / len(outputs), []
    for number, output in enumerate(outputs):
        own = shap[shap["output"] == output]
        sizes = own["value"].abs().groupby(own["band"], sort=False)
        left = np.arange(len(bands)) - 0.4 + (number + 0.5) * width
        bars.append(
            axes.bar(left, sizes.mean(), width, yerr=sizes.sem().fillna(0), error_kw={"lw": 0.7})
        )
    axes.set_xticks(range(len(bands)), bands)
    axes.legend(bars, [short(name) for name in outputs], loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _layers(example: Example) -> Figure:
    count = len(example.layers)
    numbers = np.unique(np.linspace(0, count - 1, min(count, _MOST_LAYERS)).round().astype(int))
    figure = Figure(figsize=(4.8, 2.3 + 0.62 * len(numbers)))
    trace, spectrum, *panels = figure.subplots(
        2 + len(numbers), height_ratios=[1.3, 1.6, *[1] * len(numbers)]
    )
    seconds = len(example.trace) / example.sfreq
    times = np.arange(len(example.trace)) / example.sfreq
    trace.plot(times, example.trace, color="0.15", lw=0.5, rasterized=True)
    trace.set(ylabel="µV", xlim=(0, seconds), xticklabels=[])
    _spectrogram(spectrum, example, seconds)
    for axes, number in zip(panels, numbers, strict=True):
        values = example.layers[number]
        # Each unit has a level of its own, which would hide what changes along the window.
        values = values - values.mean(axis=1, keepdims=True) * (values.shape[1] > 1)
        limit = np.percentile(abs(values), 99) or 1.0
        axes.imshow(
            values, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
        )
        axes.set(xticks=[], yticks=[], ylabel=f"layer {number + 1}")
    figure.align_ylabels()
    return figure


def _spectrogram(axes: Axes, example: Example, seconds: float) -> None:
    high = 0.45 * example.sfreq
    frequencies = np.geomspace(min(max(1.0, 6 / seconds), high / 2), high, 64)
    morlet = Morlet(
        example.sfreq, frequencies, cycles=1, times=min(len(example.trace), 2 * _PIXELS)
    )
    magnitude = morlet(example.trace - example.trace.mean()).numpy()
    decibels = 20 * np.log10(magnitude + 1e-6)
    times = np.linspace(0, seconds, decibels.shape[1])
    axes.pcolormesh(times, frequencies, decibels, vmin=decibels.max() - 50, rasterized=True)
    ticks = [hertz for hertz in (1, 3, 10, 30, 100, 300, 1000) if frequencies[0] <= hertz <= high]
    axes.set(yscale="log", ylabel="Hz", xlim=(0, seconds))
    axes.set_yticks(ticks, map(str, ticks))
    axes.minorticks_off()
    axes.xaxis.set_major_formatter("{x:g} s")
