"""Run a saved model and its baselines on a fold's test set, and write the run's last files."""

from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.predictions import Predictions
from omni_fm.evaluation.scoring import Scores
from omni_fm.explanation.layout import flat_map
from omni_fm.extension.encoder import Encoder
from omni_fm.inference.examples import ShardExamples
from omni_fm.models.baselines import load_baseline
from omni_fm.models.config import ModelConfig
from omni_fm.report.transfer import TRANSFER_MAP_FILE
from omni_fm.runs import PREDICTIONS, RESAMPLES, WINDOWS, finish_run, write_parquet
from omni_fm.splits.fold import Fold


def predict_test_set(
    fold: Fold,
    model_folder: Path,
    config: ModelConfig,
    model_probabilities: np.ndarray,
    baseline_windows: ShardExamples,
) -> Predictions:
    """Take the model's probabilities for ``fold.test_rows``, and add those of its baselines."""
    outputs = {MODEL: MethodOutput(model_probabilities, config)}
    for position, saved in enumerate(config.baselines):
        baseline = load_baseline(model_folder, position, saved)
        probabilities = baseline.predict_proba(baseline_windows.at(fold.test_rows))
        outputs[saved.baseline.name] = MethodOutput(probabilities, saved)
    return fold.predictions(outputs)


def write_embedding_map(
    out: Path, fold: Fold, encoder: Encoder, windows: ShardExamples, seed: int
) -> None:
    """Save a t-SNE map for the report, if the fold has windows to compare."""
    table = fold.windows_to_map()
    if table is None:
        return
    embeddings = windows.at(table["row"].to_numpy()).embeddings(encoder)
    if windows.ranks.is_first:
        x, y = flat_map(embeddings, seed).T
        write_parquet(out / TRANSFER_MAP_FILE, table.assign(x=x, y=y))


def finish_scored_run(
    out: Path, results: dict[str, Any], scores: Scores, predictions: Predictions
) -> None:
    """Write the tables, report and results. Each table says if there was leakage, on its own."""
    tables = {
        PREDICTIONS: scores.predictions,
        WINDOWS: predictions.windows,
        RESAMPLES: scores.resamples,
    }
    marked = {name: table.assign(leakage=results["leakage"]) for name, table in tables.items()}
    finish_run(out, results, marked)
