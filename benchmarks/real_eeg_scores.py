"""Compute the scores of real_eeg.py for a frozen encoder.

Every score comes from a probe, which is a logistic regression on the encoder's embeddings. The
five main scores are:

- chb: the AUC of seizure against postictal EEG in CHB-MIT, in five folds of patients.
- chb-3: the same, when the probe is fitted on only about three patients.
- sleep: the balanced accuracy of sleep stages in the MNI atlas of intracranial EEG.
- sleep-5: the same, when the probe is fitted on only five patients.
- lobe: the AUC for the lobe in which a channel of the atlas lies.

The other scores show how the seizure probe copes with other equipment and other hospitals.
docs/real-eeg.md describes the method.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from real_eeg_shards import SFREQ
from real_eeg_windows import Evaluation

# Increase this when you change how a score is computed, so that stored scores are not reused.
SCORES_VERSION = 1
FIVE_SCORES = ["chb", "chb-3", "sleep", "sleep-5", "lobe"]
N_CHB_FOLDS = 5
N_CHB_GROUPS = 7  # for chb-3: CHB-MIT's 22 patients give seven groups of about three
N_DEVELOPMENT_FOLDS = 3
N_FIVE_PATIENT_DRAWS = 8
BATCH_SIZE = 4096  # in single-channel windows

# From windows (n_windows, n_times) in µV, and their sampling rate, to embeddings (n_windows, dim).
Embed = Callable[[np.ndarray, float], np.ndarray]


def compute_scores(embed: Embed, evaluation: Evaluation) -> dict[str, float]:
    """Return the five scores, their mean, and the scores for other equipment and hospitals."""
    chb_embeddings = embed_windows(embed, evaluation.chb.signals)
    is_seizure = evaluation.chb.table["seizure"].to_numpy()
    folds = patient_folds(evaluation.chb.table["subject"], N_CHB_FOLDS)
    fold_probes = [
        fit_probe(chb_embeddings[folds != fold], is_seizure[folds != fold])
        for fold in range(N_CHB_FOLDS)
    ]
    logits = out_of_fold_logits(fold_probes, chb_embeddings, folds)
    scores = {
        "chb": roc_auc_score(is_seizure, logits),
        "chb-3": _three_patient_auc(chb_embeddings, evaluation.chb.table),
    }

    mni_embeddings = embed_windows(embed, evaluation.mni.signals)
    scores |= mni_scores(mni_embeddings, evaluation.mni.table, evaluation.development)
    scores["mean"] = np.mean([scores[name] for name in FIVE_SCORES])

    # The share of decisions that each change of equipment alters.
    for name, windows in evaluation.changed.items():
        original_rows = windows.table["original"].to_numpy()
        embeddings = embed_windows(embed, windows.signals)
        changed_logits = out_of_fold_logits(fold_probes, embeddings, folds[original_rows])
        scores[name] = np.mean((changed_logits > 0) != (logits[original_rows] > 0))

    # At other hospitals: the share of false alarms at rest, and the AUC where there are seizures.
    probe = fit_probe(chb_embeddings, is_seizure)
    for name, windows in evaluation.resting.items():
        scores[name] = probe.predict(embed_windows(embed, windows.signals)).mean()
    for name, windows in evaluation.seizures.items():
        external_logits = probe.decision_function(embed_windows(embed, windows.signals))
        scores[name] = roc_auc_score(windows.table["seizure"], external_logits)
    return {name: float(value) for name, value in scores.items()}


def embed_windows(embed: Embed, signals: np.ndarray) -> np.ndarray:
    """Embed each channel separately, and average over the channels of each window.

    ``signals`` has the shape (n_windows, n_channels, n_times), and the result (n_windows, dim).
    """
    n_windows, n_channels, n_times = signals.shape
    windows_per_batch = BATCH_SIZE // n_channels
    window_embeddings = []
    for start in range(0, n_windows, windows_per_batch):
        # The signals are a read-only memory map, so the encoder gets a copy.
        batch = np.array(signals[start : start + windows_per_batch])
        channel_embeddings = embed(batch.reshape(-1, n_times), SFREQ)
        dim = channel_embeddings.shape[1]
        window_embeddings.append(channel_embeddings.reshape(-1, n_channels, dim).mean(axis=1))
    return np.concatenate(window_embeddings, dtype=np.float64)


def fit_probe(embeddings: np.ndarray, labels: np.ndarray) -> Pipeline:
    regression = LogisticRegression(C=0.03, class_weight="balanced", max_iter=2000)
    return make_pipeline(StandardScaler(), regression).fit(embeddings, labels)


def patient_folds(subjects: pd.Series, n_folds: int) -> np.ndarray:
    """Return each window's fold: its patient's position in sorted order, modulo ``n_folds``."""
    positions, _ = subjects.factorize(sort=True)
    return np.asarray(positions % n_folds)


def out_of_fold_logits(
    fold_probes: list[Pipeline], embeddings: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """Compute each window's logit with the probe that was fitted without that window's fold."""
    logits = np.empty(len(embeddings))
    for fold in np.unique(folds):
        in_fold = folds == fold
        logits[in_fold] = fold_probes[fold].decision_function(embeddings[in_fold])
    return logits


def _three_patient_auc(embeddings: np.ndarray, table: pd.DataFrame) -> float:
    """Fit on each small group of patients, test on all the others, and return the mean AUC."""
    is_seizure = table["seizure"].to_numpy()
    groups = patient_folds(table["subject"], N_CHB_GROUPS)
    aucs = []
    for group in range(N_CHB_GROUPS):
        training_mask = groups == group
        probe = fit_probe(embeddings[training_mask], is_seizure[training_mask])
        logits = probe.decision_function(embeddings[~training_mask])
        aucs.append(roc_auc_score(is_seizure[~training_mask], logits))
    return float(np.mean(aucs))


def mni_training_masks(table: pd.DataFrame, development: bool) -> list[np.ndarray]:
    """Return a mask of the training windows for each split. All other windows are tested.

    Normally there is one split, which tests the test patients. In development, the table has only
    the training patients, and each fold of them is tested in turn.
    """
    if not development:
        return [~table["test"].to_numpy()]
    folds = patient_folds(table["subject"].astype(int), N_DEVELOPMENT_FOLDS)
    return [folds != fold for fold in range(N_DEVELOPMENT_FOLDS)]


def five_patient_draws(subjects: pd.Series, training_mask: np.ndarray) -> Iterator[np.ndarray]:
    """Yield masks of the windows of five random training patients, the same for every model."""
    rng = np.random.default_rng(0)
    training_patients = sorted(subjects[training_mask].unique())
    for _ in range(N_FIVE_PATIENT_DRAWS):
        yield subjects.isin(rng.choice(training_patients, 5, replace=False)).to_numpy()


def mni_scores(embeddings: np.ndarray, table: pd.DataFrame, development: bool) -> dict[str, float]:
    """Return the scores sleep, sleep-5 and lobe. In development, each is a mean over the folds."""
    stages = table["stage"].to_numpy(str)

    def sleep_accuracy(training_mask: np.ndarray, test_mask: np.ndarray) -> float:
        probe = fit_probe(embeddings[training_mask], stages[training_mask])
        predictions = probe.predict(embeddings[test_mask])
        return float(balanced_accuracy_score(stages[test_mask], predictions))

    scores_by_split = []
    for training_mask in mni_training_masks(table, development):
        test_mask = ~training_mask
        draws = five_patient_draws(table["subject"], training_mask)
        scores_by_split.append(
            {
                "sleep": sleep_accuracy(training_mask, test_mask),
                "sleep-5": np.mean([sleep_accuracy(draw, test_mask) for draw in draws]),
                "lobe": _lobe_auc(embeddings, table, training_mask),
            }
        )
    return dict(pd.DataFrame(scores_by_split).mean())


def _lobe_auc(embeddings: np.ndarray, table: pd.DataFrame, training_mask: np.ndarray) -> float:
    """Classify the lobe from the mean embedding of one channel in one recording."""
    # A recording of the atlas is one patient in one sleep stage. Channels without a lobe are
    # dropped here, because groupby ignores missing values.
    columns = [table[name].to_numpy() for name in ("lobe", "recording", "channel")]
    channel_means = pd.DataFrame(embeddings).groupby([training_mask, *columns]).mean()
    is_training = channel_means.index.get_level_values(0).to_numpy()
    lobes = channel_means.index.get_level_values(1).to_numpy()
    mean_embeddings = channel_means.to_numpy()

    probe = fit_probe(mean_embeddings[is_training], lobes[is_training])
    probabilities = probe.predict_proba(mean_embeddings[~is_training])
    return float(roc_auc_score(lobes[~is_training], probabilities, multi_class="ovr"))
