"""Write the page of ``predict``: a heat map of channels by time, and traces of the top events.

For the heat map, the recording is divided into time bins of equal length. Each channel has the
highest probability of its windows in each bin.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from omni_fm.report import sentences
from omni_fm.report.figures import PAGE_WIDTH, shorten
from omni_fm.report.pages import TitledFigure, render_figures, write_page

_MAX_CHANNEL_LABELS = 64
_MAX_EVENT_CLASSES = 12  # rows of bars above the heat map
_MAX_LISTED_EVENTS = 10
_TRACE_POINTS = 2000  # much longer traces are thinned out to about this many points


@dataclass(frozen=True)
class Excerpt:
    """The signal around one event.

    Attributes
    ----------
    event : mapping
        The event's row, with its class (``trial_type``), and ``onset`` and ``duration`` in seconds.
    signals : ndarray, shape (n_channels, n_times)
        The signal in µV.
    channels : sequence of str
        The names of its channels.
    start : float
        The time of its first sample, in seconds on the recording's clock.
    sfreq : float
        The sampling rate in Hz.
    """

    event: Mapping[str, Any]
    signals: np.ndarray
    channels: Sequence[str]
    start: float
    sfreq: float


def write_prediction_page(
    out: Path,
    results: Mapping[str, Any],
    events: pd.DataFrame,
    heat_map: pd.DataFrame,
    excerpts: Sequence[Excerpt],
) -> None:
    """Write a prediction's ``report.html``.

    Parameters
    ----------
    out : Path
        The folder to write into.
    results : mapping
        The content of ``results.json``.
    events : DataFrame
        All events, with the most probable first.
    heat_map : DataFrame, shape (n_channels, n_bins)
        Probabilities, or NaN where there is no window. The index holds the names of the channels,
        and the columns are the times in seconds at which the bins end.
    excerpts : sequence of Excerpt
        The events to draw.
    """
    top_events = events.head(_MAX_LISTED_EVENTS).fillna({"channel": "all"})
    if "leading_channels" in events:
        top_events["channel"] = top_events["leading_channels"]
    top_events = top_events[
        ["trial_type", "channel", "onset", "duration", "probability", "clipped"]
    ]
    write_page(
        out,
        "prediction.html",
        results=results,
        summary=sentences.prediction_summary(results),
        events=top_events.to_dict("records"),
        figures=render_figures(_figures(results, events, heat_map, excerpts)),
    )


def _figures(
    results: Mapping[str, Any],
    events: pd.DataFrame,
    heat_map: pd.DataFrame,
    excerpts: Sequence[Excerpt],
) -> Iterator[TitledFigure]:
    # results["mapped"] names the classes that the heat map shows, and results["events"] has the
    # number of events of each class.
    caption = (
        f"The highest probability of {results['mapped']} for each channel and time. Grey means "
        "that there is no window. The bars at the top are the events."
    )
    classes = list(results["events"])[:_MAX_EVENT_CLASSES]
    yield "Channels by time", caption, _plot_heat_map(heat_map, events, classes)

    caption = "The signal after the model's preprocessing. The event is shaded."
    for number, excerpt in enumerate(excerpts, 1):
        title = f"Event {number}: {excerpt.event['trial_type']} at {excerpt.event['onset']:,.1f} s"
        yield title, caption, _plot_excerpt(excerpt)


def _time_unit(seconds: float) -> tuple[str, int]:
    """Return the name of a unit that suits an axis of this length, and its length in seconds."""
    if seconds > 3 * 3600:
        return "hours", 3600
    if seconds > 600:
        return "minutes", 60
    return "seconds", 1


def _plot_heat_map(heat_map: pd.DataFrame, events: pd.DataFrame, classes: Sequence[str]) -> Figure:
    n_channels, n_bins = heat_map.shape
    end_seconds = heat_map.columns[-1]
    unit, seconds_per_unit = _time_unit(end_seconds)
    end = end_seconds / seconds_per_unit
    n_bar_rows = max(1, len(classes))
    bars_height = 0.2 * n_bar_rows  # inches
    map_height = float(np.clip(0.17 * n_channels, 0.8, 9))
    figure = Figure(figsize=(PAGE_WIDTH, 0.8 + (bars_height + map_height)))
    bar_axes, map_axes = figure.subplots(2, sharex=True, height_ratios=(bars_height, map_height))

    image = map_axes.imshow(
        heat_map.to_numpy(),
        cmap=colormaps["magma_r"].with_extremes(bad="0.8"),
        vmin=0,
        vmax=1,
        aspect="auto",
        interpolation="none",
        extent=(0, end, n_channels - 0.5, -0.5),
    )
    figure.colorbar(image, ax=map_axes, label="probability", pad=0.01, aspect=6 * map_height)
    labelled_rows = range(0, n_channels, math.ceil(n_channels / _MAX_CHANNEL_LABELS))
    channel_names = [shorten(heat_map.index[row]) for row in labelled_rows]
    map_axes.set_yticks(labelled_rows, channel_names, fontsize=7)
    map_axes.set_xlabel(f"{unit} from the recording's start")

    bin_width = end / n_bins
    for row, name in enumerate(classes):
        runs = _bins_with_events(events[events["trial_type"] == name], heat_map.columns)
        bars = [(first * bin_width, (stop - first) * bin_width) for first, stop in runs]
        bar_axes.broken_barh(bars, (row - 0.4, 0.8), color=f"C{row}")
    bar_axes.set_yticks(range(len(classes)), [shorten(name) for name in classes], fontsize=7)
    bar_axes.set_ylim(n_bar_rows - 0.5, -0.5)
    bar_axes.tick_params(length=0)
    bar_axes.spines[:].set_visible(False)
    return figure


def _bins_with_events(events: pd.DataFrame, bin_ends: pd.Index) -> np.ndarray:
    """Return the runs of bins that events touch, as rows of (first bin, bin after the last)."""
    # Drawing runs of bins instead of events keeps the page small, however many events there are.
    n_bins = len(bin_ends)
    first = np.searchsorted(bin_ends, events["onset"], side="right").clip(max=n_bins - 1)
    last = np.searchsorted(bin_ends, events["onset"] + events["duration"]).clip(first, n_bins - 1)
    # The running sum of these changes is the number of events in each bin.
    changes = np.zeros(n_bins + 1, int)
    np.add.at(changes, first, 1)
    np.add.at(changes, last + 1, -1)
    has_event = changes.cumsum() > 0
    # The value changes at the start of each run of bins, and again after its end.
    return np.flatnonzero(np.diff(has_event, prepend=False)).reshape(-1, 2)


def _plot_excerpt(excerpt: Excerpt) -> Figure:
    signals = excerpt.signals - np.median(excerpt.signals, axis=1, keepdims=True)
    n_channels, n_times = signals.shape
    # The traces lie one typical range apart. That is rounded to one digit, for the scale bar.
    typical_range = max(np.median(np.ptp(signals, axis=1)), 1e-3)
    spacing = float(f"{typical_range:.1g}")
    times = excerpt.start + np.arange(n_times) / excerpt.sfreq
    start, end = times[0], times[-1]
    signals, times = _thin_out(signals, times)

    height = 1.0 + max(0.9, 0.3 * n_channels)  # inches
    figure = Figure(figsize=(PAGE_WIDTH, height))
    # The margins are fixed, because an automatic layout would draw every trace twice.
    figure.set_layout_engine("none")
    axes = figure.add_axes((0.1, 0.45 / height, 0.83, 1 - 0.5 / height), xlim=(start, end))
    axes.set_xlabel("seconds from the recording's start")
    offsets = -spacing * np.arange(n_channels)
    axes.plot(times, (signals + offsets[:, None]).T, color="0.15", lw=0.5, rasterized=True)
    onset = excerpt.event["onset"]
    axes.axvspan(onset, onset + excerpt.event["duration"], color="C1", alpha=0.18)
    axes.set_yticks(offsets, [shorten(name, 14) for name in excerpt.channels], fontsize=7)
    axes.ticklabel_format(axis="x", useOffset=False)

    scale_bar_x = end + 0.01 * (end - start)
    axes.plot([scale_bar_x, scale_bar_x], [-spacing / 2, spacing / 2], color="0.15", clip_on=False)
    axes.text(scale_bar_x, 0, f" {spacing:g} µV", va="center", fontsize=7)
    return figure


def _thin_out(signals: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace each group of samples by its minimum and maximum, so spikes keep their height."""
    group_size = len(times) // (_TRACE_POINTS // 2)
    if group_size <= 2:
        return signals, times
    starts = np.arange(0, len(times), group_size)
    minima = np.minimum.reduceat(signals, starts, axis=1)
    maxima = np.maximum.reduceat(signals, starts, axis=1)
    return np.stack([minima, maxima], axis=-1).reshape(len(signals), -1), times[starts].repeat(2)
