"""Define the models that real_eeg.py compares, and pretrain them.

Each model is a row of the result tables. Pretraining it with one seed gives a run: a folder with
the model and its results.json. A subject is named ``corpus/subject`` here, as it is in a run.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import omni_fm
from omni_fm.pretraining.recipe import load_pretrain_recipe
from omni_fm.storage import digest
from real_eeg_shards import (
    MNI,
    PRETRAINING_SETS,
    Corpora,
    is_mni_test_patient,
    print_progress,
    shards_digest,
)

# Each encoder's pretraining recipe, and the keys of it that are changed.
# `data.weights` lists the corpora in the order of PRETRAINING_SETS.
ENCODERS: dict[str, tuple[str, list[str]]] = {
    "epint": ("epint-tiny", ["train.steps=4000"]),
    "omni": ("omni-tiny", ["train.steps=3000"]),
    "omni2": ("omni2-small", ["data.weights=[3,1,1,1]"]),
}


@dataclass(frozen=True)
class Row:
    """How the model of one row is pretrained.

    Attributes
    ----------
    encoder : str
        A key of ``ENCODERS``.
    trained : bool
        If false, the network keeps its initial weights.
    excluded_corpora : tuple of str
        The corpora that pretraining does not use.
    subject_share : float
        The share of each corpus's training subjects that pretraining uses.
    """

    encoder: str
    trained: bool = True
    excluded_corpora: tuple[str, ...] = ()
    subject_share: float = 1.0


ROWS = {
    "epint-untrained": Row("epint", trained=False),
    "epint": Row("epint"),
    "omni-untrained": Row("omni", trained=False),
    "omni": Row("omni"),
    "omni2-untrained": Row("omni2", trained=False),
    "omni2": Row("omni2"),
    "omni2-two-corpora": Row("omni2", excluded_corpora=("mumtaz", "guinea-bissau")),
    "omni2-10-percent": Row("omni2", subject_share=0.1),
    "omni2-30-percent": Row("omni2", subject_share=0.3),
}


def pretrained_run(
    corpora: Corpora, row: Row, seed: int, extra_overrides: Sequence[str] = (), nproc: int = 1
) -> Path:
    """Return the folder of a row's run with this seed. Pretrain first, unless the run is finished.

    The folder's name ends in a hash of the recipe's values and of the data. So a changed recipe or
    changed data give a new run.
    """
    recipe, encoder_overrides = ENCODERS[row.encoder]
    overrides = [*encoder_overrides, *extra_overrides, f"seed={seed}", "data.split=train"]
    if not row.trained:
        overrides.append("train.steps=0")

    corpus_names = [name for name in PRETRAINING_SETS if name not in row.excluded_corpora]
    if row.excluded_corpora:
        weights = load_pretrain_recipe(recipe, overrides).data.weights
        if weights:
            weight_by_corpus = dict(zip(PRETRAINING_SETS, weights, strict=True))
            overrides.append(f"data.weights={[weight_by_corpus[name] for name in corpus_names]}")

    if row.subject_share < 1:
        # An untrained run is quick to make, and has the same training subjects as the full run.
        untrained_row = replace(row, trained=False, subject_share=1.0)
        untrained_run = pretrained_run(corpora, untrained_row, seed, extra_overrides)
        subjects = draw_subjects(subjects_of(untrained_run, "train"), row.subject_share, seed)
        # Keep none of them for validation. Otherwise, the training subjects of a smaller share
        # would no longer be a subset of those of a larger share.
        overrides += [f"data.subjects={json.dumps(subjects)}", "data.validation=0"]

    shard_folders = [corpora.shard_folder(name) for name in corpus_names]
    full_recipe = load_pretrain_recipe(recipe, overrides)
    recipe_values = full_recipe.model_dump(mode="json", exclude_defaults=True)
    fingerprint = digest([recipe_values, [shards_digest(folder) for folder in shard_folders]])
    run = corpora.out / "runs" / f"{_row_name(row)}-seed{seed}-{fingerprint[:10]}"
    run.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(run.parent / f".{run.name}.lock"):
        if not (run / "results.json").exists():
            print_progress(f"Pretraining {run}")
            omni_fm.pretrain(recipe, shard_folders, run, nproc=nproc, overrides=overrides)
    _require_no_test_patient(run)
    return run


def draw_subjects(subjects: Sequence[str], share: float, seed: int) -> list[str]:
    """Draw a share of the subjects of each corpus, and at least one.

    With the same seed, the subjects of a smaller share are a subset of those of a larger share.
    """
    drawn: list[str] = []
    for corpus_number, corpus in enumerate(PRETRAINING_SETS):
        candidates = sorted(name for name in subjects if name.startswith(f"{corpus}/"))
        order = np.random.default_rng([seed, corpus_number]).permutation(len(candidates))
        n_drawn = max(1, math.floor(share * len(candidates) + 0.5))  # halves are rounded up
        drawn += [candidates[position] for position in order[:n_drawn]]
    return sorted(drawn)


def subjects_of(run: Path, part: str) -> list[str]:
    """Return the subjects in one part of a finished run's split: "train" or "validation"."""
    results: dict[str, Any] = json.loads((run / "results.json").read_bytes())
    parts = results["split"]["parts"]
    return list(parts.get(part, {}).get("subjects", []))


def _require_no_test_patient(run: Path) -> None:
    for name in subjects_of(run, "train") + subjects_of(run, "validation"):
        corpus, _, subject = name.partition("/")
        if corpus == MNI and is_mni_test_patient(subject):
            raise omni_fm.InputError(
                f"The run {run} has seen the test patient {name}, so it cannot be scored. Delete "
                "that run and the shard sets of the MNI atlas, and repeat the command."
            )


def _row_name(row: Row) -> str:
    """Return the row's name in ``ROWS``, or its encoder's name if it is not listed there."""
    for name, listed_row in ROWS.items():
        if listed_row == row:
            return name
    return row.encoder
