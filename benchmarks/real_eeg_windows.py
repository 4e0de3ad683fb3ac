"""Choose and label the windows on which real_eeg.py scores a model.

The windows come from shard sets, which are folders of windows with tables that describe them. A
shard set's ``index`` has a row for each window. The signals of the chosen windows are cached in
OUT/windows, because every model is scored on the same ones. "chb" is short for CHB-MIT, and "mni"
for the MNI atlas of intracranial EEG.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock

import omni_fm
from omni_fm.storage import atomic, digest
from real_eeg_equipment import CHANGES, Change, change_clips
from real_eeg_shards import Corpora, is_mni_test_patient, print_progress, shards_digest

# Increase this when you change how the signals are made, so that the cached ones are not reused.
SIGNALS_VERSION = 1
# The sizes of fixed random samples, which keep the scoring of a model short.
N_CHANGED_WINDOWS = 1000
N_RESTING_WINDOWS = 1000
# The length of a window in the shard sets chb-4s and scalp-seizure-4s.
WINDOW_SECONDS = 4
# The electrodes of Guinea-Bissau's headset, around the head from the left forehead to the right.
HEADSET_ELECTRODES = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"

# Returns the signals of some rows of a shard set's index.
ReadSignals = Callable[[omni_fm.ShardSet, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Windows:
    """Windows with their labels.

    Attributes
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV.
    table : DataFrame
        A row for each window, with its subject and its labels, if it has any.
    digest : str
        A hash that changes whenever the signals or the table change.
    """

    signals: np.ndarray
    table: pd.DataFrame
    digest: str


@dataclass(frozen=True)
class Evaluation:
    """All the windows on which a model is scored.

    Attributes
    ----------
    chb : Windows
        Seizure and postictal EEG of CHB-MIT, with the column ``seizure``.
    changed : dict of str to Windows
        For each change of equipment, changed copies of some ``chb`` windows. The column
        ``original`` is each copy's position in ``chb``.
    mni : Windows
        The MNI atlas, with the columns ``stage`` (of sleep), ``lobe`` and ``test``.
    resting : dict of str to Windows
        EEG at rest from other hospitals, by corpus.
    seizures : dict of str to Windows
        EEG from other hospitals with the column ``seizure``, by corpus. It is empty if there is no
        folder of test data.
    development : bool
        If true, ``mni`` has only the training patients.
    """

    chb: Windows
    changed: dict[str, Windows]
    mni: Windows
    resting: dict[str, Windows]
    seizures: dict[str, Windows]
    development: bool

    @property
    def digest(self) -> str:
        """A hash that changes whenever any of the windows or labels change."""
        by_name = {"chb": self.chb, "mni": self.mni} | self.changed | self.resting | self.seizures
        digests = {name: windows.digest for name, windows in by_name.items()}
        return digest([self.development, digests])


def load_evaluation(corpora: Corpora, development: bool) -> Evaluation:
    """Load all the windows, and make the shard sets and cached signals that are missing."""
    chb = _chb_windows(corpora)
    seizures = {}
    if corpora.test_data:
        seizures["delhi"] = _delhi_windows(corpora)
        seizures["scalp-seizure"] = _scalp_seizure_windows(corpora)
    changed = {
        name: _changed_windows(corpora, chb, name, change) for name, change in CHANGES.items()
    }
    mni = mni_windows(corpora, development)
    resting = {"mumtaz": _mumtaz_windows(corpora), "guinea-bissau": _guinea_bissau_windows(corpora)}
    return Evaluation(chb, changed, mni, resting, seizures, development)


def seconds_in_events(index: pd.DataFrame, events: pd.DataFrame, label: str) -> np.ndarray:
    """Return how many of each window's ``WINDOW_SECONDS`` are inside events with this label."""
    seconds = np.zeros(len(index))
    window_onsets = index["onset"].to_numpy()
    rows_by_recording = index.groupby("recording").indices
    for event in events[events["label"] == label].itertuples():
        rows = rows_by_recording.get(event.recording, [])
        starts = np.maximum(window_onsets[rows], event.onset)
        ends = np.minimum(window_onsets[rows] + WINDOW_SECONDS, event.onset + event.duration)
        seconds[rows] += np.maximum(ends - starts, 0)
    return seconds


def label_chb(index: pd.DataFrame, events: pd.DataFrame) -> pd.DataFrame:
    """Keep the windows that are all seizure or all postictal, and add the column ``seizure``.

    A window is dropped if it overlaps a "duplicate" event, which marks signal that the corpus
    holds twice.
    """
    is_seizure = np.isclose(seconds_in_events(index, events, "seizure"), WINDOW_SECONDS)
    is_postictal = np.isclose(seconds_in_events(index, events, "postictal"), WINDOW_SECONDS)
    is_duplicate = seconds_in_events(index, events, "duplicate") > 0
    return index.assign(seizure=is_seizure)[(is_seizure | is_postictal) & ~is_duplicate]


def _chb_windows(corpora: Corpora) -> Windows:
    folder = corpora.shard_folder("chb-4s")
    shard_set = omni_fm.open_shards(folder)
    return _cached_windows(corpora, "chb", folder, label_chb(shard_set.index, shard_set.events))


