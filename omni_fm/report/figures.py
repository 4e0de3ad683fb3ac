"""Set the style of all figures, and draw the common ones, such as loss and ROC curves.

Figures are built without pyplot, so they need no display and leave no global state behind.
"""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

DPI = 120
PAGE_WIDTH = 9.5  # inches, of a figure that spans the page
HALF_PAGE_SIZE = (4.6, 3.4)  # inches, of a figure that has another beside it

_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name for a class or channel is just a character
    "svg.hashsalt": "omni-fm",  # the same figure always gives the same file
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_MAX_POINTS = 1000  # longer curves are thinned out, to keep the page small
_FEW_POINTS = 30  # shorter curves get a marker on each point
_MAX_LABELLED_CLASSES = 12  # more would not fit in a legend, or as numbers in a matrix
_MAX_UPRIGHT_CHARACTERS = 40  # tick labels that are longer in total get slanted
_MAX_TITLE_CHARACTERS = 110


@contextmanager
def style() -> Iterator[None]:
    """Apply the pages' style to the figures that are created and saved in this context."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # Users' names may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def data_uri(figure: Figure) -> str:
    """Return the figure as an SVG image that can be embedded in a page."""
    content = io.BytesIO()
    figure.savefig(content, format="svg", dpi=DPI, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()


def shorten(name: object, max_length: int = 24) -> str:
    """Put a name on one line, and cut it off with an ellipsis if it is too long for a label."""
    text = " ".join(str(name).split())
    return text if len(text) <= max_length else text[: max_length - 1] + "…"


def half_page_axes(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=HALF_PAGE_SIZE)
    return figure, figure.add_subplot(xlabel=xlabel, ylabel=ylabel)


def plot_losses(logs: Mapping[str, Sequence[Mapping[str, Any]]]) -> Figure:
    """Draw one curve for each named log, whose entries have a ``step`` and a ``loss``."""
    figure, axes = half_page_axes("step", "loss")
    for name, entries in logs.items():
        shown = entries[:: max(1, len(entries) // _MAX_POINTS)]
        if shown:
            steps = [entry["step"] for entry in shown]
            losses = [entry["loss"] for entry in shown]
            line_style = ".-" if len(shown) < _FEW_POINTS else "-"
            axes.plot(steps, losses, line_style, lw=1.2, label=name)
    axes.legend()
    return figure


def plot_code_use(counts: np.ndarray) -> Figure:
    """Draw how often each code of a codebook is used. ``counts`` is (n_codebooks, n_codes)."""
    n_codebooks, n_codes = counts.shape
    figure, axes = half_page_axes("code, from most to least used", "share of uses (%)")
    for codebook_counts in counts:
        percentages = 100 * np.sort(codebook_counts)[::-1] / max(codebook_counts.sum(), 1)
        axes.stairs(percentages, fill=n_codebooks == 1)
    axes.axhline(100 / n_codes, color="0.3", ls="--", lw=1, label="even use")
    axes.legend()
    return figure


def plot_roc(targets: np.ndarray, scores: np.ndarray, classes: Sequence[str]) -> Figure:
    """Draw the ROC curve of the second of two classes, or else of each class against the rest.

    ``targets`` holds a class number for each item, and ``scores`` is (n_items, n_classes).
    """
    from sklearn.metrics import auc, roc_curve  # slow to import

    figure, axes = half_page_axes("false positive rate", "true positive rate")
    class_numbers = [1] if len(classes) == 2 else np.unique(targets)
    lines = []
    labels = []
    for number in class_numbers:
        false_positives, true_positives, _ = roc_curve(targets == number, scores[:, number])
        n_points = len(false_positives)
        shown = np.linspace(0, n_points - 1, min(n_points, _MAX_POINTS)).astype(int)
        lines += axes.plot(false_positives[shown], true_positives[shown], lw=1.4)
        area = auc(false_positives, true_positives)
        labels.append(f"{shorten(classes[number])} (AUC {area:.3f})")
    axes.plot([0, 1], [0, 1], color="0.6", ls="--", lw=1)
    axes.legend(lines[:_MAX_LABELLED_CLASSES], labels[:_MAX_LABELLED_CLASSES], loc="lower right")
    return figure


def plot_confusion_matrix(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """Draw ``counts``, which has a row for each true class and a column for each predicted one."""
    figure, axes = half_page_axes("predicted class", "true class")
    row_shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.imshow(row_shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    names = [shorten(name) for name in classes]
    if sum(map(len, names)) > _MAX_UPRIGHT_CHARACTERS:
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
    else:
        axes.set_xticks(range(len(names)), names)
    axes.set_yticks(range(len(names)), names)
    if len(names) <= _MAX_LABELLED_CLASSES:
        for (row, column), count in np.ndenumerate(counts):
            is_dark = row_shares[row, column] > 0.55
            colour = "white" if is_dark else "black"
            axes.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    return figure


def plot_windows(
    windows: Sequence[np.ndarray], sfreqs: Sequence[float], titles: Sequence[str]
) -> Figure:
    """Draw windows of shape (n_channels, n_times) in µV, one below the other."""
    figure = Figure(figsize=(9, 0.5 + 1.3 * len(windows)))
    panels = figure.subplots(len(windows), squeeze=False)[:, 0]
    for axes, window, sfreq, title in zip(panels, windows, sfreqs, titles, strict=True):
        n_channels, n_times = window.shape
        offsets = np.ptp(window, axis=1).mean() * np.arange(n_channels)[:, None]
        axes.plot(np.arange(n_times) / sfreq, (window - offsets).T, color="C0", lw=0.5)
        # A long title keeps its end, which names the channel and the onset.
        axes.set_title(title[-_MAX_TITLE_CHARACTERS:], loc="left", fontsize=8)
        axes.set(ylabel="µV", xlim=(0, n_times / sfreq))
    panels[-1].set_xlabel("seconds")
    return figure


def plot_calibration(bins_by_model: Mapping[str, Sequence[Mapping[str, float]]]) -> Figure:
    """Draw a reliability diagram.

    Each bin has a ``count`` of items, their mean predicted ``probability``, and the ``frequency``
    with which the predicted class was the true one.
    """
    figure, axes = half_page_axes("predicted probability", "observed frequency")
    axes.plot([0, 1], [0, 1], color="0.6", ls="--", lw=1)
    for name, bins in bins_by_model.items():
        counts = np.array([entry["count"] for entry in bins])
        probabilities = [entry["probability"] for entry in bins]
        frequencies = [entry["frequency"] for entry in bins]
        axes.plot(probabilities, frequencies, lw=1, label=shorten(name))
        axes.scatter(probabilities, frequencies, s=6 + 150 * counts / counts.sum())
    axes.legend()
    return figure


def plot_intervals(scores: Mapping[str, Mapping[str, float | None]], metric: str) -> Figure:
    """Draw a forest plot: for each name, a dot at ``mean`` and a line from ``low`` to ``high``."""
    figure = Figure(figsize=(PAGE_WIDTH, 0.7 + 0.24 * len(scores)))
    axes = figure.add_subplot(xlabel=metric, ylim=(len(scores) - 0.5, -0.5))
    # As a float, None becomes NaN, which is not drawn.
    means = np.array([score["mean"] for score in scores.values()], float)
    lows = np.array([score["low"] for score in scores.values()], float)
    highs = np.array([score["high"] for score in scores.values()], float)
    rows = range(len(scores))
    axes.hlines(rows, lows, highs, lw=1.4)
    axes.plot(means, rows, "o", ms=4)
    axes.set_yticks(rows, [shorten(name, 70) for name in scores])
    axes.grid(axis="x", color="0.9")
    return figure
