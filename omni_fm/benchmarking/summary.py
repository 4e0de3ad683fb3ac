"""Turn one task's finished cells into rows of mean and SD over seeds, and paired tests.

A *cell* is one fine-tuning. A *row* of the table is one model, adapter and swept setting, or one
baseline, with its runs for all the seeds.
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
    resampled: pd.DataFrame  # the metrics on the test set, and then on each resample of its people
    n_people: int
    test_set: object  # equal for runs that can be paired


@dataclass
class _Row:
    model: str
    adapter: str
    setting: str
    first_run: str | None = None  # its folder; a baseline has none
    leakage: bool = False
    runs: dict[int, _Run] = field(default_factory=dict)  # by seed
    validation: list[dict[str, float | None]] = field(default_factory=list)  # of each fold and seed
    baselines: dict[str, "_Row"] = field(default_factory=dict)  # those fitted beside this model

    @property
    def name(self) -> str:
        return ", ".join(part for part in (self.model, self.adapter, self.setting) if part)


def summarise_task(
    out: Path, task: str, cells: Sequence[Cell], metric: str | None
) -> dict[str, Any]:
    """Return the task's entry of ``results.json``. Rows are compared on ``metric``, if given."""
    model_rows: dict[tuple[str, str, str], _Row] = {}
    baseline_rows: dict[tuple[str, str], _Row] = {}
    note_counts: Counter[str] = Counter()
    for cell in cells:
        results = json.loads((out / cell.folder / RESULTS).read_bytes())
        note_counts.update(results["notes"])
        key = cell.model, cell.adapter, format_setting(cell.setting)
        model_row = model_rows.setdefault(key, _Row(*key, first_run=cell.folder))
        model_row.leakage |= results["leakage"]
        for fold in results.get("folds", [results]):
            if fold["validation"]:
                model_row.validation.append(fold["validation"][MODEL])
        for method, run in _read_runs(out / cell.folder, results):
            row = model_row
            if method != MODEL:
                setting = format_setting(cell.baseline_setting)
                row = baseline_rows.setdefault((method, setting), _Row(method, "", setting))
                model_row.baselines[method] = row
            row.runs.setdefault(cell.seed, run)

    notes = [
        note if count >= len(cells) else f"{note} (Not in every cell.)"
        for note, count in note_counts.items()
    ]
    # All cells of a task have the same unit and metrics, so the last one's results will do.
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
    for method, table in resamples.groupby("contender", sort=False):
        resampled = table.drop(columns="contender").reset_index(drop=True)
        yield method, _Run(resampled, results["people"], test_set)


def _row_entry(row: _Row) -> dict[str, Any]:
    runs = list(row.runs.values())
    validation_means = pd.DataFrame(row.validation, dtype=float).mean()
    metrics = {}
    for metric in runs[0].resampled:
        values = np.stack([run.resampled[metric] for run in runs])  # (seeds, 1 + resamples)
        metrics[metric] = {
            "mean": _finite_or_none(values[:, 0].mean()),
            "sd": _finite_or_none(values[:, 0].std(ddof=1)) if len(runs) > 1 else None,
            **_interval(values.mean(axis=0), runs[0].n_people, metric),
            "validation": _finite_or_none(validation_means.get(metric, np.nan)),
        }
    keys = ("name", "model", "adapter", "setting", "first_run", "leakage")
    return {key: getattr(row, key) for key in keys} | {"seeds": len(runs), "metrics": metrics}


def _paired_tests(rows: list[_Row], metric: str) -> list[dict[str, Any]]:
    """Test each model's row against its baselines, and against the first row."""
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
    """Pair the runs by seed, and only where they were tested on the same items."""
    pairs = [
        (run, rival.runs[seed])
        for seed, run in row.runs.items()
        if seed in rival.runs and rival.runs[seed].test_set == run.test_set
    ]
    if not pairs:
        return None
    n_people = pairs[0][0].n_people
    differences = np.stack(
        [run.resampled[metric] - other.resampled[metric] for run, other in pairs]
    )
    mean_over_seeds, by_seed = differences.mean(axis=0), differences[:, 0]
    p_seeds = None
    if np.ptp(by_seed) > 1e-12:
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
