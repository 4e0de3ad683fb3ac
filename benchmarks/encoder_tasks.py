"""Build the classification tasks on which encoder.py scores an encoder.

Each function cuts recordings into single-channel windows, and stores them in a shard set below the
folder ``out``. It then gives every window a class and a fold. ``data`` is the folder of real
recordings that CONTRIBUTING.md describes.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import omni_fm

N_FOLDS = 5
NEVER_TESTED = -1  # the fold of a window that is only used for training
# Bonn's windows overlap, so validation saves time by taking only every eighth.
BONN_THINNING = 8
N_DOG_SEIZURES = 5
N_DOG_TRAINING_SEIZURES = 3


@dataclass(frozen=True)
class Task:
    """Labelled windows, divided into folds.

    Attributes
    ----------
    signals : ndarray, shape (n_windows, n_times)
        The windows, in µV.
    sfreq : float
        Sampling rate in Hz.
    table : DataFrame
        A row for each window. ``target`` is its class, and ``fold`` is the fold in which it is
        tested, or ``NEVER_TESTED``.
    window_weight : float
        How many windows of the full data each of these windows stands for.
    """

    signals: np.ndarray
    sfreq: float
    table: pd.DataFrame
    window_weight: float = 1.0


def load_tasks(data: Path, out: Path, test: bool) -> dict[str, Task]:
    """Return the test tasks or the validation tasks, by the names that are printed for them."""
    tasks = {"Bonn": _bonn_task(data, out, test), "Dog_1": _dog_task(data, out, test)}
    if test:
        tasks["Bern"] = _bern_barcelona_task(data, out)
    else:
        tasks["HFO"] = _hfo_task(data, out)
        tasks["Spike"] = _spike_task(out)
        # This shows whether the score depends on the amplifier's gain.
        tasks["Spike ×100"] = replace(tasks["Spike"], signals=100 * tasks["Spike"].signals)
    return tasks


def _bonn_task(data: Path, out: Path, test: bool) -> Task:
    """Classify the five sets of Bonn. Validation divides the training recordings into folds."""
    shard_set, table = _shard(data / "bonn", out / "bonn", spec="bonn")
    table["target"] = table["set"].factorize(sort=True)[0]
    is_test = table["split"] == "test"
    if test:
        return _read_task(shard_set, table.assign(fold=np.where(is_test, 0, NEVER_TESTED)))
    position_in_recording = table.groupby("recording").cumcount()
    table = table[~is_test & (position_in_recording % BONN_THINNING == 0)]
    return _read_task(shard_set, table.assign(fold=_recording_folds(table)), BONN_THINNING)


def _dog_task(data: Path, out: Path, test: bool) -> Task:
    """Tell ictal from interictal clips in Kaggle's Dog_1."""
    shard_set, table = _shard(data / "kaggle" / "Dog_1", out / "dog", spec="kaggle", sfreq=400)
    is_ictal = table["state"] == "ictal"
    table["target"] = is_ictal.astype(int)
    # Each group is one of the five seizures, with a fifth of the interictal clips in their order.
    seizure_number = table["episode"].rank(method="dense") - 1
    interictal_fifth = N_DOG_SEIZURES * (table["order"] - 1) // table["order"].max()
    group = np.where(is_ictal, seizure_number, interictal_fifth).astype(int)
    is_test = group >= N_DOG_TRAINING_SEIZURES
    if test:
        return _read_task(shard_set, table.assign(fold=np.where(is_test, 0, NEVER_TESTED)))
    return _read_task(shard_set, table.assign(fold=group)[~is_test])


def _bern_barcelona_task(data: Path, out: Path) -> Task:
    """Tell focal from non-focal signals, in folds of recordings."""
    shard_set, table = _shard(data / "bern-barcelona", out / "bern", spec="bern-barcelona")
    table["target"] = table["focal"].astype(int)
    return _read_task(shard_set, table.assign(fold=_recording_folds(table)))


def _hfo_task(data: Path, out: Path) -> Task:
    """Tell whether the detector `hilbert` finds an HFO in real iEEG. Each minute is a fold."""
    window_seconds = 2
    overrides = {"modality": "ieeg", "source.include": "*.edf"}
    shard_set, table = _shard(
        data / "hfo", out / "hfo", spec=None, window=window_seconds, **overrides
    )
    detection = omni_fm.detect("hilbert", data / "hfo", overrides=overrides, workers=1)
    hfos = pd.DataFrame(detection["events"])
    table["target"] = _contains_event_onset(table, hfos, window_seconds).astype(int)
    table["fold"] = (table["onset"] // 60).astype(int)
    return _read_task(shard_set, table)


def _spike_task(out: Path) -> Task:
    """Tell whether simulated scalp EEG contains a spike. Each subject is a fold."""
    window_seconds = 5
    cohort = omni_fm.simulate(out / "cohort", scalp=5, ieeg=0, channels=4, scalp_seconds=480)
    shard_set, table = _shard(cohort, out / "spikes", spec=None, window=window_seconds)
    spikes = shard_set.events[shard_set.events["label"] == "spike"]
    table["target"] = _contains_event_onset(table, spikes, window_seconds).astype(int)
    table["fold"] = table["subject"].factorize()[0]
    return _read_task(shard_set, table)


def _shard(
    source: Path, out: Path, spec: str | None, **overrides: object
) -> tuple[omni_fm.ShardSet, pd.DataFrame]:
    """Return a new shard set, and a table of its windows with the columns of their recordings."""
    omni_fm.shard(source, out, spec=spec, overrides=overrides, workers=1)
    shard_set = omni_fm.open_shards(out)
    # The index, which lists the windows, has these columns already.
    recordings = shard_set.recordings.drop(columns=["dataset", "subject", "sfreq", "modality"])
    return shard_set, shard_set.index.merge(recordings, on="recording", how="left")


def _read_task(
    shard_set: omni_fm.ShardSet, table: pd.DataFrame, window_weight: float = 1.0
) -> Task:
    """Read the signals of the windows that are left in the table."""
    signals = shard_set.read(table.index)
    return Task(signals, table["sfreq"].iloc[0], table.reset_index(), window_weight)


def _recording_folds(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(table["recording"].factorize()[0] % N_FOLDS)


def _contains_event_onset(
    windows: pd.DataFrame, events: pd.DataFrame, window_seconds: float
) -> np.ndarray:
    """Tell, for each window, whether an event on its channel begins in it."""
    columns = ["recording", "channel", "onset"]
    window_onsets = events["onset"] // window_seconds * window_seconds
    windows_with_event = pd.MultiIndex.from_frame(events.assign(onset=window_onsets)[columns])
    return pd.MultiIndex.from_frame(windows[columns]).isin(windows_with_event)
