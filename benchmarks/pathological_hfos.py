"""Compare ways to find the pathological high-frequency oscillations (HFOs) of simulated subjects.

    python benchmarks/pathological_hfos.py OUT

Two detectors find candidate events, and each method then says which of them are pathological. The
methods are SS2LD, three ablations of it, eHFO and spkHFO. Only spkHFO is trained on the true labels
of events. All are scored on 30 subjects, in five folds of subjects.

The true pathological HFOs are those that the simulator places on a spike. Such an HFO counts as
found if it overlaps a detected event that the method calls pathological. So an HFO that the
detectors miss also lowers the event F1.

If the command is interrupted, repeat it with the same OUT to resume.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omni_fm

N_FOLDS = 5
# The recipe keys that each ablation of SS2LD changes.
ABLATIONS: dict[str, dict[str, Any]] = {
    "weak labels alone": {"adapter.distil": False},
    "no surrogates": {"adapter.surrogates": 0},
    "no rescue": {"adapter.rescue": False},
}
# These make the networks of eHFO and spkHFO small enough to train on a CPU.
TINY_NETWORK_OVERRIDES = {
    "data.split": "k-fold",
    "model.preset": "tiny",
    "train.steps": 300,
    "train.lr": 2e-3,
    "baselines": [],
}
# The outcome is whether a subject is free of seizures after surgery.
METRICS = ("outcome_auc", "outcome_accuracy", "outcome_f1", "event_specificity")


def overlaps_any(events: pd.DataFrame, others: pd.DataFrame) -> np.ndarray:
    """Tell, for each event, whether one of the others overlaps it on the same channel.

    Both tables have the columns ``recording``, ``channel``, ``onset`` and ``duration``.
    """
    pairs = events.reset_index(names="event_row").merge(
        others, on=["recording", "channel"], suffixes=("", "_other")
    )
    end = pairs["onset"] + pairs["duration"]
    other_end = pairs["onset_other"] + pairs["duration_other"]
    pair_overlaps = (pairs["onset"] < other_end) & (end > pairs["onset_other"])
    return np.asarray(events.index.isin(pairs["event_row"][pair_overlaps]))


def event_f1(events: pd.DataFrame, positive_windows: pd.DataFrame) -> float:
    """Compute the F1 for finding the true pathological HFOs.

    ``events`` holds both the simulator's events and the detected ones. ``positive_windows`` are
    the windows that a method calls pathological, and each names the event that it was cut around.
    """
    true_hfos = events[events["label"] == "spike-hfo"]
    predicted_hfos = events.merge(positive_windows[["recording", "event"]].drop_duplicates())
    precision = overlaps_any(predicted_hfos, true_hfos).mean()
    recall = overlaps_any(true_hfos, predicted_hfos).mean()
    if recall == 0:
        return 0.0
    return float(2 * precision * recall / (precision + recall))


def read_positive_windows(*runs: Path) -> pd.DataFrame:
    """Read the windows that these finished runs call pathological."""
    windows = pd.concat(pd.read_parquet(run / "windows.parquet") for run in runs)
    return windows[windows["p_pathological"] > 0.5]


def print_result(method: str, f1: float, metrics: dict[str, Any] | None = None) -> None:
    metrics_text = ""
    if metrics:
        metrics_text = ", ".join(f"{name} {metrics[name]:.3f}" for name in METRICS)
    print(f"{method}: event F1 {f1:.3f}  {metrics_text}", flush=True)


def score_ss2ld(shard_folder: Path, events: pd.DataFrame, out: Path) -> None:
    """Print the results of calling every event pathological, of SS2LD, and of its ablations."""
    ss2ld_run = out / "ss2ld"
    results = omni_fm.finetune(
        "ss2ld-folds", shard_folder, ss2ld_run, overrides={"pretraining": "hfo-vae-tiny"}
    )
    all_windows = omni_fm.open_shards(shard_folder).index
    print_result("every event", event_f1(events, all_windows), results["baselines"]["every-event"])
    print_result("SS2LD", event_f1(events, read_positive_windows(ss2ld_run)), results["metrics"])

    for ablation, changed_keys in ABLATIONS.items():
        fold_runs = []
        for fold in range(1, N_FOLDS + 1):
            fold_run = out / ablation.replace(" ", "-") / str(fold)
            overrides = changed_keys | {"data.split": "k-fold", "data.fold": fold, "baselines": []}
            # No ablation changes pretraining, so each reuses the encoder of SS2LD's fold.
            encoder = ss2ld_run / f"fold-{fold}" / "pretrained"
            omni_fm.finetune("ss2ld", shard_folder, fold_run, model=encoder, overrides=overrides)
            fold_runs.append(fold_run)
        print_result(ablation, event_f1(events, read_positive_windows(*fold_runs)))


def write_true_kinds(detections_path: Path, events: pd.DataFrame, kinds_path: Path) -> None:
    """Copy the table of detected events, and add the column ``kind`` that spkHFO is trained on."""
    detected = pd.read_csv(detections_path, sep="\t")
    is_spike_hfo = overlaps_any(detected, events[events["label"] == "spike-hfo"])
    is_artifact = overlaps_any(detected, events[events["label"] == "artifact"])
    detected["kind"] = np.select([is_spike_hfo, is_artifact], ["spike-hfo", "artifact"], "hfo")
    detected.to_csv(kinds_path, index=False)


def score_tiny_network(recipe: str, shard_folder: Path, events: pd.DataFrame, out: Path) -> None:
    run = out / recipe
    results = omni_fm.finetune(recipe, shard_folder, run, overrides=TINY_NETWORK_OVERRIDES)
    print_result(recipe, event_f1(events, read_positive_windows(run)), results["metrics"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path, help="the folder for the cohort and the runs")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the simulated cohort")
    arguments = parser.parse_args()
    out = arguments.out

    cohort = omni_fm.simulate(
        out / "cohort", seed=arguments.seed, scalp=0, ieeg=30, interictal=True
    )
    detections_path = out / "hfo.tsv"
    omni_fm.detect("ste,mni", cohort, detections_path)
    # Sharding with the spec "hfo" stores one window around each detected event.
    shard_folder = out / "shards"
    omni_fm.shard(cohort, shard_folder, spec="hfo", overrides={"tables.events": detections_path})
    events = omni_fm.open_shards(shard_folder).events
    score_ss2ld(shard_folder, events, out)

    kinds_path = out / "kinds.csv"
    labelled_shard_folder = out / "kinds"
    write_true_kinds(detections_path, events, kinds_path)
    omni_fm.shard(
        cohort, labelled_shard_folder, spec="hfo", overrides={"tables.events": kinds_path}
    )
    score_tiny_network("ehfo", shard_folder, events, out)
    score_tiny_network("spkhfo", labelled_shard_folder, events, out)


if __name__ == "__main__":
    main()
