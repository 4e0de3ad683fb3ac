"""The page and the table of ``waveforms``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from omni_fm.report.figures import short
from omni_fm.report.pages import Titled, drawn, write_page
from omni_fm.tables.writing import write_sheet

_MOST_PANELS, _COLUMNS = 24, 4


@dataclass(frozen=True)
class Average:
    channel: str
    sign: str  # of the peaks
    count: int
    mean: np.ndarray  # µV
    sd: np.ndarray


def write_waveforms(
    out: Path, results: Mapping[str, Any], averages: Sequence[Average], times: np.ndarray
) -> None:
    rows = (
        (own.channel, own.sign, own.count, time, round(mean, 3), round(sd, 3))
        for own in averages
        for time, mean, sd in zip(times.tolist(), own.mean.tolist(), own.sd.tolist(), strict=True)
    )
    write_sheet(out / "waveforms.csv", ["channel", "peak", "events", "time", "mean", "sd"], rows)

    def titled() -> Iterator[Titled]:
        caption = (
            "The mean and SD in µV, by milliseconds from the peak. Each sign is averaged apart."
        )
        yield "The channels with most events", caption, _panels(averages[:_MOST_PANELS], times)

    write_page(out, "waveforms.html", results=results, figures=drawn(titled()))


def _panels(averages: Sequence[Average], times: np.ndarray) -> Figure:
    rows = -(-len(averages) // _COLUMNS)
    figure = Figure(figsize=(9.5, 1.8 * rows))
    for number, own in enumerate(averages, 1):
        axes = figure.add_subplot(rows, _COLUMNS, number)
        axes.fill_between(1000 * times, own.mean - own.sd, own.mean + own.sd, alpha=0.25, lw=0)
        axes.plot(1000 * times, own.mean, lw=1)
        axes.set_title(f"{short(own.channel, 16)} ({own.count:,})", fontsize=9)
    return figure
