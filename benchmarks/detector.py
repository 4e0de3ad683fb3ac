"""Measure the seizure detector and the adapter context, each beside features-lgbm.

    python benchmarks/detector.py DATA --out OUT [--parts PART ...] [--seed 0]

DATA and OUT are as for real_eeg.py, whose shard sets and pretraining runs are reused. A repeated
command reuses the finished runs. docs/seizure-detector.md gives the method and the results.

hospitals  CHB-MIT's seizures in five folds, against false alarms on a corpus that no stage has seen
scalp      The final detector on the recording scalp-seizure, from the folder of test data
lengths    The classes of the CHB-MIT clips, after each is cut shorter or repeated
shuffled   The same recipe with shuffled labels
sleep      The sleep stage of the MNI test patients, from a minute of all their channels
focal      Simulated patients with 100 contacts, whose seizures stay on 3
"""

import argparse
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import omni_fm
from detector_focal import focal_rows
from detector_lengths import length_rows
from omni_fm.report.alarms import alarm_rows
from omni_fm.tables.writing import markdown_table, score_text
from real_eeg_detector import detector_run, finetuned_run
from real_eeg_models import ROWS, pretrained_run
from real_eeg_shards import Corpora, print_progress

LEFT_OUT = ("mumtaz", "guinea-bissau")

Rows = Iterator[dict[str, Any]]


def read_results(run: Path) -> dict[str, Any]:
    return dict(json.loads((run / "results.json").read_bytes()))


def hospital_rows(corpora: Corpora, seed: int) -> Rows:
    for corpus in LEFT_OUT:
        for row in alarm_rows(read_results(detector_run(corpora, corpus, seed))):
            yield {"run": f"without {corpus}", **row}


def scalp_rows(corpora: Corpora, seed: int) -> Rows:
    if not corpora.test_data:
        raise omni_fm.InputError("The part scalp needs --test-data or OMNI_FM_TEST_DATA.")
    run = detector_run(corpora, None, seed)
    recording = corpora.test_data / "scalp-seizure" / "seizure.edf"
    omni_fm.predict(run / "model", recording, run / "scalp-seizure")
    events = pd.read_csv(run / "scalp-seizure" / "events.tsv", sep="\t")
    spans = [
        f"{event.onset:g} to {event.onset + event.duration:g} s" for event in events.itertuples()
    ]
    print(f"predict finds {len(events)} event(s): {', '.join(spans)}\n")
    shards = corpora.shard_folder("scalp-seizure-detector")
    yield from alarm_rows(omni_fm.evaluate(run / "model", shards, run / "scalp-seizure-scores"))


def shuffled_rows(corpora: Corpora, seed: int) -> Rows:
    overrides = ["data.shuffle_labels=true"]
    results = read_results(detector_run(corpora, LEFT_OUT[0], seed, overrides=overrides))
    yield from _metric_rows(results, "auc", "shuffled labels")


def sleep_rows(corpora: Corpora, seed: int) -> Rows:
    encoder = pretrained_run(corpora, ROWS["omni2"], seed)
    shards = [corpora.shard_folder("mni-4s")]
    for recipe in ("ieeg-sleep-context", "ieeg-sleep-stage"):
        overrides = ["task.unit=recording", "data.validation=0", f"seed={seed}"]
        run = finetuned_run(corpora, recipe, recipe, shards, encoder, overrides)
        yield from _metric_rows(read_results(run), "balanced_accuracy", recipe)


def _metric_rows(results: dict[str, Any], metric: str, run_name: str) -> Rows:
    for method, scores in {"model": results["metrics"], **results["baselines"]}.items():
        interval = " to ".join(map(score_text, results["intervals"][method][metric] or ()))
        yield {"run": run_name, "method": method, metric: scores[metric], "95% interval": interval}


PARTS: dict[str, Callable[[Corpora, int], Rows]] = {
    "hospitals": hospital_rows,
    "scalp": scalp_rows,
    "lengths": lambda corpora, seed: length_rows(corpora, detector_run(corpora, LEFT_OUT[0], seed)),
    "shuffled": shuffled_rows,
    "sleep": sleep_rows,
    "focal": focal_rows,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder of the five corpora")
    parser.add_argument("--out", type=Path, required=True, help="the folder for all output")
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0, help="of pretraining and of fitting")
    parser.add_argument(
        "--test-data",
        type=Path,
        default=os.environ.get("OMNI_FM_TEST_DATA") or None,
        help="the folder that holds scalp-seizure; default: OMNI_FM_TEST_DATA",
    )
    arguments = parser.parse_args()
    logging.getLogger("omni_fm").setLevel(logging.ERROR)
    corpora = Corpora(arguments.data, arguments.test_data, arguments.out)
    try:
        for part in arguments.parts:
            print(f"## {part}\n")
            rows = list(PARTS[part](corpora, arguments.seed))
            cells = [[_cell(value) for value in row.values()] for row in rows]
            print("\n".join(markdown_table(list(rows[0]), cells)), end="\n\n", flush=True)
    except omni_fm.InputError as error:
        print_progress(f"Error: {error}")
        sys.exit(2)


def _cell(value: object) -> str:
    return score_text(value) if value is None or isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
