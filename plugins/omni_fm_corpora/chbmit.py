"""The CHB-MIT Scalp EEG Database (Guttag, PhysioNet, 2010).

A case's summary gives its seizures. Channels come from each file's own header, because they
change within a case.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import open_signal, read_lines
from omni_fm_corpora.corpus import Corpus, near, no_marks, report_overruns
from omni_fm_corpora.parsed import parsed, rows_by, the_row

_DAY = 86_400
_CHANGEOVER = 60  # seconds between files that follow each other
# chb21 was recorded from the subject of chb01, a year and a half later.
_SAME_PERSON = {"chb21": "chb01"}


@dataclass
class _File:
    clock: dict[str, int] = field(default_factory=dict)  # of its start and its end
    elapsed: float | None = None
    swapped: bool = False
    count: float | None = None
    starts: list[float] = field(default_factory=list)
    ends: list[float] = field(default_factory=list)


class Chbmit(Corpus):
    NAME = r"(chb[0-9]{2})[a-z]?_([0-9]+)\+?\.edf"

    def read(self, path: Path) -> Recording:
        _, case, number = (part.lower() for part in self.name(path))
        recording = Recording(open_signal(path), subject=case, modality="scalp")
        if table := near(path, "SUBJECT-INFO"):
            row = the_row(rows_by(table, "case").get(case), case)
            if row:
                recording.subject_facts = {"sex": row.text("gender")}
                recording.subject_facts["age"] = row.number("age_(years)")
        recording.subject_facts["person"] = f"chbmit/{_SAME_PERSON.get(case, case)}"

        summary = near(path, f"{case}-summary.txt")
        files = parsed(_read_summary, summary) if summary else {}
        if not summary or not files:
            raise no_marks("seizures", f"{case}-summary.txt")
        entry = files.get(path.name.lower())
        marked = near(path, f"{path.name}.seizures")
        if entry is None and case == "chb24" and not marked:
            recording.warnings.append(
                "The summary of chb24 leaves out files without a seizure, and it is taken as one."
            )
            entry = _File(count=0)
        if entry is None:
            raise InputError(
                f"{summary} does not list it, so its seizures are not known. Download it again."
            )
        recording.events = _seizures(entry, summary)
        if marked and not recording.events:
            recording.warnings.append(f"Its summary lists no seizure, but {marked.name} exists.")
        if entry.swapped:
            recording.warnings.append(
                "By its clock times it comes before the file listed above it, and is put there."
            )
        times = [other.elapsed for other in files.values() if other.elapsed is not None]
        order = number if entry.elapsed is None else sum(at <= entry.elapsed for at in times)
        recording.facts = {"order": float(order), "elapsed": entry.elapsed}
        return report_overruns(recording)


def _seizures(entry: _File, summary: Path) -> list[Event]:
    times = list(zip(entry.starts, entry.ends, strict=False))
    if not entry.count == len(entry.starts) == len(entry.ends) or any(a > b for a, b in times):
        raise InputError(
            f"In {summary}, its number of seizures does not fit their start and end times. "
            "Correct its entry, or download the summary again."
        )
    return [Event(start, end - start, "seizure") for start, end in times]


def _read_summary(path: Path) -> dict[str, _File]:
    files: dict[str, _File] = {}
    entry = _File()
    for line in read_lines(path):
        key, _, value = (" ".join(part.lower().split()) for part in line.partition(":"))
        if key == "file name":
            entry = files.setdefault(value, _File())
        elif time := re.fullmatch(r"file (start|end) time (\d+):(\d+):(\d+)", f"{key} {value}"):
            entry.clock[time[1]] = int(time[2]) * 3600 + int(time[3]) * 60 + int(time[4])
        elif number := re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)(?: seconds?)?", value):
            if key == "number of seizures in file":
                entry.count = float(number[1])
            elif edge := re.fullmatch(r"seizure (?:[0-9]+ )?(start|end) time", key):
                (entry.starts if edge[1] == "start" else entry.ends).append(float(number[1]))
    _place_in_time([entry for entry in files.values() if len(entry.clock) == 2])
    return files


def _place_in_time(files: list[_File]) -> None:
    """Without dates, a file starts at the first moment after the last one that fits its clock."""
    first = files[0].clock["start"] if files else 0
    end, hole = first, (first, first)
    for entry in files:
        clock = entry.clock["start"]
        length = (entry.clock["end"] - clock) % _DAY
        start = hole[0] + (clock - hole[0]) % _DAY
        # chb03_25 fills the hour between the two files above it.
        entry.swapped = start - hole[0] <= _CHANGEOVER and start + length <= hole[1]
        if not entry.swapped:
            start = end + (clock - end + _CHANGEOVER) % _DAY - _CHANGEOVER
            end, hole = start + length, (end, start)
        entry.elapsed = float(start - first)
