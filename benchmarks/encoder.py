"""Pretrain an encoder on Bonn's training recordings, and compare it with classic EEG features.

    python benchmarks/encoder.py DATA --out DIR [--recipe NAME] [--test] ["KEY=VALUE ..." ...]

DATA is the folder of real recordings that CONTRIBUTING.md describes. The encoder is frozen, and a
linear probe (a logistic regression on its embeddings) is scored on the tasks of encoder_tasks.py.

The script prints a table. Each quoted argument gives one row: it lists overrides, which change keys
of the pretraining recipe. Without such arguments, the rows are the classic features, the recipe
itself and its untrained network. For omni-tiny on validation data, the ablations of docs/omni.md
follow.

Only --test scores Bonn's test recordings, the dog's last two seizures and Bern-Barcelona.
A repeated command reuses the pretraining runs that have finished.
"""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.preprocessing import StandardScaler

import omni_fm
from encoder_tasks import NEVER_TESTED, Task, load_tasks
from omni_fm.signals import classic_features
from omni_fm.storage import digest

TWELVE_FEATURES = [
    *("delta", "theta", "alpha", "beta", "gamma", "sd", "line_length"),
    *("mobility", "complexity", "skewness", "kurtosis", "spectral_entropy"),
]
# A row is a string of overrides. These two give the recipe as it is, and its untrained network.
DEFAULT_ROWS = ["", "train.steps=0"]
# The later ablations are to be compared with the first.
ABLATION_ROWS = [
    "objective.gain=1",
    "objective.gain=1 train.steps=400",
    "objective.gain=1 model.bursts=false",
    "objective.gain=1 objective.visible=1",
    "objective.gain=1 objective.tilt=0",
    "objective.gain=1 objective.noise=0",
    "objective.gain=1 objective.faster=0",
]
FEW_SHOT_RECORDINGS = 5  # of each class

# From windows (n_windows, n_times) in µV, and their sampling rate, to embeddings (n_windows, dim).
Embed = Callable[[np.ndarray, float], np.ndarray]


def classic_embedding(feature_names: list[str] | str) -> Embed:
    """Return a function that uses classic EEG features as the embedding of a window."""

    def embed(windows: np.ndarray, sfreq: float) -> np.ndarray:
        features = classic_features(windows, sfreq, feature_names)
        return np.stack(list(features.values()), axis=1)

    return embed


def probe_probabilities(
    task: Task, embeddings: np.ndarray, training_mask: np.ndarray, test_mask: np.ndarray
) -> np.ndarray:
    """Fit a probe on the training windows, and return the test windows' class probabilities."""
    scaler = StandardScaler().fit(embeddings[training_mask])
    # Multiplying C is the same as giving every window this weight in the loss.
    regression = LogisticRegression(C=0.3 * task.window_weight, max_iter=5000)
    regression.fit(scaler.transform(embeddings[training_mask]), task.table["target"][training_mask])
    return np.asarray(regression.predict_proba(scaler.transform(embeddings[test_mask])))


