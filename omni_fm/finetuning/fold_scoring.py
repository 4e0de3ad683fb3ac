"""Make the predictions for a fold's test set, and write the last files of a run.

A *fold* is one division into training, validation and test sets. A *baseline* is a classical
estimator that is saved with the model, for comparison. A *row* is a window's number in the table of
all windows, and ``windows.at(rows)`` selects those windows.
"""

from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.evaluation.methods import MODEL, MethodOutput
from omni_fm.evaluation.predictions import Predictions
from omni_fm.evaluation.scoring import Scores
from omni_fm.explanation.layout import tsne_map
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
    """Run the saved baselines on the test set, and return their predictions with the model's.

    ``model_probabilities`` has the shape (len(fold.test_rows), n_classes). ``config`` is the
    model's saved description, which has its decision thresholds and lists its baselines.
    """
    test_windows = baseline_windows.at(fold.test_rows)
    return fold.predictions(all_outputs(model_folder, config, model_probabilities, test_windows))


def all_outputs(
    model_folder: Path,
    config: ModelConfig,
    model_probabilities: np.ndarray,
    baseline_windows: ShardExamples,
) -> dict[str, MethodOutput]:
    """Run the saved baselines on the windows that the model's probabilities are for."""
    outputs = {MODEL: MethodOutput(model_probabilities, config)}
    for position, baseline_config in enumerate(config.baselines):
        baseline = load_baseline(model_folder, position, baseline_config)
        probabilities = baseline.predict_proba(baseline_windows)
        outputs[baseline_config.baseline.name] = MethodOutput(probabilities, baseline_config)
    return outputs


def write_embedding_map(
    out: Path, fold: Fold, encoder: Encoder, windows: ShardExamples, seed: int
) -> None:
    """Save 2-D t-SNE coordinates of some windows' embeddings, for a plot in the report.

    Only a transfer from one population to another has this plot. For other folds, nothing is done.
    Every process of a distributed run must call this, and the first one writes the file.
    """
    table = fold.windows_to_map()
    if table is None:
        return
    embeddings = windows.at(table["row"].to_numpy()).embeddings(encoder)
    if windows.ranks.is_first:
        x, y = tsne_map(embeddings, seed).T
        write_parquet(out / TRANSFER_MAP_FILE, table.assign(x=x, y=y))


def finish_scored_run(
    out: Path, results: dict[str, Any], scores: Scores, predictions: Predictions
) -> None:
    """Write the tables, the report and the results.

    Each table gets a column ``leakage``, which says whether the model was tested on people that it
    was trained on. The warning is then not lost if someone copies only one table.
    """
    tables = {
        PREDICTIONS: scores.predictions,
        WINDOWS: predictions.windows,
        RESAMPLES: scores.resamples,
    }
    marked_tables = {
        name: table.assign(leakage=results["leakage"]) for name, table in tables.items()
    }
    finish_run(out, results, marked_tables)
