"""The MNI Open iEEG Atlas (Frauscher et al., Brain 141, 1130, 2018; von Ellenrieder et al., 2020).

Each EDF holds one brain region in one sleep stage, and mixes the channels of many patients. This
source regroups them, so that a recording is one patient in one stage.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from omni_fm.extension import Channel, InputError, Recording, RecordingFiles, listing
from omni_fm.signals import open_signal
from omni_fm_corpora.corpus import Corpus, end_of
from omni_fm_corpora.mni_padding import PaddedSignal
from omni_fm_corpora.mni_tables import CHANNEL_TABLE, AtlasTables, read_tables
from omni_fm_corpora.options import CorpusOptions

# The last letter of a stored channel's name gives the stage.
STAGES = {"W": "wake", "N": "N2", "D": "N3", "R": "REM"}


@dataclass(frozen=True)
class PatientFiles(RecordingFiles):
    patient: int
    stage: str


class MniAtlas:
    def __init__(self, options: CorpusOptions, input: Path) -> None:
        self.region_files = _RegionFiles(options, input)

    def find(self) -> Iterator[Path | PatientFiles]:
        """Only the headers tell whose channels a file holds."""
        files: defaultdict[tuple[int, str], list[Path]] = defaultdict(list)
        for path in self.region_files.find():
            tables = read_tables(path)
            try:
                owners = {_owner(channel, tables) for channel in open_signal(path).channels}
            except (InputError, OSError):
                owners = {None}
            if None in owners:
                yield path  # `read` gives the reason, and the file is listed as skipped
            for owner in filter(None, owners):
                files[owner].append(path)
        for (patient, stage), paths in sorted(files.items()):
            yield PatientFiles(f"patient-{patient:03}_{stage}", tuple(paths), patient, stage)

    def read(self, path: Path | PatientFiles) -> Recording:
        if isinstance(path, PatientFiles):
            return _gather(path)
        tables = read_tables(path)
        unknown = [c.name for c in open_signal(path).channels if not _owner(c, tables)]
        raise InputError(
            f"{CHANNEL_TABLE} has no row for its channels {listing(unknown, 3)}, so their patient "
            "is not known and they are left out. Download the table again."
        )


class _RegionFiles(Corpus):
    NAME = r".+_[WNDR]\.edf"


def _owner(channel: Channel, tables: AtlasTables) -> tuple[int, str] | None:
    """Return a stored channel's patient and stage, if the tables know it."""
    listed, stage = tables.channel(channel.name[:-1]), STAGES.get(channel.name[-1:])
    return (listed.patient, stage) if listed and stage else None


def _gather(found: PatientFiles) -> Recording:
    tables = read_tables(found.files[0])
    headers, traces, warnings = {}, {}, []
    for path in found.files:
        signal = open_signal(path)
        warnings += [f"{path.name}: {warning}" for warning in signal.warnings]
        for position, channel in enumerate(signal.channels):
            if _owner(channel, tables) != (found.patient, found.stage):
                continue
            name = channel.name[:-1]
            if name in headers:
                raise InputError(
                    f"Its channel {channel.name} is stored twice, the second time in {path}. "
                    "Remove the copy, or choose files with source.include."
                )
            headers[name] = replace(channel, name=name)
            traces[name] = signal.read([position], 0, round(end_of(signal) * channel.sfreq))[0]
    names = sorted(headers)
    return Recording(
        PaddedSignal([headers[name] for name in names], [traces[name] for name in names]),
        subject=str(found.patient),
        modality="ieeg",
        facts={
            "stage": found.stage,
            "vigilance": "awake" if found.stage == "wake" else "asleep",
            "state": "interictal",
        },
        subject_facts=tables.patients.get(found.patient, {})
        | {
            "person": f"mni-atlas/{found.patient}",
            # The atlas has no split of its own.
            "split": "test" if found.patient % 3 == 0 else "train",
        },
        channel_facts={name: tables.channel_facts(name) for name in names},
        warnings=warnings,
    )
