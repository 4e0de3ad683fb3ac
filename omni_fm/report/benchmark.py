"""A benchmark's tables, as a page, as Markdown and as CSV."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omni_fm.report import figures
from omni_fm.report.pages import Titled, drawn, write_page
from omni_fm.report.sentences import benchmark_scores
from omni_fm.report.transfer import transfer_maps
from omni_fm.storage import write_text
from omni_fm.tables.writing import cell_text, interval_text, markdown, markdown_table, write_sheet

Rows = Sequence[Mapping[str, Any]]

_EXPLANATION = (
    "Scores are the mean ± SD over seeds. The 95% interval is of the mean headline metric, from "
    "resampling the test subjects. Choose settings by its value on validation, not by the test. "
    "The constant is, for each metric, the best that always giving "
    "one answer reaches. Each row is tested against the baselines and the task's first row: over "
    "test subjects, and by a paired t-test over seeds, which says nothing about other subjects. "
    "Both p-values have Holm's correction within a task, and are undefined where nothing varies."
)


def write_benchmark(out: Path, results: Mapping[str, Any]) -> None:
    sections = [_section(out, task) for task in results["tasks"]]
    write_page(out, "benchmark.html", results=results, sections=sections, explanation=_EXPLANATION)
    write_text(out / "results.md", "\n".join(_markdown(results, sections)) + "\n")
    sheets = {
        "results.csv": [
            {"task": task["name"]}
            | {key: row[key] for key in ("model", "adapter", "setting", "seeds", "leakage")}
            | {"metric": metric}
            | scores
            for task in results["tasks"]
            for row in task["rows"]
            for metric, scores in row["metrics"].items()
        ],
        "comparisons.csv": [
            {"task": task["name"], "metric": task["headline"]} | test
            for task in results["tasks"]
            for test in task["tests"]
        ],
        "cells.csv": results["cells"],
    }
    for name, rows in sheets.items():
        write_sheet(out / name, list(rows[0] if rows else []), (list(row.values()) for row in rows))


def _section(out: Path, task: Mapping[str, Any]) -> dict[str, Any]:
    def p_text(p: float | None) -> str:
        return "undefined" if p is None else "< 0.001" if p < 0.001 else f"{p:.3f}"

    def titled() -> Iterator[Titled]:
        scores = {row["name"]: row["metrics"][task["headline"]] for row in task["rows"]}
        caption = "The mean over seeds, with its 95% interval."
        yield task["headline"], caption, figures.forest(scores, task["headline"])
        runs = {row["name"]: out / row["first_run"] for row in task["rows"] if row["first_run"]}
        yield from transfer_maps(runs)

    return {
        "title": f"{task['name']}, by {task['unit']}",
        "headline": task["headline"],
        "notes": task["notes"],
        "scores": benchmark_scores(task),
        "figures": drawn(titled()),
        "tests": [
            {
                "row": test["row"],
                "against": test["against"],
                "difference": test["difference"],
                "95% interval": interval_text(test["low"], test["high"]),
                "p, subjects": p_text(test["p_subjects_holm"]),
                "p, seeds": p_text(test["p_seeds_holm"]),
            }
            for test in task["tests"]
        ],
    }


def _markdown(results: Mapping[str, Any], sections: Rows) -> Iterator[str]:
    def notes(texts: Sequence[str]) -> list[str]:
        return ["", *(f"- {markdown(text)}" for text in texts)] if texts else []

    yield from (f"# {markdown(results['title'])}", "", _EXPLANATION, *notes(results["notes"]))
    for section in sections:
        yield from ("", f"## {markdown(section['title'])}", *notes(section["notes"]))
        for rows in filter(None, (section["scores"], section["tests"])):
            yield ""
            yield from markdown_table(list(rows[0]), ([*map(cell_text, r.values())] for r in rows))
