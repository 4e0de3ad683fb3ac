"""Measure what pretraining adds on real EEG from about 400 people, and at other hospitals.

    python benchmarks/real_eeg.py DATA --out OUT [--rows ROW ...] [--seeds SEED ...] [--development]
    python benchmarks/real_eeg.py DATA --out OUT --only pretrained
    python benchmarks/real_eeg.py DATA --out OUT --only detector

DATA holds the folders chbmit-clips, mni-atlas, guinea-bissau, mumtaz and adhd, which
docs/corpora.md describes. Pretraining uses the last four, without the test patients of the MNI
atlas. Each encoder is then frozen, and scored by logistic regressions on its embeddings. The script
prints tables with a row for each model. docs/real-eeg.md gives the method and the results.

A repeated command reuses the shard sets (the recordings, cut into windows), the pretraining runs
and the scores that are already in OUT. Several commands may use one OUT at the same time. A changed
recipe gets a new run. Changed code does not, so delete the runs that it affects.

OUT/results.json holds the rows of the last command. OUT/subjects.png is drawn if these include
omni2, omni2-untrained, omni2-10-percent and omni2-30-percent. With --development, the files are
named results-development.json and subjects-development.png.
"""

import argparse
import hashlib
import json
import logging
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import omni_fm
from encoder import TWELVE_FEATURES, classic_embedding
from omni_fm.storage import atomic, digest, sha256, write_json
from real_eeg_detector import detector_run
from real_eeg_models import ROWS, pretrained_run
from real_eeg_report import format_tables, has_rows_for_figure, plot_score_against_subjects
from real_eeg_scores import SCORES_VERSION, Embed, compute_scores, embed_windows
from real_eeg_shards import Corpora, print_progress
from real_eeg_windows import Evaluation, load_evaluation

# This row uses classic EEG features in place of an encoder, so it has no pretraining and no seeds.
CLASSIC_ROW = "classic"
# The row whose model each value of --only makes.
ONLY_ROWS = {"pretrained": "omni2", "untrained": "omni2-untrained"}
DETECTOR = "detector"  # the value of --only that makes the seizure detector


def cached_scores(
    out: Path, name: str, embed: Embed, model_folder: Path | None, evaluation: Evaluation
) -> dict[str, float]:
    """Score an encoder, or read its stored scores if the encoder and the windows are unchanged."""
    file_hashes = []
    if model_folder is not None:
        file_hashes = [sha256(model_folder / file) for file in ("config.json", "model.safetensors")]
    # A model's files do not hold its code. A change in the code shows in a few embeddings.
    embeddings = np.ascontiguousarray(embed_windows(embed, evaluation.chb.signals[:2]))
    embeddings_hash = hashlib.sha256(embeddings.data).hexdigest()
    fingerprint = digest([SCORES_VERSION, evaluation.digest, file_hashes, embeddings_hash])

    path = out / "scores" / f"{name}-{fingerprint}.json"
    if not path.exists():
        start_time = time.process_time()
        write_json(path, compute_scores(embed, evaluation))
        seconds = time.process_time() - start_time
        print_progress(f"Scored {name} in {seconds:.0f} s of processor time")
    return dict(json.loads(path.read_bytes()))


def score_rows(
    corpora: Corpora, evaluation: Evaluation, arguments: argparse.Namespace
) -> list[dict[str, Any]]:
    """Pretrain and score the chosen rows, and return one result for each row and seed."""
    # dict.fromkeys removes repeated values, and keeps the order.
    row_names = dict.fromkeys(arguments.rows)
    seeds = dict.fromkeys(arguments.seeds)
    results: list[dict[str, Any]] = []
    for name in row_names:
        if name == CLASSIC_ROW:
            embed = classic_embedding(TWELVE_FEATURES)
            scores = cached_scores(corpora.out, name, embed, None, evaluation)
            results.append({"row": name, "seed": None, "run": None, **scores})
            continue
        for seed in seeds:
            run = pretrained_run(corpora, ROWS[name], seed, arguments.set, arguments.nproc)
            embed = omni_fm.load_model(run / "model").embed
            scores = cached_scores(corpora.out, run.name, embed, run / "model", evaluation)
            results.append({"row": name, "seed": seed, "run": run.name, **scores})
    return results


def make_model(corpora: Corpora, arguments: argparse.Namespace) -> None:
    """Make the model that --only names, by copying it from the run that the tables also use."""
    settings = arguments.seeds[0], arguments.set, arguments.nproc
    if arguments.only == DETECTOR:
        run = detector_run(corpora, None, *settings)
    else:
        run = pretrained_run(corpora, ROWS[ONLY_ROWS[arguments.only]], *settings)
    model_folder = corpora.out / arguments.only / "model"
    with atomic(model_folder) as temporary:
        shutil.copytree(run / "model", temporary)
        if model_folder.exists():
            shutil.rmtree(model_folder)
    print(model_folder)


def make_tables(corpora: Corpora, arguments: argparse.Namespace) -> None:
    """Score the chosen rows, save the results and the figure, and print the tables."""
    development = arguments.development
    evaluation = load_evaluation(corpora, development)
    results = score_rows(corpora, evaluation, arguments)

    suffix = "-development" if development else ""
    content = {"development": development, "overrides": arguments.set, "results": results}
    write_json(corpora.out / f"results{suffix}.json", content)
    table = pd.DataFrame(results)
    if has_rows_for_figure(table):
        plot_score_against_subjects(table, corpora.out / f"subjects{suffix}.png", development)

    if arguments.set:
        print(f"Every recipe has the overrides `{' '.join(arguments.set)}`.\n")
    print(format_tables(table, evaluation))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    all_rows = [CLASSIC_ROW, *ROWS]
    parser.add_argument("data", type=Path, metavar="DATA", help="the folder of the five corpora")
    parser.add_argument("--out", type=Path, required=True, help="the folder for all output")
    parser.add_argument(
        "--rows",
        nargs="+",
        choices=all_rows,
        default=all_rows,
        metavar="ROW",
        help=f"the models to score; default: {', '.join(all_rows)}",
    )
    parser.add_argument(
        "--seeds",
        nargs="+",
        type=int,
        default=[0, 1, 2],
        metavar="SEED",
        help="the seeds of pretraining; default: 0 1 2",
    )
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="change a key in every pretraining recipe",
    )
    parser.add_argument(
        "--development",
        action="store_true",
        help="score on folds of the MNI training patients, and not on the test patients",
    )
    parser.add_argument(
        "--only",
        choices=[*ONLY_ROWS, DETECTOR],
        help="make only the omni2 model or the seizure detector, as OUT/NAME/model, with the first "
        "seed",
    )
    parser.add_argument(
        "--test-data",
        type=Path,
        default=os.environ.get("OMNI_FM_TEST_DATA") or None,
        help="the folder that holds delhi and scalp-seizure; default: OMNI_FM_TEST_DATA",
    )
    parser.add_argument("--nproc", type=int, default=1, help="the number of pretraining processes")
    parser.add_argument("--workers", type=int, help="the number of processes that write shards")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    logging.getLogger("omni_fm").setLevel(logging.ERROR)
    corpora = Corpora(arguments.data, arguments.test_data, arguments.out, arguments.workers)
    try:
        if arguments.only:
            make_model(corpora, arguments)
        else:
            make_tables(corpora, arguments)
    except omni_fm.InputError as error:
        print_progress(f"Error: {error}")
        sys.exit(2)  # the status with which omni-fm also reports wrong input


if __name__ == "__main__":
    main()
