"""The page of a pretraining, a fine-tuning or an evaluation."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.logs import METRICS, VALIDATION, read_log
from omni_fm.report import figures
from omni_fm.report.pages import Titled, drawn, write_page
from omni_fm.report.sentences import MAIN_METRICS, explanation
from omni_fm.report.transfer import transfer_maps

_LEFT_OUT = ("macro_precision", "precision", "average_precision", "f1", "balanced_accuracy")
_MOST_FOLDS = 5

Results = Mapping[str, Any]


def write_report(
    out: Path, results: Results, predictions: pd.DataFrame | None, own: Iterable[Titled]
) -> None:
    scored = predictions is not None
    write_page(
        out,
        "run.html",
        results=results,
        figures=drawn(_figures(out, results, predictions)),
        own=drawn(own),
        recorded=list(_recorded(results)),
        explanation=explanation(results) if scored else [],
        parts=list(_parts(results)),
        folds=list(_folds(results)),
        subjects=list(_subjects(results)),
    )


def _counts(counts: Mapping[str, int]) -> dict[str, int]:
    return {f"n {name}": count for name, count in counts.items()}


def _parts(results: Results) -> Iterator[dict[str, Any]]:
    split = results["split"]
    for part, own in split["parts"].items():
        sizes = {"": part, f"{split['by']}s": len(own["subjects"]), "windows": own["windows"]}
        yield sizes | _counts(own.get("class_counts", {}))


def _folds(results: Results) -> Iterator[dict[str, Any]]:
    for number, fold in enumerate(results.get("folds", []), 1):
        row = {"fold": f"{number} {fold['held_out'] or ''}"}
        row["test windows"] = fold["split"]["parts"]["test"]["windows"]
        if results["positive"]:
            row["threshold"] = fold["threshold"]
        yield row | {
            name: fold["metrics"].get(name) for name in (results["headline"], *MAIN_METRICS)
        }


def _recorded(results: Results) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """The adapter's own tables, of the first few folds."""
    for number, fold in enumerate(results.get("folds", [results])[:_MOST_FOLDS], 1):
        for title, rows in fold.get("tables", {}).items():
            yield title + f", fold {number}" * ("folds" in results), rows


def _subjects(results: Results) -> Iterator[dict[str, Any]]:
    for own in results.get("by_subject", []):
        scores = {name: value for name, value in own["metrics"].items() if name not in _LEFT_OUT}
        yield {"": own["subject"]} | _counts(own["class_counts"]) | scores


def _figures(out: Path, results: Results, predictions: pd.DataFrame | None) -> Iterator[Titled]:
    if predictions is not None:
        yield from _test_figures(results, predictions[predictions["label"].notna()])
    yield from transfer_maps({"": out})
    logs = {"training": read_log(out / METRICS), "validation": read_log(out / VALIDATION)}
    if logs["training"]:
        yield "Loss", "Training loss is that of single batches.", figures.loss_curves(logs)
    for name, values in results.get("histograms", {}).items():
        counts = np.atleast_2d(values)
        used = f"{np.count_nonzero(counts):,} of {counts.size:,}"
        caption = f"{used} codes occur in {results['histograms_of']}."
        yield name.capitalize(), caption, figures.histogram(counts)


def _test_figures(results: Results, predictions: pd.DataFrame) -> Iterator[Titled]:
    classes, binary = results["classes"], bool(results["positive"])
    targets = pd.Index(classes).get_indexer(predictions["label"])
    if len(set(targets)) > 1:
        columns = ["rate"] * 2 if "rate" in predictions else [f"p_{name}" for name in classes]
        caption = "The test set." if binary else "The test set; each class against the rest."
        yield "ROC", caption, figures.roc_curves(targets, predictions[columns].to_numpy(), classes)
    matrix = figures.confusion_matrix(np.array(results["confusion"]), classes)
    yield "Confusion matrix", "Counts in the test set, shaded by their share of the row.", matrix
    if calibration := results["calibration"]:
        of = results["positive"] or "the likeliest class"
        caption = f"How often {of} is right, by its probability. A larger mark has more items."
        bins = {name: own["bins"] for name, own in calibration.items() if name != "constant"}
        yield "Calibration", caption, figures.reliability(bins)
