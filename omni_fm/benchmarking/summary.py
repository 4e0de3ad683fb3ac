"""Summarise one task of a benchmark: the mean and SD over seeds, and paired tests.

A *cell* is one fine-tuning. It scores the model and some *baselines* (classical methods) on a test
set. A *row* of the summary is one baseline, or one combination of model, adapter (a way to
fine-tune) and *setting* (the values of the swept keys). A row has one run for each seed.

Intervals come from the bootstrap, which resamples the people of the test set. In every table and
array of resampled metrics, position 0 is the test set itself, and the resamples follow it.
*Leakage* means that a model was trained on people of its test set.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from omni_fm.benchmarking.cells import Cell, format_setting
from omni_fm.evaluation import resampling
from omni_fm.evaluation.methods import MODEL
from omni_fm.logs import RESULTS
from omni_fm.runs import RESAMPLES


class _Run(NamedTuple):
    """The scores of the model, or of one baseline, in one cell."""

    resampled: pd.DataFrame  # shape (1 + n_resamples, n_metrics)
    n_people: int  # in the test set
    test_set: object  # its subjects and their class counts; runs are paired only if these are equal
    left_out: dict[str, float]  # the false alarms an hour on each corpus of `data.left_out`


@dataclass
class _Row:
    """One row of the summary. For a baseline, ``model`` is its name and ``adapter`` is empty."""

    model: str
    adapter: str
    setting: str
    first_run: str | None = None  # the folder of the row's first cell; None for a baseline
    leakage: bool = False
    runs: dict[int, _Run] = field(default_factory=dict)  # by seed
    # The model's metrics on the validation set, for each fold of each seed.
    validation: list[dict[str, float | None]] = field(default_factory=list)
    # The rows of the baselines that were scored in this model's cells, by name.
    baselines: dict[str, "_Row"] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ", ".join(part for part in (self.model, self.adapter, self.setting) if part)


def summarise_task(
    out: Path, task: str, cells: Sequence[Cell], metric: str | None
) -> dict[str, Any]:
    """Read a task's finished cells from ``out``, and return its entry of ``results.json``.

    The rows are compared on the *headline* metric. That is ``metric`` if it is given and the task
    has it, and otherwise the task's own main metric. ``cells`` must not be empty.
    """
    model_rows: dict[tuple[str, str, str], _Row] = {}
    baseline_rows: dict[tuple[str, str], _Row] = {}
    note_counts: Counter[str] = Counter()
    for cell in cells:
        results = json.loads((out / cell.folder / RESULTS).read_bytes())
        note_counts.update(results["notes"])
        key = cell.model, cell.adapter, format_setting(cell.setting)
        model_row = model_rows.setdefault(key, _Row(*key, first_run=cell.folder))
        model_row.leakage |= results["leakage"]
        # A run without cross-validation has no "folds", and counts as one fold.
        for fold in results.get("folds", [results]):
            if fold["validation"]:
                model_row.validation.append(fold["validation"][MODEL])
        for method, run in _read_runs(out / cell.folder, results):
            row = model_row
            if method != MODEL:  # a baseline
                setting = format_setting(cell.baseline_setting)
                row = baseline_rows.setdefault((method, setting), _Row(method, "", setting))
                model_row.baselines[method] = row
            # Several cells repeat the same baseline with the same seed. The first one is kept.
            row.runs.setdefault(cell.seed, run)

    notes = [
        note if count >= len(cells) else f"{note} (Not in every cell.)"
        for note, count in note_counts.items()
    ]
    # `results` is still that of the last cell. All cells of a task have the same metrics, and score
    # the same unit, such as a window or a channel.
    headline = metric if metric and metric in results["metrics"] else results["headline"]
    if metric and metric != headline:
        notes.append(f"This task has no metric {metric}, so its rows are compared on {headline}.")
    return {
        "name": task,
        "unit": results["unit"],
        "headline": headline,
        "notes": notes,
        "rows": [_row_entry(row) for row in (*model_rows.values(), *baseline_rows.values())],
        "tests": _paired_tests(list(model_rows.values()), headline),
    }


def _read_runs(folder: Path, results: dict[str, Any]) -> Iterator[tuple[str, _Run]]:
    """Yield the model's and each baseline's resampled metrics, from one cell's folder."""
    resamples = pd.read_parquet(folder / RESAMPLES).drop(columns="leakage")
    test_set = [(entry["subject"], entry["class_counts"]) for entry in results["by_subject"]]
    # The column "contender" names the method: MODEL, or the name of a baseline.
    for method, table in resamples.groupby("contender", sort=False):
        resampled = table.drop(columns="contender").reset_index(drop=True)
        left_out = {
            corpus: by_method[method]["false_alarms_per_hour"]
            for corpus, by_method in results.get("left_out", {}).items()
            if method in by_method
        }
        yield method, _Run(resampled, results["people"], test_set, left_out)


