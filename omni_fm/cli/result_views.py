"""Format the results of the commands that write a run folder with a report, as lines of text.

The results are what the command's Python function returns, and what ``results.json`` holds.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omni_fm.cli.printing import PREVIEW_ROWS, Results, lines_of_list, note_lines, table_lines
from omni_fm.extension.errors import listing
from omni_fm.report import sentences
from omni_fm.report.alarms import ALARM_EXPLANATION, alarm_rows
from omni_fm.tables.writing import interval_text


def finished_run_lines(results: Results, out: Path) -> Iterator[str]:
    """Summarise a run that has just finished, and say where its model and its report are."""
    yield from result_lines(results)
    if results["command"] in ("pretrain", "finetune"):
        model_folder = "fold-N/model" if "folds" in results else "model"
        yield f"Model: {out / model_folder}"
    yield f"Report: {out / 'report.html'}"


def result_lines(results: Results) -> Iterator[str]:
    """Summarise the results of any command that writes a run folder."""
    view_of_command = {
        "pretrain": _pretrain_lines,
        "predict": _predict_lines,
        "benchmark": _benchmark_lines,
        "explain": _explain_lines,
        "waveforms": _waveforms_lines,
    }
    # The other commands, finetune and evaluate, both give scores on a test set.
    yield from view_of_command.get(results["command"], _scored_run_lines)(results)
    # Only a benchmark has the key "failed". A benchmark's notes are about its failed runs, which
    # are listed separately. The "verdicts" name the baselines that the model does not clearly beat.
    if "failed" not in results:
        yield from note_lines(results["notes"] + results.get("verdicts", []))


def demo_lines(results: Results) -> Iterator[str]:
    """Summarise ``omni-fm demo``: the main scores of each model, and where the reports are."""
    yield ""
    yield _test_set_line(results)
    rows = [
        {"": name} | {metric: scores[metric] for metric in sentences.MAIN_METRICS}
        for name, scores in results["scores"].items()
    ]
    yield from table_lines(rows)
    yield from note_lines(results["notes"])
    yield from lines_of_list("Reports", results["reports"])


def _test_set_line(results: Results) -> str:
    split = results["split"]
    test_set = split["parts"]["test"]
    return (
        f"{listing(results['classes'])}: {test_set['windows']:,} windows of "
        f"{len(test_set['subjects']):,} test {split['by']}(s)"
    )


def _scored_run_lines(results: Results) -> Iterator[str]:
    if "metrics" in results:  # with data.split=no-test, there are none
        yield from _test_score_lines(results)
    if rows_by_seizure := alarm_rows(results):
        yield from table_lines(rows_by_seizure)
        yield ALARM_EXPLANATION


def _test_score_lines(results: Results) -> Iterator[str]:
    yield _test_set_line(results)
    if results["positive"]:
        yield f"The positive class is {results['positive']}."
    rows = [_metric_row(results, metric) for metric in results["metrics"]]
    if results["calibration"]:
        for metric in ("brier", "ece"):
            row = dict.fromkeys(rows[0], "")
            row[""] = metric
            for name, calibration in results["calibration"].items():
                row[name] = calibration[metric]
            rows.append(row)
    yield from table_lines(rows)
    yield from sentences.score_explanation(results)


def _metric_row(results: Results, metric: str) -> dict[str, Any]:
    """Return one metric of the model and of each baseline. The first column has no title."""
    interval = results["intervals"]["model"][metric] or ()
    row = {
        "": metric,
        "model": results["metrics"][metric],
        "95% interval": interval_text(*interval),
    }
    for baseline, scores in results["baselines"].items():
        row[baseline] = scores[metric]
    if results["test_threshold"]:
        row["model, test-set threshold"] = results["test_threshold"]["metrics"].get(metric, "")
    return row


def _pretrain_lines(results: Results) -> Iterator[str]:
    validation = results["validation"] or {}
    losses = {"loss": results["loss"], "validation loss": validation.get("loss")}
    parts = [f"{results['steps']:,} steps"]
    parts += [f"{name} {loss:.3f}" for name, loss in losses.items() if loss is not None]
    yield ", ".join(parts)


def _predict_lines(results: Results) -> Iterator[str]:
    yield sentences.prediction_summary(results)
    if "recordings" in results:
        yield from _predicted_folder_lines(results["recordings"])
    else:
        yield from table_lines(results["channels"][:PREVIEW_ROWS])


def _predicted_folder_lines(recordings: list[Results]) -> Iterator[str]:
    """Count the recordings, and list those with the most probable events."""
    predicted = [row for row in recordings if row["events"] is not None]
    with_events = [row for row in predicted if row["events"]]
    yield (
        f"Predicted {len(predicted):,} of {len(recordings):,} recordings, and found events in "
        f"{len(with_events):,}."
    )
    with_events.sort(key=lambda row: -row["highest_probability"])
    columns = ("recording", "hours", "events", "share_in_events", "highest_probability")
    yield from table_lines(
        [{column: row[column] for column in columns} for row in with_events[:PREVIEW_ROWS]]
    )


def _waveforms_lines(results: Results) -> Iterator[str]:
    yield from table_lines(results["channels"][:PREVIEW_ROWS])


def _benchmark_lines(results: Results) -> Iterator[str]:
    for task in results["tasks"]:
        yield ""
        yield f"{task['name']}, by {task['unit']}"
        yield from table_lines(sentences.benchmark_scores(task))
        yield from note_lines(task["notes"])


def _explain_lines(results: Results) -> Iterator[str]:
    yield f"{results['windows']:,} windows"
    # "highest" is a classic EEG feature's best similarity to any dimension of the embedding, and
    # "mean_absolute" is a frequency band's mean absolute SHAP value.
    features = sorted(results["features"], key=lambda feature: -feature["highest"])
    yield from table_lines(features[:PREVIEW_ROWS])
    bands = sorted(results["bands"], key=lambda band: -band["mean_absolute"])
    yield from table_lines(bands[:PREVIEW_ROWS])
    yield from table_lines(results["cka"])
    if results["corpus_test"]:
        yield sentences.confounding_summary(results["corpus_test"])
