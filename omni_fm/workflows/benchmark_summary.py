"""Turns a benchmark's finished cells into rows of mean and SD, and paired tests between them."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from omni_fm.evaluation import resampling
from omni_fm.evaluation.answers import MODEL
from omni_fm.logs import RESULTS
from omni_fm.workflows.benchmark_cells import Cell, spelt
from omni_fm.workflows.run_folder import RESAMPLES


class _Run(NamedTuple):
    """``draws`` has the metrics on the test set, and then on each resample of its people."""

    draws: pd.DataFrame
    people: int
    test_set: object  # equal for runs that can be paired


@dataclass
class _Row:
    model: str
    adapter: str
    setting: str
    first_run: str | None = None  # its folder; a baseline has none
    leakage: bool = False
    runs: dict[int, _Run] = field(default_factory=dict)  # by seed
    validation: list[dict[str, float | None]] = field(default_factory=list)  # of each fitting
    rivals: dict[str, "_Row"] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ", ".join(filter(None, (self.model, self.adapter, self.setting)))


def summarise(out: Path, name: str, cells: Sequence[Cell], metric: str | None) -> dict[str, Any]:
    """Sum up the finished cells of one task."""
    rows: dict[tuple[str, str, str], _Row] = {}
    baselines: dict[object, _Row] = {}
    told: Counter[str] = Counter()
    for cell in cells:
        results = json.loads((out / cell.folder / RESULTS).read_bytes())
        resamples = pd.read_parquet(out / cell.folder / RESAMPLES).drop(columns="leakage")
        told.update(results["notes"])
        key = cell.model, cell.adapter, spelt(cell.point)
        row = rows.setdefault(key, _Row(*key, cell.folder))
        row.leakage |= results["leakage"]
        fittings = [fold["validation"] for fold in results.get("folds", [results])]
        row.validation += [own[MODEL] for own in fittings if own]
        test_set = [(own["subject"], own["class_counts"]) for own in results["by_subject"]]
        for contender, draws in resamples.groupby("contender", sort=False):
            own = row
            if contender != MODEL:
                shared = spelt(cell.shared_point)
                own = baselines.setdefault((contender, shared), _Row(contender, "", shared))
                row.rivals[contender] = own
            draws = draws.drop(columns="contender").reset_index(drop=True)
            own.runs.setdefault(cell.seed, _Run(draws, results["people"], test_set))
    notes = [note + " (Not in every cell.)" * (count < len(cells)) for note, count in told.items()]
    headline = metric if metric and metric in results["metrics"] else results["headline"]
    if metric and metric != headline:
        notes.append(f"This task has no metric {metric}, so its rows are compared on {headline}.")
    return {
        "name": name,
        "unit": results["unit"],
        "headline": headline,
        "notes": notes,
        "rows": [_described(row) for row in (*rows.values(), *baselines.values())],
        "tests": _tests(list(rows.values()), headline),
    }


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _bounds(
    draws: np.ndarray, people: int, metric: str, lead: bool = False
) -> dict[str, float | None]:
    low, high = resampling.interval(draws, people, metric, lead) or (None, None)
    return {"low": low, "high": high}


def _described(row: _Row) -> dict[str, Any]:
    runs, metrics, validation = (
        list(row.runs.values()),
        {},
        pd.DataFrame(row.validation, dtype=float),
    )
    for metric in runs[0].draws:
        draws = np.stack([run.draws[metric] for run in runs])
        metrics[metric] = {
            "mean": _number(draws[:, 0].mean()),
            "sd": _number(draws[:, 0].std(ddof=1)) if len(runs) > 1 else None,
        } | _bounds(draws.mean(axis=0), runs[0].people, metric)
        metrics[metric]["validation"] = _number(validation.mean().get(metric, np.nan))
    keys = ("name", "model", "adapter", "setting", "first_run", "leakage")
    names = {key: getattr(row, key) for key in keys}
    return names | {"seeds": len(runs), "metrics": metrics}


def _pairs(rows: list[_Row]) -> Iterator[tuple[_Row, _Row]]:
    for row in rows:
        yield from ((row, rival) for rival in row.rivals.values())
        if row is not rows[0]:
            yield row, rows[0]


def _tests(rows: list[_Row], metric: str) -> list[dict[str, Any]]:
    """Rows are paired by seed, and only where they were tested on the same items."""
    tests: list[dict[str, Any]] = []
    for row, other in _pairs(rows):
        paired = [
            (run, theirs)
            for seed, run in row.runs.items()
            if (theirs := other.runs.get(seed)) and theirs.test_set == run.test_set
        ]
        if not paired:
            continue
        differences = np.stack([a.draws[metric] - b.draws[metric] for a, b in paired])
        mean, by_seed, people = differences.mean(axis=0), differences[:, 0], paired[0][0].people
        varies = np.ptp(by_seed) > 1e-12
        tests.append(
            {
                "row": row.name,
                "against": other.name,
                "seeds": len(paired),
                "leakage": row.leakage or other.leakage,
                "difference": _number(mean[0]),
                **_bounds(mean, people, metric, lead=True),
                "p_subjects": resampling.p_value(mean, people),
                "p_seeds": _number(stats.ttest_1samp(by_seed, 0).pvalue) if varies else None,
            }
        )
    for key in ("p_subjects", "p_seeds"):
        for test, p in zip(tests, resampling.holm([test[key] for test in tests]), strict=True):
            test[f"{key}_holm"] = p
    return tests