def cross_validate(task: Task, embeddings: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Test each fold with a probe fitted on the rest. Return the tested rows and probabilities."""
    folds = task.table["fold"].to_numpy()
    tested_rows = []
    probabilities = []
    for fold in np.unique(folds[folds != NEVER_TESTED]):
        test_mask = folds == fold
        tested_rows.append(task.table[test_mask])
        probabilities.append(probe_probabilities(task, embeddings, ~test_mask, test_mask))
    return pd.concat(tested_rows), np.concatenate(probabilities)


def few_shot_f1(task: Task, embeddings: np.ndarray, n_draws: int) -> float:
    """Fit probes on a few random training recordings of each class, and return their mean F1.

    A probe is tested on the test recordings. If the task has none, it is tested on all the
    recordings that were not drawn.
    """
    table = task.table
    rng = np.random.default_rng(0)
    recordings_by_class = table[table["split"] != "test"].groupby("target")["recording"].unique()
    can_be_tested = (table["fold"] != NEVER_TESTED).to_numpy()
    f1_scores = []
    for _ in range(n_draws):
        drawn = [
            rng.choice(np.array(recordings), FEW_SHOT_RECORDINGS, replace=False)
            for recordings in recordings_by_class
        ]
        training_mask = table["recording"].isin(np.concatenate(drawn)).to_numpy()
        test_mask = ~training_mask & can_be_tested
        probabilities = probe_probabilities(task, embeddings, training_mask, test_mask)
        f1_scores.append(macro_f1(table["target"][test_mask], probabilities))
    return float(np.mean(f1_scores))


def macro_f1(targets: pd.Series, probabilities: np.ndarray) -> float:
    return float(f1_score(targets, probabilities.argmax(axis=1), average="macro"))


def score_encoder(embed: Embed, tasks: dict[str, Task], test: bool) -> dict[str, float]:
    """Return the scores of one encoder, by the names of the table's columns."""
    scores = {}
    for name, task in tasks.items():
        embeddings = embed(task.signals, task.sfreq).astype(np.float64)
        tested, probabilities = cross_validate(task, embeddings)
        if name in ("Bonn", "Dog_1"):
            scores[f"{name} F1"] = macro_f1(tested["target"], probabilities)
        if name == "Bonn":
            scores["5-shot F1"] = few_shot_f1(task, embeddings, n_draws=8 if test else 24)
            continue  # Bonn has five classes, and the AUC below is for two
        tested = tested.assign(probability=probabilities[:, 1])
        if name == "Bern":  # this corpus is scored by recording
            tested = tested.groupby("recording")[["target", "probability"]].mean()
        scores[f"{name} AUC"] = roc_auc_score(tested["target"], tested["probability"])
    return scores


def print_row(title: str, encoders: list[Embed], tasks: dict[str, Task], test: bool) -> None:
    """Print the mean scores of the encoders, and their SDs if there are several encoders."""
    scores = pd.DataFrame([score_encoder(embed, tasks, test) for embed in encoders])
    cells = []
    for column, values in scores.items():
        cell = f"{column} {values.mean():.3f}"
        if len(values) > 1:
            cell += f" ± {values.std():.3f}"
        cells.append(cell)
    print(title, *cells, sep=" | ", flush=True)


def pretrain_encoders(recipe: str, row: str, n_seeds: int, out: Path) -> list[Embed]:
    """Pretrain with a row's overrides once for each seed, on Bonn's shard set in ``out``."""
    row_name = digest([recipe, row])[:8]
    runs = [out / f"{row_name}-{seed}" for seed in range(n_seeds)]
    for seed, run in enumerate(runs):
        omni_fm.pretrain(recipe, out / "bonn", run, overrides=[f"seed={seed}", *row.split()])
    return [omni_fm.load_model(run).embed for run in runs]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of real recordings")
    parser.add_argument("rows", nargs="*", help="the overrides of each row, in quotes")
    parser.add_argument("--out", type=Path, required=True, help="the folder for shards and runs")
    parser.add_argument("--recipe", default="omni-tiny", help="the pretraining recipe")
    parser.add_argument("--test", action="store_true", help="score on test data, not validation")
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds for each row")
    return parser.parse_intermixed_args()


def main() -> None:
    arguments = parse_arguments()
    logging.getLogger("omni_fm").setLevel(logging.ERROR)
    recipe = arguments.recipe
    test = arguments.test
    tasks = load_tasks(arguments.data, arguments.out, test)

    rows = arguments.rows
    if not rows:
        print_row("12 classic features", [classic_embedding(TWELVE_FEATURES)], tasks, test)
        print_row("the 15 of features-lgbm", [classic_embedding("default")], tasks, test)
        rows = DEFAULT_ROWS
        if recipe == "omni-tiny" and not test:
            rows = DEFAULT_ROWS + ABLATION_ROWS
    for row in rows:
        encoders = pretrain_encoders(recipe, row, arguments.seeds, arguments.out)
        print_row(row or recipe, encoders, tasks, test)


if __name__ == "__main__":
    main()
