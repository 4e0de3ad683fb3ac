"""Make the shard sets that real_eeg.py pretrains on and scores on.

A shard set is a folder that holds the windows cut from a corpus, with tables that describe them.
One corpus can give several shard sets, with windows of different lengths. All are resampled to
256 Hz, with no further filter, except those that are cut with the spec seizure-detector.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

import omni_fm
from omni_fm.storage import digest, write_json

SFREQ = 256.0
MNI = "mni-atlas"
DETECTOR_SPEC = "seizure-detector"


@dataclass(frozen=True)
class ShardCommand:
    """The arguments of one ``omni-fm shard`` command.

    Attributes
    ----------
    corpus : str
        The name of the folder that holds the recordings.
    overrides : str
        Settings of the form ``KEY=VALUE``, separated by spaces.
    spec : str or None
        The name of a ready-made group of settings, to which the overrides are applied.
    """

    corpus: str
    overrides: str
    spec: str | None = None


_MUMTAZ_OVERRIDES = "source.subject=(?:H|MDD)S[0-9]+ exclude=23A-23R,24A-24R,A2-A1"

# The recipe key `data.weights` lists the corpora in this order.
PRETRAINING_SETS = {
    # The atlas's recordings are short, so its windows overlap.
    MNI: ShardCommand(MNI, "window=12 stride=4", spec=MNI),
    "guinea-bissau": ShardCommand("guinea-bissau", "window=12", spec="guinea-bissau"),
    "mumtaz": ShardCommand("mumtaz", f"window=12 {_MUMTAZ_OVERRIDES}"),
    # The values of this corpus are about ten times those in µV. They are stored unchanged.
    "adhd": ShardCommand("adhd", "window=12 modality=scalp source.sfreq=128 source.subject=file"),
}
SCORING_SETS = {
    "chb-4s": ShardCommand(
        "chbmit-clips",
        "window=4 modality=scalp multichannel=true montage=double-banana keep=flat,saturated "
        "tables.events=events.csv tables.recordings=recordings.csv",
    ),
    "mni-6s": ShardCommand(MNI, "window=6", spec=MNI),
    "mumtaz-4s": ShardCommand(
        "mumtaz", f"window=4 multichannel=true montage=double-banana {_MUMTAZ_OVERRIDES}"
    ),
    "guinea-bissau-4s": ShardCommand(
        "guinea-bissau", "window=4 multichannel=true", spec="guinea-bissau"
    ),
}
# Seizures from other hospitals than CHB-MIT's. These corpora are in the folder of test data.
EXTERNAL_SEIZURE_SETS = {
    "delhi-5s": ShardCommand(
        "delhi", "window=5 modality=scalp source.sfreq=200 source.recordings.state.column=folder"
    ),
    "scalp-seizure-4s": ShardCommand(
        "scalp-seizure", "window=4 multichannel=true source.subject=file tables.events=events.csv"
    ),
    "scalp-seizure-detector": ShardCommand(
        "scalp-seizure", "source.subject=file tables.events=events.csv", DETECTOR_SPEC
    ),
}
CHB_TABLES = "modality=scalp tables.events=events.csv tables.recordings=recordings.csv"
DETECTOR_SETS = {
    "chb-detector": ShardCommand("chbmit-clips", CHB_TABLES, DETECTOR_SPEC),
    "mumtaz-detector": ShardCommand("mumtaz", _MUMTAZ_OVERRIDES, DETECTOR_SPEC),
    "guinea-bissau-detector": ShardCommand("guinea-bissau", "source=guinea-bissau", DETECTOR_SPEC),
    "adhd-detector": ShardCommand("adhd", "source.subject=file", DETECTOR_SPEC),
    "mni-4s": ShardCommand(MNI, "window=4 stride=2", spec=MNI),
}
_ALL_SETS = PRETRAINING_SETS | SCORING_SETS | EXTERNAL_SEIZURE_SETS | DETECTOR_SETS


@dataclass(frozen=True)
class Corpora:
    """The folders that the benchmark reads and writes.

    Attributes
    ----------
    data : Path
        Holds the corpora of ``PRETRAINING_SETS`` and ``SCORING_SETS``.
    test_data : Path or None
        Holds the corpora of ``EXTERNAL_SEIZURE_SETS``, which are optional.
    out : Path
        Receives the shard sets and all other output.
    workers : int or None
        The number of processes that write a shard set.
    """

    data: Path
    test_data: Path | None
    out: Path
    workers: int | None = None

    def shard_folder(self, name: str, recordings: Path | None = None) -> Path:
        """Return the folder of a shard set. Make the shard set first, unless it is finished.

        ``recordings`` is a folder to read in place of the corpus's own.
        """
        command = _ALL_SETS[name]
        root = self.test_data if name in EXTERNAL_SEIZURE_SETS else self.data
        assert root is not None
        source = (recordings or root / command.corpus).resolve()
        overrides = [] if command.spec == DETECTOR_SPEC else [f"sfreq={SFREQ:g}", "notch=off"]
        overrides += [f"dataset={command.corpus}", *command.overrides.split()]

        folder = self.out / "shards" / name
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Repeating a command would read every recording again. To avoid that, the arguments of a
        # finished command are saved beside its shard set.
        arguments = {"input": str(source), "spec": command.spec, "keys": overrides}
        arguments_path = folder.with_suffix(".json")
        with FileLock(folder.with_suffix(".lock")):
            has_same_arguments = (
                arguments_path.exists() and json.loads(arguments_path.read_bytes()) == arguments
            )
            if has_same_arguments and (folder / "manifest.json").exists():
                return folder
            print_progress(f"Sharding {name}")
            summary = omni_fm.shard(
                source, folder, spec=command.spec, overrides=overrides, workers=self.workers
            )
            for recording, reason in summary["skipped"].items():
                print_progress(f"  Skipped {recording}: {reason}")
            write_json(arguments_path, arguments)
        return folder


def shards_digest(folder: Path) -> str:
    """Return a hash that changes whenever the signals in a shard set change."""
    manifest = omni_fm.open_shards(folder).manifests[0]
    return digest([shard["sha256"] for shard in manifest["shards"]])


def is_mni_test_patient(subject: str) -> bool:
    """Tell whether a patient of the MNI atlas is reserved for testing, as every third one is."""
    return int(subject) % 3 == 0


def print_progress(message: str) -> None:
    """Print to the standard error, so that the standard output holds only the results."""
    print(message, file=sys.stderr, flush=True)
