"""The Temple University Hospital's seizure (TUSZ) and epilepsy (TUEP) corpora, from version 2.

A recording is ``GROUP/subject/session/montage/subject_sNNN_tNNN.edf``. A subject has one name in
all of Temple's corpora.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import EVENT_ALIASES, event_from_row, open_signal, read_table
from omni_fm_corpora.corpus import Corpus, absolute, is_blank, no_marks, report_overruns

_SPLITS = {"train": "train", "dev": "validation", "eval": "test"}
_EPILEPSY = {"00_epilepsy": 1.0, "01_no_epilepsy": 0.0}


class _Temple(Corpus):
    NAME = r"([a-z0-9]+)_s([0-9]+)_t([0-9]+)\.edf"

    def recording(self, path: Path) -> Recording:
        _, subject, session, piece = self.name(path)
        return Recording(
            open_signal(path),
            subject=subject.lower(),
            modality="scalp",
            facts={"session": session, "order": int(session) * 1000.0 + int(piece)},
            subject_facts={"person": f"temple/{subject.lower()}"},
        )


class Tusz(_Temple):
    def read(self, path: Path) -> Recording:
        recording = self.recording(path)
        recording.events = _seizures(path.with_suffix(".csv_bi"))
        recording.subject_facts["split"] = split = _SPLITS.get(_group(path))
        if split is None:
            recording.warnings.append("It is not below train, dev or eval, so it has no split.")
        return report_overruns(recording)


class Tuep(_Temple):
    def read(self, path: Path) -> Recording:
        recording = self.recording(path)
        recording.subject_facts["epilepsy"] = epilepsy = _EPILEPSY.get(_group(path))
        if epilepsy is None:
            recording.warnings.append(
                "It is not below 00_epilepsy or 01_no_epilepsy, so its diagnosis is not known."
            )
        return recording


def _group(path: Path) -> str:
    """Only the folder at its proper depth counts, or /home/dev would be a split."""
    return "".join(absolute(path).parts[-5:-4]).lower()


def _seizures(table: Path) -> list[Event]:
    if is_blank(table):
        raise no_marks("seizures", table.name)
    events = []
    for row in read_table(table, ["onset", "end", "label"], EVENT_ALIASES):
        event = event_from_row(row)
        if event.label.lower() not in ("seiz", "bckg") or row.text("end") is None:
            raise InputError(f"{row.where}: give a start, a stop, and the label seiz or bckg.")
        if event.label.lower() == "seiz":
            events.append(Event(event.onset, event.duration, "seizure", facts=event.facts))
    return events
