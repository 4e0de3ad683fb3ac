"""The Siena Scalp EEG Database (Detti, PhysioNet, 2020).

Its seizure lists give clock times, and were typed by hand. Whatever has to be decided about one
becomes a warning.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import open_signal, read_lines
from omni_fm_corpora.corpus import Corpus, end_of, near, no_marks, report_overruns
from omni_fm_corpora.parsed import parsed, rows_by, the_row

_DAY = 86_400
_EDF_START_TIME = slice(176, 184)
_CLOCK = re.compile(r"(?<![0-9])([01]? ?[0-9]|2 ?[0-3])[.:]([0-5][0-9])[.:]([0-5][0-9])(?![0-9])")


@dataclass
class _File:
    """The list's words about one file."""

    order: int
    spelt: str
    began: list[str] = field(default_factory=list)
    starts: list[str] = field(default_factory=list)
    ends: list[str] = field(default_factory=list)


class Siena(Corpus):
    NAME = r"(PN[0-9]{2})(?:-[0-9.]*)?\.edf"

    def read(self, path: Path) -> Recording:
        subject = self.name(path)[1].upper()
        recording = Recording(open_signal(path), subject=subject, modality="scalp")
        if table := near(path, "subject_info.csv"):
            row = the_row(rows_by(table, "patient_id").get(subject.lower()), subject)
            recording.subject_facts = row.facts(without=["patient_id"]) if row else {}
        recording.subject_facts["person"] = f"siena/{subject}"

        listed = near(path, f"Seizures-list-{subject}.txt")
        files = parsed(_read_list, listed) if listed else {}
        if not files:
            raise no_marks("seizures", f"Seizures-list-{subject}.txt")
        entry = files.get(_key(path.name))
        if entry is None or not entry.starts or len(entry.starts) != len(entry.ends):
            raise InputError(
                f"{listed} does not give it a start and an end for each seizure. "
                "Correct the list, or download it again."
            )
        if entry.spelt.lower() != path.name.lower():
            recording.warnings.append(f"Its seizure list calls it {entry.spelt}.")
        starts, ends = (
            [_chosen(text, recording.warnings) for text in texts]
            for texts in (entry.starts, entry.ends)
        )
        zero = _start_of(path, entry, starts, recording)
        recording.facts = {"order": float(entry.order)}
        recording.events = [
            Event(float((start - zero) % _DAY), float((end - start) % _DAY), "seizure")
            for start, end in zip(starts, ends, strict=True)
        ]
        return report_overruns(recording)


def _key(name: str) -> str:
    """The lists write PNO6-1 for PN06-1, and PN01 and PN11- for a subject's only file."""
    stem = name.upper().removesuffix(".EDF").replace("PNO", "PN0").rstrip("-")
    return stem if "-" in stem else f"{stem}-1"


def _read_list(path: Path) -> dict[str, _File]:
    files: dict[str, _File] = {}
    entry = _File(0, "")
    for line in read_lines(path):
        key, _, value = (" ".join(part.split()) for part in line.partition(":"))
        key = key.lower().removeprefix("seizure ")
        if key == "file name":
            entry = files.setdefault(_key(value), _File(len(files) + 1, value))
        lists = {
            "registration start time": entry.began,
            "start time": entry.starts,
            "end time": entry.ends,
        }
        if key in lists:
            lists[key].append(value)
    return files


def _clocks(text: str) -> list[int]:
    return [
        int(hours.replace(" ", "")) * 3600 + int(minutes) * 60 + int(seconds)
        for hours, minutes, seconds in _CLOCK.findall(text)
    ]


def _spelt(clock: int) -> str:
    return f"{clock // 3600:02}.{clock // 60 % 60:02}.{clock % 60:02}"


def _chosen(text: str, warnings: list[str]) -> int:
    """Of several times, take the one that is called electric, or else the first."""
    clocks = _clocks(text)
    if not clocks:
        raise InputError(f"Its seizure list has the time '{text}'. Write it there as HH.MM.SS.")
    before, electric, _ = text.lower().partition("electric")
    clock = (_clocks(before) or clocks)[-1] if electric else clocks[0]
    if len(clocks) > 1:
        warnings.append(f"Its seizure list has the time '{text}', and {_spelt(clock)} is used.")
    return clock


def _start_of(path: Path, entry: _File, seizures: list[int], recording: Recording) -> int:
    """The header's start time is the machine's, so it wins unless the seizures fit another."""
    with path.open("rb") as file:
        header = _clocks(file.read(256)[_EDF_START_TIME].decode("latin-1"))
    stated = list(dict.fromkeys(header + _clocks(";".join(entry.began))))
    if not stated:
        raise InputError("Nothing says when it starts. Give its registration start in its list.")
    end = end_of(recording.signal)
    fitting = [zero for zero in stated if all((at - zero) % _DAY <= end for at in seizures)]
    zero = (fitting or stated)[0]
    if len(stated) > 1:
        recording.warnings.append(
            f"Its header and its seizure list disagree on when it starts "
            f"({' and '.join(map(_spelt, stated))}), and {_spelt(zero)} is used."
        )
    return zero
