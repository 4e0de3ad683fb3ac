"""Write the results of a benchmark as a page, as Markdown and as CSV tables.

A benchmark has several *tasks*. Each task has a *row* for each model or baseline, with its scores
over the seeds, and paired *tests* between rows on the task's headline metric. A *cell* is one run:
one row of one task, with one seed. The *headline* metric is the one by which a task is judged.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omni_fm.report.figures import plot_intervals
from omni_fm.report.pages import TitledFigure, render_figures, write_page
from omni_fm.report.sentences import CONSTANT_BASELINE, benchmark_scores
from omni_fm.report.transfer import transfer_maps
from omni_fm.storage import write_text
from omni_fm.tables.writing import (
    cell_text,
    escape_markdown,
    interval_text,
    markdown_table,
    write_sheet,
)

_EXPLANATION = (
    "Scores are the mean ± SD over seeds. The 95% interval is for the mean of the headline metric, "
    "and comes from resampling the test subjects. Choose settings by the headline metric on the "
    f"validation set, not on the test set. {CONSTANT_BASELINE} Each row is tested against the "
    "baselines and against the task's first row in two ways: over the test subjects, and by a "
    "paired t-test over seeds, which says nothing about other subjects. Both p-values have Holm's "
    "correction within a task, and are undefined where nothing varies."
)


def write_benchmark(out: Path, results: Mapping[str, Any]) -> None:
    """Write ``report.html``, ``results.md`` and three CSV tables into the folder ``out``."""
    sections = [_task_section(out, task) for task in results["tasks"]]
    write_page(out, "benchmark.html", results=results, sections=sections, explanation=_EXPLANATION)
    write_text(out / "results.md", "\n".join(_markdown_lines(results, sections)) + "\n")
    tables = {
        "results.csv": list(_score_rows(results)),
        "comparisons.csv": list(_comparison_rows(results)),
        "cells.csv": results["cells"],
    }
    for name, rows in tables.items():
        columns = list(rows[0]) if rows else []
        write_sheet(out / name, columns, (list(row.values()) for row in rows))


def _score_rows(results: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for task in results["tasks"]:
        for row in task["rows"]:
            details = {key: row[key] for key in ("model", "adapter", "setting", "seeds", "leakage")}
            for metric, scores in row["metrics"].items():
                yield {"task": task["name"], **details, "metric": metric, **scores}


def _comparison_rows(results: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for task in results["tasks"]:
        for test in task["tests"]:
            yield {"task": task["name"], "metric": task["headline"], **test}


def _task_section(out: Path, task: Mapping[str, Any]) -> dict[str, Any]:
    """Prepare what the page and the Markdown file show of one task."""
    return {
        "title": f"{task['name']}, by {task['unit']}",
        "headline": task["headline"],
        "notes": task["notes"],
        "scores": benchmark_scores(task),
        "figures": render_figures(_task_figures(out, task)),
        "tests": [
            {
                "row": test["row"],
                "against": test["against"],
                "difference": test["difference"],
                "95% interval": interval_text(test["low"], test["high"]),
                "p, subjects": _p_value_text(test["p_subjects_holm"]),
                "p, seeds": _p_value_text(test["p_seeds_holm"]),
            }
            for test in task["tests"]
        ],
    }


def _task_figures(out: Path, task: Mapping[str, Any]) -> Iterator[TitledFigure]:
    headline = task["headline"]
    scores = {row["name"]: row["metrics"][headline] for row in task["rows"]}
    yield headline, "The mean over seeds, with its 95% interval.", plot_intervals(scores, headline)
    # A baseline has no run of its own.
    runs = {row["name"]: out / row["first_run"] for row in task["rows"] if row["first_run"]}
    yield from transfer_maps(runs)


def _p_value_text(p_value: float | None) -> str:
    if p_value is None:
        return "undefined"
    if p_value < 0.001:
        return "< 0.001"
    return f"{p_value:.3f}"


def _markdown_lines(results: Mapping[str, Any], sections: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = [f"# {escape_markdown(results['title'])}", "", _EXPLANATION]
    lines += _markdown_bullets(results["notes"])
    for section in sections:
        lines += ["", f"## {escape_markdown(section['title'])}"]
        lines += _markdown_bullets(section["notes"])
        for rows in (section["scores"], section["tests"]):
            if rows:
                texts = [[cell_text(value) for value in row.values()] for row in rows]
                lines += ["", *markdown_table(list(rows[0]), texts)]
    return lines


def _markdown_bullets(notes: Sequence[str]) -> list[str]:
    if not notes:
        return []
    return ["", *(f"- {escape_markdown(note)}" for note in notes)]
