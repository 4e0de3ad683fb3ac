"""The shard sets of real_eeg.py. All are at 256 Hz, with no further filter."""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

import omni_fm
from omni_fm.storage import digest, write_json

SFREQ = 256.0
MNI = "mni-atlas"


@dataclass(frozen=True)
class Cutting:
    """The arguments of one ``omni-fm shard`` command."""

    folder: str
    keys: str
    spec: str | None = None


_MUMTAZ = "source.subject=(?:H|MDD)S[0-9]+ exclude=23A-23R,24A-24R,A2-A1"

# `data.weights` follows this order. The atlas's pieces are short, so its windows overlap.
PRETRAINING = {
    MNI: Cutting(MNI, "window=12 stride=4", spec=MNI),
    "guinea-bissau": Cutting("guinea-bissau", "window=12", spec="guinea-bissau"),
    "mumtaz": Cutting("mumtaz", f"window=12 {_MUMTAZ}"),
    # Its values are about ten times µV, and are stored as they are.
    "adhd": Cutting("adhd", "window=12 modality=scalp source.sfreq=128 source.subject=file"),
}
SCORING = {
    "chb-4s": Cutting(
        "chbmit-clips",
        "window=4 modality=scalp multichannel=true montage=double-banana keep=flat,saturated "
        "tables.events=events.csv tables.recordings=recordings.csv",
    ),
    "mni-6s": Cutting(MNI, "window=6", spec=MNI),
    "mumtaz-4s": Cutting("mumtaz", f"window=4 multichannel=true montage=double-banana {_MUMTAZ}"),
    "guinea-bissau-4s": Cutting(
        "guinea-bissau", "window=4 multichannel=true", spec="guinea-bissau"
    ),
}
# These lie in the folder of test data.
SEIZURES_ELSEWHERE = {
    "delhi-5s": Cutting(
        "delhi", "window=5 modality=scalp source.sfreq=200 source.recordings.state.column=folder"
    ),
    "scalp-seizure-4s": Cutting(
        "scalp-seizure", "window=4 multichannel=true source.subject=file tables.events=events.csv"
    ),
}


@dataclass(frozen=True)
class Corpora:
    """Where the recordings lie, and where their shard sets go."""

    data: Path
    test_data: Path | None
    out: Path
    workers: int | None = None

    def shards(self, name: str) -> Path:
        """Return the folder of a shard set, and make it unless it is finished."""
        cutting = (PRETRAINING | SCORING | SEIZURES_ELSEWHERE)[name]
        root = self.test_data if name in SEIZURES_ELSEWHERE else self.data
        assert root is not None
        source, folder = (root / cutting.folder).resolve(), self.out / "shards" / name
        keys = [f"sfreq={SFREQ:g}", "notch=off", f"dataset={cutting.folder}", *cutting.keys.split()]
        command = {"input": str(source), "spec": cutting.spec, "keys": keys}
        # Repeating the command would read every recording again, so a finished one is noted.
        finished = folder.with_suffix(".json")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            is_noted = finished.exists() and json.loads(finished.read_bytes()) == command
            if not (is_noted and (folder / "manifest.json").exists()):
                say(f"Sharding {name}")
                summary = omni_fm.shard(
                    source, folder, spec=cutting.spec, overrides=keys, workers=self.workers
                )
                for recording, reason in summary["skipped"].items():
                    say(f"  Skipped {recording}: {reason}")
                write_json(finished, command)
        return folder


def shards_digest(folder: Path) -> str:
    """Name the signals of a shard set."""
    manifest = omni_fm.open_shards(folder).manifests[0]
    signals = [shard["sha256"] for shard in manifest["shards"]]
    return digest(signals)


def is_mni_test_patient(subject: str) -> bool:
    return int(subject) % 3 == 0


def say(message: str) -> None:
    """Report progress apart from the tables, which go to the standard output."""
    print(message, file=sys.stderr, flush=True)
