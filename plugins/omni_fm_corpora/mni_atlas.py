"""Read the MNI Open iEEG Atlas.

The atlas is described by Frauscher et al. (Brain 141, 1130, 2018) and von Ellenrieder et al.
(2020). Each EDF file holds one brain region in one sleep stage, and mixes the channels of many
patients. This source regroups the channels, so that a recording is one patient in one stage.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event. The fact ``person`` lets the
same individual be recognised under several subject names.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from omni_fm.extension import Channel, InputError, Recording, RecordingFiles, listing
from omni_fm.signals import open_signal
from omni_fm_corpora.corpus import Corpus, end_time
from omni_fm_corpora.mni_padding import PaddedSignal
from omni_fm_corpora.mni_tables import CHANNEL_TABLE, AtlasTables, read_tables
from omni_fm_corpora.options import CorpusOptions

# In an EDF file, a channel's name ends with a letter for the stage. The tables omit that letter.
STAGES = {"W": "wake", "N": "N2", "D": "N3", "R": "REM"}


@dataclass(frozen=True)
class PatientFiles(RecordingFiles):
    """The EDF files that hold the channels of one patient in one stage.

    Attributes
    ----------
    patient : int
        The patient's number in the atlas's tables.
    stage : str
        ``wake``, ``N2``, ``N3`` or ``REM``.
    """

    patient: int
    stage: str


class MniAtlas:
    """The source ``mni-atlas``: one recording for each patient and sleep stage.

    Parameters
    ----------
    options : CorpusOptions
        The keys under ``source`` in the shard spec.
    input : Path
        The folder that holds the folders of EDF files and the folder ``Information``.
    """

    def __init__(self, options: CorpusOptions, input: Path) -> None:
        self.region_files = _RegionFiles(options, input)

    def find(self) -> Iterator[Path | PatientFiles]:
        """Group the files by patient and stage, which needs the header of every file.

        Yields
        ------
        Path or PatientFiles
            A ``PatientFiles`` for each recording. A ``Path`` is a file that is damaged, or has
            channels of an unknown patient. ``read`` raises an error for it, so that the user
            sees it among the skipped recordings.
        """
        files: defaultdict[tuple[int, str], list[Path]] = defaultdict(list)
        for path in self.region_files.find():
            tables = read_tables(path)
            try:
                channels = open_signal(path).channels
            except (InputError, OSError):
                yield path
                continue
            patients_and_stages = {_patient_and_stage(channel, tables) for channel in channels}
            if None in patients_and_stages:
                yield path
            for patient_and_stage in filter(None, patients_and_stages):
                files[patient_and_stage].append(path)
        for (patient, stage), paths in sorted(files.items()):
            yield PatientFiles(f"patient-{patient:03}_{stage}", tuple(paths), patient, stage)

    def read(self, path: Path | PatientFiles) -> Recording:
        """Assemble one patient's recording, or raise the reason why a file cannot be used."""
        if isinstance(path, PatientFiles):
            return _assemble_recording(path)
        tables = read_tables(path)
        channels = open_signal(path).channels  # a damaged file raises its error here
        unlisted = [channel.name for channel in channels if not _patient_and_stage(channel, tables)]
        raise InputError(
            f"{CHANNEL_TABLE} has no row for the channels {listing(unlisted, 3)}, so their patient "
            "is not known and they are left out. Download the table again."
        )


class _RegionFiles(Corpus):
    FILE_PATTERN = r".+_[WNDR]\.edf"


def _patient_and_stage(channel: Channel, tables: AtlasTables) -> tuple[int, str] | None:
    """Return None if the tables do not list the channel, or its last letter is not a stage."""
    entry = tables.find_channel(channel.name[:-1])
    stage = STAGES.get(channel.name[-1:])
    return (entry.patient, stage) if entry and stage else None


def _assemble_recording(patient_files: PatientFiles) -> Recording:
    patient, stage = patient_files.patient, patient_files.stage
    tables = read_tables(patient_files.files[0])
    channels: dict[str, Channel] = {}
    traces: dict[str, np.ndarray] = {}
    warnings: list[str] = []
    for path in patient_files.files:
        signal = open_signal(path)
        warnings += [f"{path.name}: {warning}" for warning in signal.warnings]
        for position, channel in enumerate(signal.channels):
            if _patient_and_stage(channel, tables) != (patient, stage):
                continue
            name = channel.name[:-1]
            if name in channels:
                raise InputError(
                    f"The channel {channel.name} is stored twice, the second time in {path}. "
                    "Remove the copy, or choose files with source.include."
                )
            channels[name] = replace(channel, name=name)
            n_samples = round(end_time(signal) * channel.sfreq)
            traces[name] = signal.read([position], 0, n_samples)[0]

    names = sorted(channels)
    return Recording(
        PaddedSignal([channels[name] for name in names], [traces[name] for name in names]),
        subject=str(patient),
        modality="ieeg",
        facts={
            "stage": stage,
            "vigilance": "awake" if stage == "wake" else "asleep",
            "state": "interictal",
        },
        subject_facts={
            **tables.patients.get(patient, {}),
            "person": f"mni-atlas/{patient}",
            # The atlas has no official split, so every third patient is kept for testing.
            "split": "test" if patient % 3 == 0 else "train",
        },
        channel_facts={name: tables.channel_facts(name) for name in names},
        warnings=warnings,
    )