def _row_entry(row: _Row) -> dict[str, Any]:
    """Return a row's mean, SD and interval of each metric, as ``results.json`` stores them."""
    runs = list(row.runs.values())
    validation_means = pd.DataFrame(row.validation, dtype=float).mean()
    metrics = {}
    for metric in runs[0].resampled:
        values = np.stack([run.resampled[metric] for run in runs])  # (seeds, 1 + resamples)
        test_scores = values[:, 0]  # one for each seed
        metrics[metric] = {
            "mean": _finite_or_none(test_scores.mean()),
            "sd": _finite_or_none(test_scores.std(ddof=1)) if len(runs) > 1 else None,
            **_interval(values.mean(axis=0), runs[0].n_people, metric),
            "validation": _finite_or_none(validation_means.get(metric, np.nan)),
        }
    keys = ("name", "model", "adapter", "setting", "first_run", "leakage")
    entry: dict[str, Any] = {key: getattr(row, key) for key in keys}
    entry |= {"seeds": len(runs), "metrics": metrics}
    for corpus, rates in pd.DataFrame([run.left_out for run in runs], dtype=float).items():
        summary = {"mean": _finite_or_none(rates.mean()), "sd": _finite_or_none(rates.std())}
        entry.setdefault("left_out", {})[corpus] = summary
    return entry


def _paired_tests(rows: list[_Row], metric: str) -> list[dict[str, Any]]:
    """Test each model's row against its baselines and the first row, with Holm's correction."""
    tests = []
    for row in rows:
        rivals = list(row.baselines.values())
        if row is not rows[0]:
            rivals.append(rows[0])
        tests += [test for rival in rivals if (test := _paired_test(row, rival, metric))]
    for key in ("p_subjects", "p_seeds"):
        adjusted = resampling.holm([test[key] for test in tests])
        for test, p_value in zip(tests, adjusted, strict=True):
            test[f"{key}_holm"] = p_value
    return tests


def _paired_test(row: _Row, rival: _Row, metric: str) -> dict[str, Any] | None:
    """Test the difference between two rows, or return None if no runs can be paired.

    Two runs are paired if they have the same seed and the same test set. ``p_subjects`` comes from
    resampling the people of the test set, and ``p_seeds`` from a t-test over the seeds.
    """
    pairs = [
        (run, rival.runs[seed])
        for seed, run in row.runs.items()
        if seed in rival.runs and rival.runs[seed].test_set == run.test_set
    ]
    if not pairs:
        return None
    first_run, _ = pairs[0]
    n_people = first_run.n_people
    # Shape (n_seeds, 1 + n_resamples).
    differences = np.stack(
        [run.resampled[metric] - other.resampled[metric] for run, other in pairs]
    )
    mean_over_seeds = differences.mean(axis=0)
    by_seed = differences[:, 0]  # on the test set itself
    p_seeds = None
    if np.ptp(by_seed) > 1e-12:  # the t-test needs differences that vary between the seeds
        p_seeds = _finite_or_none(stats.ttest_1samp(by_seed, 0).pvalue)
    return {
        "row": row.name,
        "against": rival.name,
        "seeds": len(pairs),
        "leakage": row.leakage or rival.leakage,
        "difference": _finite_or_none(mean_over_seeds[0]),
        **_interval(mean_over_seeds, n_people, metric, is_difference=True),
        "p_subjects": resampling.p_value(mean_over_seeds, n_people),
        "p_seeds": p_seeds,
    }


def _interval(
    values: np.ndarray, n_people: int, metric: str, is_difference: bool = False
) -> dict[str, float | None]:
    low, high = resampling.interval(values, n_people, metric, is_difference) or (None, None)
    return {"low": low, "high": high}


def _finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