def _changed_windows(corpora: Corpora, chb: Windows, name: str, change: Change) -> Windows:
    table = chb.table.assign(original=np.arange(len(chb.table)))
    table = _fixed_sample(table, N_CHANGED_WINDOWS)

    def read_changed(shard_set: omni_fm.ShardSet, rows: np.ndarray) -> np.ndarray:
        # A change is applied to whole clips, so it needs the windows outside the sample too.
        all_windows = shard_set.read(slice(None))
        return change_clips(all_windows, shard_set.index, change)[rows]

    folder = corpora.shard_folder("chb-4s")
    return _cached_windows(corpora, f"chb {name}", folder, table, read_changed)


def mni_windows(corpora: Corpora, development: bool) -> Windows:
    """Load the MNI atlas. In development, the windows of the test patients are never read."""
    folder = corpora.shard_folder("mni-6s")
    shard_set = omni_fm.open_shards(folder)
    table = shard_set.index.merge(shard_set.recordings[["recording", "stage"]], how="left")
    table = table.merge(shard_set.channels[["recording", "channel", "lobe"]], how="left")
    table["test"] = table["subject"].map(is_mni_test_patient).astype(bool)
    if development:
        return _cached_windows(corpora, "mni-development", folder, table[~table["test"]])
    return _cached_windows(corpora, "mni", folder, table)


def _mumtaz_windows(corpora: Corpora) -> Windows:
    folder = corpora.shard_folder("mumtaz-4s")
    table = _index_without_duplicates(omni_fm.open_shards(folder))
    return _cached_windows(corpora, "mumtaz", folder, _fixed_sample(table, N_RESTING_WINDOWS))


def _guinea_bissau_windows(corpora: Corpora) -> Windows:
    folder = corpora.shard_folder("guinea-bissau-4s")
    table = _index_without_duplicates(omni_fm.open_shards(folder))
    table = _fixed_sample(table, N_RESTING_WINDOWS)
    return _cached_windows(corpora, "guinea-bissau", folder, table, _read_bipolar_chain)


def _read_bipolar_chain(shard_set: omni_fm.ShardSet, rows: np.ndarray) -> np.ndarray:
    """Read the differences between neighbouring electrodes of the headset."""
    # The spec guinea-bissau stores the channels of every recording in the same order.
    stored_channels = list(shard_set.channels["channel"].unique())
    positions = [stored_channels.index(name) for name in HEADSET_ELECTRODES.split()]
    signals = shard_set.read(rows)[:, positions]
    return signals[:, :-1] - signals[:, 1:]


def _delhi_windows(corpora: Corpora) -> Windows:
    folder = corpora.shard_folder("delhi-5s")
    shard_set = omni_fm.open_shards(folder)
    table = _index_without_duplicates(shard_set)
    state = table["recording"].map(shard_set.recordings.set_index("recording")["state"])
    table = table.assign(seizure=state == "ictal")[state.isin(["ictal", "interictal"])]
    return _cached_windows(corpora, "delhi", folder, table)


def _scalp_seizure_windows(corpora: Corpora) -> Windows:
    folder = corpora.shard_folder("scalp-seizure-4s")
    shard_set = omni_fm.open_shards(folder)
    seizure_seconds = seconds_in_events(shard_set.index, shard_set.events, "seizure")
    # The window in which the seizure begins belongs to neither class.
    has_one_class = np.isclose(seizure_seconds, WINDOW_SECONDS) | (seizure_seconds == 0)
    table = shard_set.index.assign(seizure=seizure_seconds > 0)[has_one_class]
    return _cached_windows(corpora, "scalp-seizure", folder, table)


def _index_without_duplicates(shard_set: omni_fm.ShardSet) -> pd.DataFrame:
    """List the windows, with only the first of any recordings that have the same checksum."""
    distinct_recordings = shard_set.recordings.drop_duplicates("checksum")["recording"]
    return shard_set.index[shard_set.index["recording"].isin(distinct_recordings)]


def _fixed_sample(table: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    """Draw the same random rows on every call, and keep them in their order."""
    positions = np.random.default_rng(0).permutation(len(table))[:n_rows]
    return table.iloc[np.sort(positions)]


def _cached_windows(
    corpora: Corpora,
    name: str,
    shard_folder: Path,
    table: pd.DataFrame,
    read_signals: ReadSignals = omni_fm.ShardSet.read,
) -> Windows:
    """Load the windows in ``table``, which keeps the row numbers of the shard set's index."""
    rows = table.index.to_numpy()
    signals_digest = digest([SIGNALS_VERSION, name, shards_digest(shard_folder), rows.tolist()])
    path = corpora.out / "windows" / f"{name.replace(' ', '-')}-{signals_digest}.npy"
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.parent / ".lock"):
        if not path.exists():
            print_progress(f"Caching the windows of {name}")
            signals = read_signals(omni_fm.open_shards(shard_folder), rows)
            # Single-channel windows are read without a channel axis, and get one here.
            signals = signals.reshape(len(rows), -1, signals.shape[-1])
            with atomic(path) as temporary, temporary.open("wb") as file:
                np.save(file, signals)
    return Windows(np.load(path, mmap_mode="r"), table, digest([signals_digest, table.to_csv()]))
