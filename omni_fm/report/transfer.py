"""Draws where the source and the target of transfers lie among their models' embeddings."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from omni_fm.report.figures import short
from omni_fm.report.pages import Titled

MAP = "map.parquet"
_MOST_MAPS, _COLUMNS = 16, 4
_CAPTION = (
    "t-SNE of the embeddings of the source's training windows and the target's test windows, as "
    "many of each class. Where the transfer works, dots and crosses of one colour lie together."
)


def transfer_maps(runs: Mapping[str, Path]) -> Iterator[Titled]:
    """Take run folders by their titles, and yield one figure if any has a map."""
    found = [(name, run / MAP) for name, run in runs.items() if (run / MAP).exists()]
    if not (shown := found[:_MOST_MAPS]):
        return
    columns = min(len(shown), _COLUMNS)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(9.5, 0.4 + 2.6 * rows) if len(shown) > 1 else (4.6, 3.4))
    for number, (name, path) in enumerate(shown, 1):
        table, axes = pd.read_parquet(path), figure.add_subplot(rows, columns, number)
        table["colour"] = pd.factorize(table["class"], sort=True)[0]
        for (target, colour), own in table.groupby(["target", "colour"]):
            label = f"{'target' if target else 'source'}, {short(own['class'].iloc[0], 16)}"
            axes.plot(
                *(own["x"], own["y"], "x" if target else "o"),
                color=f"C{colour}",
                alpha=1 if target else 0.35,
                ms=3.5,
                mew=0.8 * target,
                label=label,
                rasterized=True,
            )
        axes.set_title(textwrap.fill(short(name, 100), 38), fontsize=7.5)
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set(visible=True, color="0.8")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=max(2, columns)
    )
    more = f" These are the first {len(shown)} of {len(found)}." * (len(found) > len(shown))
    yield "Source and target", _CAPTION + more, figure
