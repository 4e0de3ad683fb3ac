"""What pretraining is worth on real EEG from about 400 people, and at other hospitals.

    python benchmarks/real_eeg.py DATA --out OUT [--rows ROW ...] [--seeds SEED ...] [--development]
    python benchmarks/real_eeg.py DATA --out OUT --only pretrained

DATA holds the folders chbmit-clips, mni-atlas, guinea-bissau, mumtaz and adhd of docs/corpora.md.
Pretraining sees the last four, without the atlas's test patients.

A repeated command takes up the shard sets, runs and scores that are in OUT, and several commands
may share one OUT. A changed recipe gets a new run. Changed code does not: delete its runs.
results.json holds the rows of the last command, and subjects.png is drawn if they include omni2,
omni2-untrained, omni2-10-percent and omni2-30-percent. With --development, both names end in
-development.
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
from encoder import TWELVE, classic
from omni_fm.storage import atomic, digest, sha256, write_json
from real_eeg_models import ROWS, pretrained_run
from real_eeg_report import can_draw_subjects, draw_subjects, tables
from real_eeg_scores import SCORES_VERSION, Embed, embed_windows, score
from real_eeg_shards import Corpora, say
from real_eeg_windows import Evaluation, load_evaluation

CLASSIC = "classic"
ONLY = {"pretrained": "omni2", "untrained": "omni2-untrained"}


def stored_scores(
    out: Path, name: str, embed: Embed, model: Path | None, evaluation: Evaluation
) -> dict[str, float]:
    """Score an encoder, unless this very encoder was scored on these very windows before."""
    files = [sha256(model / file) for file in ("config.json", "model.safetensors")] if model else []
    # A few embeddings stand for the encoder's code, which its files do not hold.
    sample = np.ascontiguousarray(embed_windows(embed, evaluation.chb.signals[:2]))
    identity = [SCORES_VERSION, evaluation.digest, files, hashlib.sha256(sample.data).hexdigest()]
    path = out / "scores" / f"{name}-{digest(identity)}.json"
    if not path.exists():
        began = time.process_time()
        write_json(path, score(embed, evaluation))
        say(f"Scored {name} in {time.process_time() - began:.0f} s of processor time")
    return dict(json.loads(path.read_bytes()))


def measure(
    corpora: Corpora, evaluation: Evaluation, arguments: argparse.Namespace
) -> list[dict[str, Any]]:
    results: list[dict[str, Any]] = []
    for name in dict.fromkeys(arguments.rows):
        if name == CLASSIC:
            scores = stored_scores(corpora.out, name, classic(TWELVE), None, evaluation)
            results.append({"row": name, "seed": None, "run": None, **scores})
            continue
        for seed in dict.fromkeys(arguments.seeds):
            run = pretrained_run(corpora, ROWS[name], seed, arguments.set, arguments.nproc)
            embed = omni_fm.load_model(run / "model").embed
            scores = stored_scores(corpora.out, run.name, embed, run / "model", evaluation)
            results.append({"row": name, "seed": seed, "run": run.name, **scores})
    return results


def make_model(corpora: Corpora, arguments: argparse.Namespace) -> None:
    """The run is the one that the table uses, so neither is made twice."""
    row, model = ROWS[ONLY[arguments.only]], corpora.out / arguments.only / "model"
    run = pretrained_run(corpora, row, arguments.seeds[0], arguments.set, arguments.nproc)
    with atomic(model) as temporary:
        shutil.copytree(run / "model", temporary)
        if model.exists():
            shutil.rmtree(model)
    print(model)


def make_tables(corpora: Corpora, arguments: argparse.Namespace) -> None:
    development = arguments.development
    evaluation = load_evaluation(corpora, development)
    results = measure(corpora, evaluation, arguments)
    suffix = "-development" if development else ""
    content = {"development": development, "overrides": arguments.set, "results": results}
    write_json(corpora.out / f"results{suffix}.json", content)
    table = pd.DataFrame(results)
    if can_draw_subjects(table):
        draw_subjects(table, corpora.out / f"subjects{suffix}.png", development)
    if arguments.set:
        print(f"Every recipe has the overrides `{' '.join(arguments.set)}`.\n")
    print(tables(table, evaluation))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    rows = [CLASSIC, *ROWS]
    add = parser.add_argument
    add("data", type=Path, metavar="DATA")
    add("--out", type=Path, required=True)
    add("--rows", nargs="+", choices=rows, default=rows, metavar="ROW", help=", ".join(rows))
    add("--seeds", nargs="+", type=int, default=[0, 1, 2], metavar="SEED", help="default: 0 1 2")
    add(
        "--set", nargs="+", action="extend", default=[], metavar="KEY=VALUE", help="for each recipe"
    )
    add("--development", action="store_true", help="score on folds of the MNI training patients")
    add("--only", choices=list(ONLY), help="make just OUT/NAME/model, with the first seed")
    add(
        "--test-data",
        type=Path,
        default=os.environ.get("OMNI_FM_TEST_DATA") or None,
        help="the folder that holds delhi and scalp-seizure; default: OMNI_FM_TEST_DATA",
    )
    add("--nproc", type=int, default=1, help="ranks in pretraining")
    add("--workers", type=int, help="processes in sharding")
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
        say(f"Error: {error}")
        sys.exit(2)


if __name__ == "__main__":
    main()
