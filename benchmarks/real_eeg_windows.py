"""The labelled windows that real_eeg.py scores on. Their signals are cached as arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock

import omni_fm
from omni_fm.storage import atomic, digest
from real_eeg_equipment import CHANGES, Change, change_clips
from real_eeg_shards import Corpora, is_mni_test_patient, say, shards_digest

# Raise this after editing how signals are made, so that cached arrays are made anew.
SIGNALS_VERSION = 1
# Fixed random samples keep the scoring of a model short.
CHANGED_WINDOWS = 1000
CALM_WINDOWS = 1000
# Around the head, from the left forehead to the right.
HEADSET_CHAIN = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"


@dataclass(frozen=True)
class Windows:
    """``signals`` is (windows, channels, time) in µV, and ``table`` has a row for each window."""

    signals: np.ndarray
    table: pd.DataFrame
    digest: str


@dataclass(frozen=True)
class Evaluation:
    """Everything that a model is scored on. ``changed`` holds copies of some ``chb`` windows."""

    chb: Windows
    changed: dict[str, Windows]
    mni: Windows
    calm: dict[str, Windows]
    seizures: dict[str, Windows]
    development: bool

    @property
    def digest(self) -> str:
        named = {"chb": self.chb, "mni": self.mni} | self.changed | self.calm | self.seizures
        return digest([self.development, {name: part.digest for name, part in named.items()}])


def load_evaluation(corpora: Corpora, development: bool) -> Evaluation:
    chb = _chb(corpora)
    seizures = {}
    if corpora.test_data:
        seizures = {"delhi": _delhi(corpora), "scalp-seizure": _scalp_seizure(corpora)}
    return Evaluation(
        chb=chb,
        changed={name: _changed(corpora, chb, name, change) for name, change in CHANGES.items()},
        mni=mni_windows(corpora, development),
        calm={"mumtaz": _mumtaz(corpora), "guinea-bissau": _guinea_bissau(corpora)},
        seizures=seizures,
        development=development,
    )


def seconds_in(index: pd.DataFrame, length: float, events: pd.DataFrame, label: str) -> np.ndarray:
    """Return the seconds of each window that lie in events with this label."""
    seconds = np.zeros(len(index))
    onsets, rows_by_recording = index["onset"].to_numpy(), index.groupby("recording").indices
    for event in events[events["label"] == label].itertuples():
        rows = rows_by_recording.get(event.recording, [])
        ends = np.minimum(onsets[rows] + length, event.onset + event.duration)
        seconds[rows] += np.maximum(ends - np.maximum(onsets[rows], event.onset), 0)
    return seconds


def label_chb(index: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    """Keep the windows that are wholly seizure or wholly postictal, and touch no duplicate."""
    seizure = np.isclose(seconds_in(index, 4, events, "seizure"), 4)
    postictal = np.isclose(seconds_in(index, 4, events, "postictal"), 4)
    duplicate = seconds_in(index, 4, events, "duplicate") > 0
    return index.assign(seizure=seizure)[(seizure | postictal) & ~duplicate]


def _chb(corpora: Corpora) -> Windows:
    folder = corpora.shards("chb-4s")
    shards = omni_fm.open_shards(folder)
    return _cached(corpora, "chb", folder, label_chb(shards.index, shards.events))


def _changed(corpora: Corpora, chb: Windows, name: str, change: Change) -> Windows:
    """The column ``original`` is each copy's position in ``chb``."""
    table = _sample(chb.table.assign(original=np.arange(len(chb.table))), CHANGED_WINDOWS)

    def read(shards: omni_fm.ShardSet, rows: np.ndarray) -> np.ndarray:
        return change_clips(shards.read(slice(None)), shards.index, change)[rows]

    return _cached(corpora, f"chb {name}", corpora.shards("chb-4s"), table, read)


def mni_windows(corpora: Corpora, development: bool) -> Windows:
    """In development, the signals of the test patients are never read."""
    folder = corpora.shards("mni-6s")
    shards = omni_fm.open_shards(folder)
    table = shards.index.merge(shards.recordings[["recording", "stage"]], how="left")
    table = table.merge(shards.channels[["recording", "channel", "lobe"]], how="left")
    table["test"] = table["subject"].map(is_mni_test_patient).astype(bool)
    if development:
        return _cached(corpora, "mni-development", folder, table[~table["test"]])
    return _cached(corpora, "mni", folder, table)


def _mumtaz(corpora: Corpora) -> Windows:
    folder = corpora.shards("mumtaz-4s")
    table = _without_copies(omni_fm.open_shards(folder))
    return _cached(corpora, "mumtaz", folder, _sample(table, CALM_WINDOWS))


def _guinea_bissau(corpora: Corpora) -> Windows:
    folder = corpora.shards("guinea-bissau-4s")
    table = _without_copies(omni_fm.open_shards(folder))
    return _cached(corpora, "guinea-bissau", folder, _sample(table, CALM_WINDOWS), _read_chain)


def _read_chain(shards: omni_fm.ShardSet, rows: np.ndarray) -> np.ndarray:
    stored = list(shards.channels["channel"].unique())  # the spec gives all one order
    chain = shards.read(rows)[:, [stored.index(name) for name in HEADSET_CHAIN.split()]]
    return chain[:, :-1] - chain[:, 1:]


def _delhi(corpora: Corpora) -> Windows:
    folder = corpora.shards("delhi-5s")
    shards = omni_fm.open_shards(folder)
    table = _without_copies(shards)
    state = table["recording"].map(shards.recordings.set_index("recording")["state"])
    table = table.assign(seizure=state == "ictal")[state.isin(["ictal", "interictal"])]
    return _cached(corpora, "delhi", folder, table)


def _scalp_seizure(corpora: Corpora) -> Windows:
    """The window that holds the seizure's onset is left out."""
    folder = corpora.shards("scalp-seizure-4s")
    shards = omni_fm.open_shards(folder)
    seconds = seconds_in(shards.index, 4, shards.events, "seizure")
    table = shards.index.assign(seizure=seconds > 0)[np.isclose(seconds, 4) | (seconds == 0)]
    return _cached(corpora, "scalp-seizure", folder, table)


def _without_copies(shards: omni_fm.ShardSet) -> pd.DataFrame:
    originals = shards.recordings.drop_duplicates("checksum")["recording"]
    return shards.index[shards.index["recording"].isin(originals)]


def _sample(table: pd.DataFrame, count: int) -> pd.DataFrame:
    return table.iloc[np.sort(np.random.default_rng(0).permutation(len(table))[:count])]


def _cached(
    corpora: Corpora,
    name: str,
    folder: Path,
    table: pd.DataFrame,
    read: Callable[[omni_fm.ShardSet, np.ndarray], np.ndarray] = omni_fm.ShardSet.read,
) -> Windows:
    """Return the windows of the shard set in ``folder`` whose rows are the index of ``table``."""
    rows = table.index.to_numpy()
    signals_digest = digest([SIGNALS_VERSION, name, shards_digest(folder), rows.tolist()])
    path = corpora.out / "windows" / f"{name.replace(' ', '-')}-{signals_digest}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.parent / ".lock"):
        if not path.exists():
            say(f"Caching the windows of {name}")
            signals = read(omni_fm.open_shards(folder), rows)
            with atomic(path) as temporary, temporary.open("wb") as file:
                np.save(file, signals.reshape(len(rows), -1, signals.shape[-1]))
    return Windows(np.load(path, mmap_mode="r"), table, digest([signals_digest, table.to_csv()]))
