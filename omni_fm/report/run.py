"""Write the page of a pretraining, a fine-tuning or an evaluation.

The page shows the content of the run's ``results.json``. A *part* of the split is its training,
validation or test set. A run with cross-validation has several *folds*, each with its own split.
An *item* is what the task scores as one, such as a window or a channel. The *adapter* is the method
of fine-tuning, and the *headline* metric is the one by which the task is judged.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.logs import TRAINING_LOG, VALIDATION_LOG, read_log
from omni_fm.report import figures
from omni_fm.report.alarm_figures import alarm_figures
from omni_fm.report.alarms import ALARM_EXPLANATION, alarm_rows, decoding_rows
from omni_fm.report.pages import TitledFigure, render_figures, write_page
from omni_fm.report.sentences import MAIN_METRICS, score_explanation
from omni_fm.report.transfer import transfer_maps

# The table of subjects would be too wide with all metrics.
_METRICS_HIDDEN_FOR_SUBJECTS = (
    "macro_precision",
    "precision",
    "average_precision",
    "f1",
    "balanced_accuracy",
)
_MAX_FOLDS_WITH_ADAPTER_TABLES = 5

Results = Mapping[str, Any]
Row = dict[str, Any]


def write_report(
    out: Path,
    results: Results,
    predictions: pd.DataFrame | None,
    network_figures: Iterable[TitledFigure],
) -> None:
    """Write a run's ``report.html``.

    Parameters
    ----------
    out : Path
        The run's folder. The logs of training are read from it.
    results : mapping
        The content of ``results.json``.
    predictions : DataFrame or None
        The predictions for the test set, or None for a pretraining.
    network_figures : iterable of (title, caption, figure)
        Further figures, which the network's plugin draws.
    """
    write_page(
        out,
        "run.html",
        results=results,
        figures=render_figures(_figures(out, results, predictions)),
        network_figures=render_figures(network_figures),
        adapter_tables=list(_adapter_tables(results)),
        explanation=[] if predictions is None else score_explanation(results),
        alarm_rows=alarm_rows(results),
        decoding_rows=decoding_rows(results),
        alarm_explanation=ALARM_EXPLANATION,
        split_rows=list(_split_rows(results)),
        fold_rows=list(_fold_rows(results)),
        subject_rows=list(_subject_rows(results)),
    )


def _count_columns(class_counts: Mapping[str, int]) -> dict[str, int]:
    return {f"n {name}": count for name, count in class_counts.items()}


def _split_rows(results: Results) -> Iterator[Row]:
    split = results["split"]
    for name, part in split["parts"].items():
        yield {
            "": name,
            f"{split['by']}s": len(part["subjects"]),
            "windows": part["windows"],
            **_count_columns(part.get("class_counts", {})),
        }


def _fold_rows(results: Results) -> Iterator[Row]:
    for number, fold in enumerate(results.get("folds", []), 1):
        row = {
            "fold": f"{number} {fold['held_out'] or ''}",
            "test windows": fold["split"]["parts"]["test"]["windows"],
        }
        if results["positive"]:  # only a task with two classes has a threshold
            row["threshold"] = fold["threshold"]
        for metric in (results["headline"], *MAIN_METRICS):
            row[metric] = fold["metrics"].get(metric)
        yield row


def _adapter_tables(results: Results) -> Iterator[tuple[str, list[Row]]]:
    """Yield the title and the rows of each table that the adapter recorded while it was fitted."""
    if "folds" not in results:
        yield from results.get("tables", {}).items()
        return
    for number, fold in enumerate(results["folds"][:_MAX_FOLDS_WITH_ADAPTER_TABLES], 1):
        for title, rows in fold.get("tables", {}).items():
            yield f"{title}, fold {number}", rows


def _subject_rows(results: Results) -> Iterator[Row]:
    for subject in results.get("by_subject", []):
        scores = {
            metric: value
            for metric, value in subject["metrics"].items()
            if metric not in _METRICS_HIDDEN_FOR_SUBJECTS
        }
        yield {"": subject["subject"], **_count_columns(subject["class_counts"]), **scores}


def _figures(
    out: Path, results: Results, predictions: pd.DataFrame | None
) -> Iterator[TitledFigure]:
    if predictions is not None:
        yield from alarm_figures(results)
        yield from _test_figures(results, predictions[predictions["label"].notna()])
    yield from transfer_maps({"": out})  # no figure, unless the run has data.split=transfer
    logs = {"training": read_log(out / TRAINING_LOG), "validation": read_log(out / VALIDATION_LOG)}
    if logs["training"]:
        caption = "Each point of the training loss is from a single batch."
        yield "Loss", caption, figures.plot_losses(logs)
    for name, histogram in results.get("histograms", {}).items():
        counts = np.atleast_2d(histogram)
        caption = (
            f"{np.count_nonzero(counts):,} of {counts.size:,} codes occur in "
            f"{results['histograms_of']}."
        )
        yield name.capitalize(), caption, figures.plot_code_use(counts)


def _test_figures(results: Results, predictions: pd.DataFrame) -> Iterator[TitledFigure]:
    classes = results["classes"]
    positive_class = results["positive"]  # only a task with two classes has one
    targets = pd.Index(classes).get_indexer(predictions["label"])
    if len(set(targets)) > 1:
        # Some tasks with two classes score an item by its event rate, and have no probabilities.
        # plot_roc expects a column for each class and reads the second, so the rate is repeated.
        columns = ["rate", "rate"] if "rate" in predictions else [f"p_{name}" for name in classes]
        caption = (
            "The test set." if positive_class else "The test set, each class against the rest."
        )
        yield "ROC", caption, figures.plot_roc(targets, predictions[columns].to_numpy(), classes)

    matrix = figures.plot_confusion_matrix(np.array(results["confusion"]), classes)
    yield "Confusion matrix", "Counts in the test set, shaded by their share of the row.", matrix

    if calibration := results["calibration"]:
        caption = (
            f"How often {positive_class or 'the most probable class'} is the true class, against "
            "its predicted probability. A larger dot stands for more items."
        )
        bins = {name: scores["bins"] for name, scores in calibration.items() if name != "constant"}
        yield "Calibration", caption, figures.plot_calibration(bins)
