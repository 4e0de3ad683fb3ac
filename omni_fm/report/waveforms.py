"""Write the page and the table of ``waveforms``, which show each channel's average spike."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from omni_fm.report.figures import PAGE_WIDTH, shorten
from omni_fm.report.pages import TitledFigure, render_figures, write_page
from omni_fm.tables.writing import write_sheet

WAVEFORMS_TABLE = "waveforms.csv"

_MAX_PANELS = 24
_PANELS_PER_ROW = 4


@dataclass(frozen=True)
class AverageWaveform:
    """The average of one channel's events whose peaks have the same sign.

    Attributes
    ----------
    channel : str
        The name of the channel.
    sign : {"positive", "negative"}
        The sign of the peaks.
    n_events : int
        The number of events that were averaged.
    mean, sd : ndarray, shape (n_times,)
        Their mean and standard deviation, in µV.
    """

    channel: str
    sign: str
    n_events: int
    mean: np.ndarray
    sd: np.ndarray


def write_waveforms(
    out: Path, results: Mapping[str, Any], averages: Sequence[AverageWaveform], times: np.ndarray
) -> None:
    """Write ``waveforms.csv`` and ``report.html`` into the folder ``out``.

    ``averages`` is sorted by the number of events, with the largest first. ``times`` is in seconds
    from the peak.
    """
    # The column `peak` holds the sign of the peak ("positive" or "negative"), not its height.
    columns = ["channel", "peak", "events", "time", "mean", "sd"]
    write_sheet(out / WAVEFORMS_TABLE, columns, _table_rows(averages, times))
    figures = render_figures(_figures(averages, times))
    write_page(out, "waveforms.html", results=results, figures=figures)


def _table_rows(averages: Sequence[AverageWaveform], times: np.ndarray) -> Iterator[list[Any]]:
    for average in averages:
        samples = zip(times.tolist(), average.mean.tolist(), average.sd.tolist(), strict=True)
        for time, mean, sd in samples:
            yield [
                average.channel,
                average.sign,
                average.n_events,
                time,
                round(mean, 3),
                round(sd, 3),
            ]


def _figures(averages: Sequence[AverageWaveform], times: np.ndarray) -> Iterator[TitledFigure]:
    caption = (
        "The mean and SD in µV, against milliseconds from the peak. Positive and negative peaks "
        "are averaged separately. The number of events is in brackets."
    )
    yield "The channels with most events", caption, _plot_averages(averages[:_MAX_PANELS], times)


def _plot_averages(averages: Sequence[AverageWaveform], times: np.ndarray) -> Figure:
    n_rows = math.ceil(len(averages) / _PANELS_PER_ROW)
    figure = Figure(figsize=(PAGE_WIDTH, 1.8 * n_rows))
    milliseconds = 1000 * times
    for number, average in enumerate(averages, 1):
        axes = figure.add_subplot(n_rows, _PANELS_PER_ROW, number)
        axes.fill_between(
            milliseconds, average.mean - average.sd, average.mean + average.sd, alpha=0.25, lw=0
        )
        axes.plot(milliseconds, average.mean, lw=1)
        axes.set_title(f"{shorten(average.channel, 16)} ({average.n_events:,})", fontsize=9)
    return figure
