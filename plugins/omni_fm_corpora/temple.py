"""Read the Temple University Hospital's seizure (TUSZ) and epilepsy (TUEP) corpora.

From version 2 on, a recording is ``GROUP/subject/session/montage/subject_sNNN_tNNN.edf``. GROUP is
the split in TUSZ, and the diagnosis in TUEP. A subject has the same name in all of Temple's
corpora, so both sources store the same ``person``, by which a subject is recognised across corpora.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import EVENT_ALIASES, event_from_row, open_signal, read_table
from omni_fm_corpora.corpus import (
    Corpus,
    absolute_path,
    flag_overrunning_seizures,
    is_missing_or_blank,
    missing_annotations_error,
)

_SPLIT_OF_GROUP = {"train": "train", "dev": "validation", "eval": "test"}
_EPILEPSY_OF_GROUP = {"00_epilepsy": 1.0, "01_no_epilepsy": 0.0}
_GROUP_DEPTH = 5  # GROUP is the fifth part of a recording's path, counted from the end
_MAX_FILES_PER_SESSION = 1000.0  # a file's number has three digits


class _Temple(Corpus):
    FILE_PATTERN = r"([a-z0-9]+)_s([0-9]+)_t([0-9]+)\.edf"

    def open_recording(self, path: Path) -> Recording:
        """Open a file, with the subject and the session from its name."""
        _, subject, session, file_number = self.match_name(path)
        order = int(session) * _MAX_FILES_PER_SESSION + int(file_number)
        return Recording(
            open_signal(path),
            subject=subject.lower(),
            modality="scalp",
            # Facts are named values that are stored with the recording.
            facts={"session": session, "order": order},
            subject_facts={"person": f"temple/{subject.lower()}"},
        )


class Tusz(_Temple):
    """The source ``tusz``: Temple's seizure corpus, with its seizures and its official split."""

    def read(self, path: Path) -> Recording:
        """Open one recording, with the seizures from the ``.csv_bi`` file beside it."""
        recording = self.open_recording(path)
        recording.events = _read_seizures(path.with_suffix(".csv_bi"))
        split = _SPLIT_OF_GROUP.get(_group_folder(path))
        recording.subject_facts["split"] = split
        if split is None:
            recording.warnings.append(
                "The recording is not below a folder train, dev or eval, so it has no split."
            )
        flag_overrunning_seizures(recording)
        return recording


class Tuep(_Temple):
    """The source ``tuep``: Temple's epilepsy corpus, with each subject's diagnosis."""

    def read(self, path: Path) -> Recording:
        """Open one recording. It gets no events, although it may hold seizures."""
        recording = self.open_recording(path)
        epilepsy = _EPILEPSY_OF_GROUP.get(_group_folder(path))
        recording.subject_facts["epilepsy"] = epilepsy
        if epilepsy is None:
            recording.warnings.append(
                "The recording is not below a folder 00_epilepsy or 01_no_epilepsy, so the "
                "diagnosis is not known."
            )
        return recording


def _group_folder(path: Path) -> str:
    # Only the folder at the right depth counts. Otherwise /home/dev would be taken for a split.
    parts = absolute_path(path).parts
    return parts[-_GROUP_DEPTH].lower() if len(parts) >= _GROUP_DEPTH else ""


def _read_seizures(table: Path) -> list[Event]:
    """Read a table whose rows are labelled ``seiz`` (seizure) or ``bckg`` (background)."""
    if is_missing_or_blank(table):
        raise missing_annotations_error("seizures", table.name)
    events = []
    for row in read_table(table, ["onset", "end", "label"], EVENT_ALIASES):
        event = event_from_row(row)
        if event.label.lower() not in ("seiz", "bckg") or row.text("end") is None:
            raise InputError(f"{row.where}: give a start, a stop, and the label seiz or bckg.")
        if event.label.lower() == "seiz":
            events.append(Event(event.onset, event.duration, "seizure", facts=event.facts))
    return events
