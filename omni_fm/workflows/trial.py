"""Puts a saved model and its baselines to the test, and writes what comes of it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pandas.util import hash_pandas_object

from omni_fm.evaluation.answers import MODEL, Answers, answer
from omni_fm.evaluation.folds import Fold
from omni_fm.evaluation.labelling import Labelled
from omni_fm.evaluation.scoring import Scored
from omni_fm.models.baselines import load_baseline
from omni_fm.models.config import ModelConfig, Thresholds
from omni_fm.workflows.examples import ShardExamples
from omni_fm.workflows.run_folder import PREDICTIONS, RESAMPLES, WINDOWS, fingerprint, finish


def labels_fingerprint(labelled: Labelled) -> str:
    """Digest all that the scores are measured against."""
    labels = labelled.labels
    tables = [labels.rates, labels.seizures and labels.seizures.events[["onset", "duration"]]]
    hashed = [hash_pandas_object(table).to_numpy() for table in tables if table is not None]
    return fingerprint(labelled.classes, labelled.targets, labelled.scored, *hashed)


def trial(
    fold: Fold,
    folder: Path,
    config: ModelConfig,
    probabilities: Callable[[np.ndarray], np.ndarray],
    as_sharded: ShardExamples,
) -> Answers:
    """``probabilities`` runs the model of ``folder`` on rows of the index."""
    rows = fold.tested
    given: dict[str, tuple[np.ndarray, Thresholds]] = {MODEL: (probabilities(rows), config)}
    for position, saved in enumerate(config.baselines):
        baseline = load_baseline(folder, position, saved)
        given[saved.baseline.name] = baseline.predict_proba(as_sharded.at(rows)), saved
    labelled = fold.labelled
    if fold.scheme == "transfer":  # its labelled seizures lie among the test windows
        labelled = replace(labelled, labels=replace(labelled.labels, seizures=None))
    return answer(labelled, rows, given, fold.within_subjects)


def publish(out: Path, results: dict[str, Any], scored: Scored, answers: Answers) -> None:
    tables = {
        PREDICTIONS: scored.predictions,
        WINDOWS: answers.windows,
        RESAMPLES: scored.resamples,
    }
    finish(out, results, {n: t.assign(leakage=results["leakage"]) for n, t in tables.items()})
