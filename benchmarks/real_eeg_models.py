"""The rows of real_eeg.py, and the pretraining behind each."""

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
from real_eeg_shards import MNI, PRETRAINING, Corpora, is_mni_test_patient, say, shards_digest

# Each encoder's recipe and overrides. `data.weights` follows the order of PRETRAINING.
ENCODERS: dict[str, tuple[str, list[str]]] = {
    "epint": ("epint-tiny", ["train.steps=4000"]),
    "omni": ("omni-tiny", ["train.steps=3000"]),
    "omni2": ("omni2-small", ["data.weights=[3,1,1,1]"]),
}


@dataclass(frozen=True)
class Row:
    """A way to pretrain. ``without`` names corpora, and ``share`` is of each corpus's subjects."""

    encoder: str
    trained: bool = True
    without: tuple[str, ...] = ()
    share: float = 1.0


ROWS = {
    "epint-untrained": Row("epint", trained=False),
    "epint": Row("epint"),
    "omni-untrained": Row("omni", trained=False),
    "omni": Row("omni"),
    "omni2-untrained": Row("omni2", trained=False),
    "omni2": Row("omni2"),
    "omni2-two-corpora": Row("omni2", without=("mumtaz", "guinea-bissau")),
    "omni2-10-percent": Row("omni2", share=0.1),
    "omni2-30-percent": Row("omni2", share=0.3),
}


def pretrained_run(
    corpora: Corpora, row: Row, seed: int, overrides: Sequence[str] = (), nproc: int = 1
) -> Path:
    """Return the row's run folder, and pretrain unless it is finished.

    The folder is named after the recipe's values and the data, so that others get another one.
    """
    recipe, keys = ENCODERS[row.encoder]
    keys = [*keys, *overrides, f"seed={seed}", "data.split=train"]
    if not row.trained:
        keys.append("train.steps=0")
    names = [name for name in PRETRAINING if name not in row.without]
    if row.without and (weights := load_pretrain_recipe(recipe, keys).data.weights):
        weight_of = dict(zip(PRETRAINING, weights, strict=True))
        keys.append(f"data.weights={[weight_of[name] for name in names]}")
    if row.share < 1:
        # The untrained run has the full run's split. Keeping back others here would undo nesting.
        untrained = replace(row, trained=False, share=1.0)
        full = subjects_of(pretrained_run(corpora, untrained, seed, overrides), "train")
        subjects = share_of_subjects(full, row.share, seed)
        keys += [f"data.subjects={json.dumps(subjects)}", "data.validation=0"]

    shards = [corpora.shards(name) for name in names]
    values = load_pretrain_recipe(recipe, keys).model_dump(mode="json", exclude_defaults=True)
    identity = digest([values, [shards_digest(folder) for folder in shards]])
    run = corpora.out / "runs" / f"{_label(row)}-seed{seed}-{identity[:10]}"
    run.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(run.parent / f".{run.name}.lock"):
        if not (run / "results.json").exists():
            say(f"Pretraining {run}")
            omni_fm.pretrain(recipe, shards, run, nproc=nproc, overrides=keys)
    _require_no_test_patient(run)
    return run


def share_of_subjects(subjects: Sequence[str], share: float, seed: int) -> list[str]:
    """Draw from each corpus of ``corpus/subject`` names. A smaller share lies within a larger."""
    chosen: list[str] = []
    for position, corpus in enumerate(PRETRAINING):
        names = sorted(name for name in subjects if name.startswith(f"{corpus}/"))
        order = np.random.default_rng([seed, position]).permutation(len(names))
        chosen += [names[at] for at in order[: max(1, math.floor(share * len(names) + 0.5))]]
    return sorted(chosen)


def subjects_of(run: Path, part: str) -> list[str]:
    """Return the ``corpus/subject`` names in one part of a finished run's split."""
    results: dict[str, Any] = json.loads((run / "results.json").read_bytes())
    return list(results["split"]["parts"].get(part, {}).get("subjects", []))


def _require_no_test_patient(run: Path) -> None:
    for name in subjects_of(run, "train") + subjects_of(run, "validation"):
        corpus, _, subject = name.partition("/")
        if corpus == MNI and is_mni_test_patient(subject):
            raise omni_fm.InputError(
                f"{run} has seen the test patient {name}, so it cannot be scored. Delete it and "
                "the atlas's shard sets, and repeat the command."
            )


def _label(row: Row) -> str:
    return next((name for name, known in ROWS.items() if known == row), row.encoder)
