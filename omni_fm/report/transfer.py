"""Draw the embeddings of a transfer's source and target data, to show whether they overlap.

A *transfer* is a fine-tuning that trains on one set of data (the source) and is tested on another
(the target). Such a run saves a *map*: a table with a row for each of a sample of windows, which
has the t-SNE coordinates ``x`` and ``y``, the ``class``, and the boolean column ``target``, which
is True for a window of the target data.
"""

import math
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from omni_fm.report.figures import HALF_PAGE_SIZE, PAGE_WIDTH, shorten
from omni_fm.report.pages import TitledFigure

TRANSFER_MAP_FILE = "map.parquet"

_MAX_MAPS = 16
_MAPS_PER_ROW = 4
_CAPTION = (
    "t-SNE of the embeddings of the source's training windows and the target's test windows, with "
    "equally many of each class. Where the transfer works, dots and crosses of one colour lie "
    "together."
)


def transfer_maps(runs: Mapping[str, Path]) -> Iterator[TitledFigure]:
    """Yield one figure with a panel for each run that has a map, or nothing if none has.

    ``runs`` holds the folders of the runs, by the titles of their panels.
    """
    maps = [
        (title, run / TRANSFER_MAP_FILE)
        for title, run in runs.items()
        if (run / TRANSFER_MAP_FILE).exists()
    ]
    if not maps:
        return
    shown = maps[:_MAX_MAPS]
    n_columns = min(len(shown), _MAPS_PER_ROW)
    n_rows = math.ceil(len(shown) / n_columns)
    figure = Figure(figsize=(PAGE_WIDTH, 0.4 + 2.6 * n_rows) if len(shown) > 1 else HALF_PAGE_SIZE)
    for number, (title, path) in enumerate(shown, 1):
        axes = figure.add_subplot(n_rows, n_columns, number)
        _draw_map(axes, pd.read_parquet(path), title)
    # One legend, taken from the last panel, serves them all.
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=max(2, n_columns))

    caption = _CAPTION
    if len(maps) > len(shown):
        caption += f" These are the first {len(shown)} of {len(maps)} maps."
    yield "Source and target", caption, figure


def _draw_map(axes: Axes, table: pd.DataFrame, title: str) -> None:
    """Draw the source as pale dots and the target as crosses, with one colour for each class."""
    table["colour"] = pd.factorize(table["class"], sort=True)[0]
    for (is_target, colour), points in table.groupby(["target", "colour"]):
        side = "target" if is_target else "source"
        axes.plot(
            points["x"],
            points["y"],
            "x" if is_target else "o",
            color=f"C{colour}",
            alpha=1 if is_target else 0.35,
            markersize=3.5,
            markeredgewidth=0.8 if is_target else 0.0,
            label=f"{side}, {shorten(points['class'].iloc[0], 16)}",
            rasterized=True,
        )
    axes.set_title(textwrap.fill(shorten(title, 100), 38), fontsize=7.5)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="0.8")
