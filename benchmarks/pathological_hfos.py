"""SS2LD, its ablations and its comparators on a simulated cohort, in five folds of subjects.

    python benchmarks/pathological_hfos.py OUT

The pathological HFOs are those that the simulator plants on a spike. One is found if a detection
that is called pathological overlaps it, so the detectors' misses count too. Only spkHFO is given
labels of events. Repeating the command resumes.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omni_fm

ABLATIONS: dict[str, dict[str, Any]] = {
    "weak labels alone": {"adapter.distil": False},
    "no surrogates": {"adapter.surrogates": 0},
    "no rescue": {"adapter.rescue": False},
}
SCORES = ("outcome_auc", "outcome_accuracy", "outcome_f1", "event_specificity")


def overlaps(events: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Mark the events that one of the others overlaps, on their channel."""
    pairs = events.reset_index(names="own").merge(others, on=["recording", "channel"])
    start, end = pairs["onset_x"], pairs["onset_x"] + pairs["duration_x"]
    met = (start < pairs["onset_y"] + pairs["duration_y"]) & (end > pairs["onset_y"])
    return np.asarray(events.index.isin(pairs["own"][met]))


def event_f1(events: pd.DataFrame, called: pd.DataFrame) -> float:
    """Take a shard set's events, and the windows that are called pathological."""
    planted = events[events["label"] == "spike-hfo"]
    said = events.merge(called[["recording", "event"]].drop_duplicates())
    precision, recall = overlaps(said, planted).mean(), overlaps(planted, said).mean()
    return float(2 * precision * recall / (precision + recall)) if recall else 0.0


def pathological(*runs: Path) -> pd.DataFrame:
    windows = pd.concat(pd.read_parquet(run / "windows.parquet") for run in runs)
    return windows[windows["p_pathological"] > 0.5]


def _show(name: str, f1: float, scores: dict[str, Any] | None = None) -> None:
    own = ", ".join(f"{key} {scores[key]:.3f}" for key in SCORES) if scores else ""
    print(f"{name}: event F1 {f1:.3f}  {own}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    out, seed = (arguments := parser.parse_args()).out, arguments.seed
    cohort = omni_fm.simulate(out / "cohort", seed=seed, scalp=0, ieeg=30, interictal=True)
    table, shards = out / "hfo.tsv", out / "shards"
    omni_fm.detect("ste,mni", cohort, table)
    omni_fm.shard(cohort, shards, spec="hfo", overrides={"tables.events": table})
    events, folds = omni_fm.open_shards(shards).events, {"data.split": "k-fold"}

    run = out / "ss2ld"
    results = omni_fm.finetune(
        "ss2ld-folds", shards, run, overrides={"pretraining": "hfo-vae-tiny"}
    )
    everything = omni_fm.open_shards(shards).index
    _show("every event", event_f1(events, everything), results["baselines"]["every-event"])
    _show("SS2LD", event_f1(events, pathological(run)), results["metrics"])
    for name, settings in ABLATIONS.items():
        runs = [out / name.replace(" ", "-") / str(fold) for fold in range(1, 6)]
        for fold, own in enumerate(runs, 1):
            given = settings | folds | {"data.fold": fold, "baselines": []}
            start = run / f"fold-{fold}" / "pretrained"
            omni_fm.finetune("ss2ld", shards, own, model=start, overrides=given)
        _show(name, event_f1(events, pathological(*runs)))

    detected = pd.read_csv(table, sep="\t")
    kinds = [overlaps(detected, events[events["label"] == k]) for k in ("spike-hfo", "artifact")]
    detected["kind"] = np.select(kinds, ["spike-hfo", "artifact"], "hfo")
    detected.to_csv(out / "kinds.csv", index=False)
    omni_fm.shard(cohort, out / "kinds", spec="hfo", overrides={"tables.events": out / "kinds.csv"})
    small = folds | {"model.preset": "tiny", "train.steps": 300, "train.lr": 2e-3, "baselines": []}
    for name, data in {"ehfo": shards, "spkhfo": out / "kinds"}.items():
        results = omni_fm.finetune(name, data, out / name, overrides=small)
        _show(name, event_f1(events, pathological(out / name)), results["metrics"])


if __name__ == "__main__":
    main()
