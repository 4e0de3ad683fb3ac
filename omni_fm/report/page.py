"""Writes ``report.html``: one file with no script, that loads nothing from anywhere."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from omni_fm.logs import METRICS, VALIDATION, read_log
from omni_fm.report import figures
from omni_fm.storage import write_text

REPORT = "report.html"

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_PAGES.filters["score"] = lambda value: "undefined" if value is None else f"{value:.3f}"
_PAGES.filters["count"] = lambda value: f"{value:,}"


def write_report(out: Path, results: Mapping[str, Any], predictions: pd.DataFrame | None) -> None:
    with figures.style():
        drawn = [
            {"title": title, "caption": caption, "uri": figures.data_uri(figure)}
            for title, caption, figure in _figures(out, results, predictions)
        ]
    recipe = (out / "recipe.yaml").read_text(encoding="utf-8")
    page = _PAGES.get_template("page.html").render(results=results, figures=drawn, recipe=recipe)
    write_text(out / REPORT, page)


def _figures(
    out: Path, results: Mapping[str, Any], predictions: pd.DataFrame | None
) -> Iterator[tuple[str, str, Figure]]:
    if predictions is not None:
        classes = results["classes"]
        targets = pd.Index(classes).get_indexer(predictions["label"])
        if len(set(targets)) > 1:
            probabilities = predictions[[f"p_{name}" for name in classes]].to_numpy()
            caption = "The test set; " + (
                "the second class is positive."
                if len(classes) == 2
                else "each class against the rest."
            )
            yield "ROC", caption, figures.roc_curves(targets, probabilities, classes)
        matrix = figures.confusion_matrix(np.array(results["confusion"]), classes)
        yield (
            "Confusion matrix",
            "Counts in the test set, shaded by their share of the row.",
            matrix,
        )
    logs = {"training": read_log(out / METRICS), "validation": read_log(out / VALIDATION)}
    if logs["training"]:
        caption = "Training loss is that of single batches."
        yield "Loss", caption, figures.loss_curves(logs)
    for name, values in results.get("histograms", {}).items():
        counts = np.atleast_2d(values)
        used = f"{np.count_nonzero(counts):,} of {counts.size:,}"
        caption = f"{used} codes occur in {results['histograms_of']}."
        yield name.capitalize(), caption, figures.histogram(counts)
