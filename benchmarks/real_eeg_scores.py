"""The scores of real_eeg.py: logistic regressions on a frozen encoder's embeddings."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from real_eeg_shards import SFREQ
from real_eeg_windows import Evaluation

# Raise this after editing how a score is computed, so that stored scores are computed anew.
SCORES_VERSION = 1
FIVE_SCORES = ["chb", "chb-3", "sleep", "sleep-5", "lobe"]
DEVELOPMENT_FOLDS = 3
WINDOWS_AT_ONCE = 4096  # of one channel

# From (windows, time) in µV and a sampling rate to (windows, dim).
Embed = Callable[[np.ndarray, float], np.ndarray]
# Marks the rows to fit on. The others are tested.
TrainingMask = np.ndarray


def score(embed: Embed, evaluation: Evaluation) -> dict[str, float]:
    """Return the five scores, their mean, and the scores of robustness."""
    chb, chb_table = embed_windows(embed, evaluation.chb.signals), evaluation.chb.table
    seizure, folds = chb_table["seizure"].to_numpy(), patient_folds(chb_table["subject"], 5)
    probes = [fit_probe(chb[folds != fold], seizure[folds != fold]) for fold in range(5)]
    logits = out_of_fold_logits(probes, chb, folds)

    scores = {"chb": roc_auc_score(seizure, logits), "chb-3": _chb_few_patients(chb, chb_table)}
    mni, mni_table = embed_windows(embed, evaluation.mni.signals), evaluation.mni.table
    scores |= mni_scores(mni, mni_table, evaluation.development)
    scores["mean"] = np.mean([scores[name] for name in FIVE_SCORES])

    for name, windows in evaluation.changed.items():
        original = windows.table["original"].to_numpy()
        changed = out_of_fold_logits(probes, embed_windows(embed, windows.signals), folds[original])
        scores[name] = np.mean((changed > 0) != (logits[original] > 0))

    probe = fit_probe(chb, seizure)
    for name, windows in evaluation.calm.items():
        scores[name] = probe.predict(embed_windows(embed, windows.signals)).mean()
    for name, windows in evaluation.seizures.items():
        elsewhere = probe.decision_function(embed_windows(embed, windows.signals))
        scores[name] = roc_auc_score(windows.table["seizure"], elsewhere)
    return {name: float(value) for name, value in scores.items()}


def embed_windows(embed: Embed, signals: np.ndarray) -> np.ndarray:
    """Embed each channel of (windows, channels, time) alone, and average a window's channels."""
    _, channels, samples = signals.shape
    step, parts = WINDOWS_AT_ONCE // channels, []
    for start in range(0, len(signals), step):
        embeddings = embed(np.array(signals[start : start + step]).reshape(-1, samples), SFREQ)
        parts.append(embeddings.reshape(-1, channels, embeddings.shape[1]).mean(axis=1))
    return np.concatenate(parts, dtype=np.float64)


def fit_probe(embeddings: np.ndarray, labels: np.ndarray) -> Pipeline:
    regression = LogisticRegression(C=0.03, class_weight="balanced", max_iter=2000)
    return make_pipeline(StandardScaler(), regression).fit(embeddings, labels)


def patient_folds(subjects: pd.Series, count: int) -> np.ndarray:
    """A row's fold is its patient's position in sorted order, modulo ``count``."""
    return np.asarray(subjects.factorize(sort=True)[0] % count)


def out_of_fold_logits(
    probes: list[Pipeline], embeddings: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    logits = np.empty(len(embeddings))
    for fold in np.unique(folds):
        logits[folds == fold] = probes[fold].decision_function(embeddings[folds == fold])
    return logits


def _chb_few_patients(embeddings: np.ndarray, table: pd.DataFrame) -> float:
    seizure, groups, aucs = table["seizure"].to_numpy(), patient_folds(table["subject"], 7), []
    for group in range(7):
        training = groups == group
        probe = fit_probe(embeddings[training], seizure[training])
        logits = probe.decision_function(embeddings[~training])
        aucs.append(roc_auc_score(seizure[~training], logits))
    return float(np.mean(aucs))


def mni_splits(table: pd.DataFrame, development: bool) -> list[TrainingMask]:
    """Return the one split that tests the test patients, or folds of the training patients."""
    if not development:
        return [~table["test"].to_numpy()]
    folds = patient_folds(table["subject"].astype(int), DEVELOPMENT_FOLDS)
    return [folds != fold for fold in range(DEVELOPMENT_FOLDS)]


def five_patient_draws(subjects: pd.Series, training: TrainingMask) -> Iterator[np.ndarray]:
    """Yield eight masks, each of five training patients. Every model gets the same ones."""
    random, patients = np.random.default_rng(0), sorted(subjects[training].unique())
    for _ in range(8):
        yield subjects.isin(random.choice(patients, 5, replace=False)).to_numpy()


def mni_scores(embeddings: np.ndarray, table: pd.DataFrame, development: bool) -> dict[str, float]:
    """In development, each score is a mean over the folds."""
    stage, by_split = table["stage"].to_numpy(str), []

    def accuracy(fitted: np.ndarray, tested: np.ndarray) -> float:
        predicted = fit_probe(embeddings[fitted], stage[fitted]).predict(embeddings[tested])
        return float(balanced_accuracy_score(stage[tested], predicted))

    for training in mni_splits(table, development):
        draws = five_patient_draws(table["subject"], training)
        by_split.append(
            {
                "sleep": accuracy(training, ~training),
                "sleep-5": np.mean([accuracy(draw, ~training) for draw in draws]),
                "lobe": _lobe_auc(embeddings, table, training),
            }
        )
    return dict(pd.DataFrame(by_split).mean())


def _lobe_auc(embeddings: np.ndarray, table: pd.DataFrame, training: TrainingMask) -> float:
    """A trace is one channel in one stage. Grouping drops the channels that have no lobe."""
    keys = [table[column].to_numpy() for column in ("lobe", "recording", "channel")]
    traces = pd.DataFrame(embeddings).groupby([training, *keys]).mean()
    is_training, lobe = (traces.index.get_level_values(level).to_numpy() for level in (0, 1))
    probe = fit_probe(traces.to_numpy()[is_training], lobe[is_training])
    probabilities = probe.predict_proba(traces.to_numpy()[~is_training])
    return float(roc_auc_score(lobe[~is_training], probabilities, multi_class="ovr"))
