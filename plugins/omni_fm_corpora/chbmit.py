"""Read the CHB-MIT Scalp EEG Database (Guttag, PhysioNet, 2010).

The corpus is divided into cases (``chb01`` to ``chb24``), and each case becomes a subject. A
case's summary, such as ``chb01-summary.txt``, gives the clock times and the seizures of its files.
Channel names come from each file's header, because they change within a case.

Each recording gets two facts (named values that are stored with it): ``order``, which grows with
time within the case, and ``elapsed``, the seconds since the case's first file began.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import open_signal, read_lines
from omni_fm_corpora.corpus import (
    Corpus,
    find_nearby,
    flag_overrunning_seizures,
    missing_annotations_error,
)
from omni_fm_corpora.file_cache import parse_cached, read_grouped_rows, unique_row

_SECONDS_PER_DAY = 86_400
# Files that follow each other directly may have a gap or an overlap of up to this length.
_CHANGEOVER_SECONDS = 60
# chb21 was recorded from the subject of chb01, a year and a half later.
_SAME_PERSON = {"chb21": "chb01"}


@dataclass
class _SummaryEntry:
    """What a case's summary says about one file."""

    # Seconds after midnight, under the keys "start" and "end".
    clock_times: dict[str, int] = field(default_factory=dict)
    elapsed: float | None = None  # seconds since the case's first file began
    out_of_order: bool = False  # it was recorded before the file that is listed above it
    n_seizures: float | None = None
    seizure_starts: list[float] = field(default_factory=list)  # seconds from the file's start
    seizure_ends: list[float] = field(default_factory=list)


class Chbmit(Corpus):
    """The source ``chbmit``: EDF files, with the seizures from their case's summary.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"(chb[0-9]{2})[a-z]?_([0-9]+)\+?\.edf"

    def read(self, path: Path) -> Recording:
        """Open one recording. Raise an ``InputError`` if its seizures are not known."""
        _, case, file_number = (part.lower() for part in self.match_name(path))
        recording = Recording(open_signal(path), subject=case, modality="scalp")
        if table := find_nearby(path, "SUBJECT-INFO"):
            row = unique_row(read_grouped_rows(table, "case").get(case), case)
            if row:
                recording.subject_facts["sex"] = row.text("gender")
                recording.subject_facts["age"] = row.number("age_(years)")
        recording.subject_facts["person"] = f"chbmit/{_SAME_PERSON.get(case, case)}"

        summary = find_nearby(path, f"{case}-summary.txt")
        entries = parse_cached(_read_summary, summary) if summary else {}
        if not summary or not entries:
            raise missing_annotations_error("seizures", f"{case}-summary.txt")
        entry = entries.get(path.name.lower())
        # The corpus has one of these for each recording with a seizure. Its content is not read.
        seizure_file = find_nearby(path, f"{path.name}.seizures")
        if entry is None and case == "chb24" and not seizure_file:
            recording.warnings.append(
                "The summary of chb24 leaves out files without a seizure. It does not list this "
                "file, so the file is assumed to have none."
            )
            entry = _SummaryEntry(n_seizures=0)
        if entry is None:
            raise InputError(
                f"{summary} does not list the recording, so its seizures are not known. "
                "Download the summary again."
            )

        recording.events = _seizure_events(entry, summary)
        if seizure_file and not recording.events:
            recording.warnings.append(
                f"The summary lists no seizure in the recording, but {seizure_file.name} exists."
            )
        if entry.out_of_order:
            recording.warnings.append(
                "The clock times show that the recording comes before the file that the summary "
                "lists above it, so it is ordered that way."
            )
        if entry.elapsed is None:
            order = float(file_number)
        else:
            starts = [other.elapsed for other in entries.values() if other.elapsed is not None]
            # This is the file's rank by start time, counted from 1.
            order = float(sum(start <= entry.elapsed for start in starts))
        recording.facts = {"order": order, "elapsed": entry.elapsed}
        flag_overrunning_seizures(recording)
        return recording


def _seizure_events(entry: _SummaryEntry, summary: Path) -> list[Event]:
    spans = list(zip(entry.seizure_starts, entry.seizure_ends, strict=False))
    counts_agree = entry.n_seizures == len(entry.seizure_starts) == len(entry.seizure_ends)
    if not counts_agree or any(start > end for start, end in spans):
        raise InputError(
            f"In {summary}, the recording's number of seizures does not fit their start and end "
            "times. Correct its entry, or download the summary again."
        )
    return [Event(start, end - start, "seizure") for start, end in spans]


def _read_summary(path: Path) -> dict[str, _SummaryEntry]:
    """Parse a summary's ``key: value`` lines into an entry for each lower-case file name."""
    entries: dict[str, _SummaryEntry] = {}
    entry = _SummaryEntry()  # takes any lines before the first file name, and is discarded
    for line in read_lines(path):
        key, _, value = (" ".join(part.lower().split()) for part in line.partition(":"))
        clock = re.fullmatch(r"file (start|end) time (\d+):(\d+):(\d+)", f"{key} {value}")
        number = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?)(?: seconds?)?", value)
        if key == "file name":
            entry = entries.setdefault(value, _SummaryEntry())
        elif clock:
            edge, hours, minutes, seconds = clock.groups()
            entry.clock_times[edge] = int(hours) * 3600 + int(minutes) * 60 + int(seconds)
        elif number and key == "number of seizures in file":
            entry.n_seizures = float(number[1])
        elif number and re.fullmatch(r"seizure (?:[0-9]+ )?start time", key):
            entry.seizure_starts.append(float(number[1]))
        elif number and re.fullmatch(r"seizure (?:[0-9]+ )?end time", key):
            entry.seizure_ends.append(float(number[1]))
    _set_elapsed_times([entry for entry in entries.values() if len(entry.clock_times) == 2])
    return entries


def _set_elapsed_times(entries: list[_SummaryEntry]) -> None:
    """Put a case's files on one time axis, although the summary gives no dates."""
    if not entries:
        return
    case_start = entries[0].clock_times["start"]
    previous_end = case_start
    gap_start = gap_end = case_start  # the gap before the previous file
    for entry in entries:
        clock_start = entry.clock_times["start"]
        duration = (entry.clock_times["end"] - clock_start) % _SECONDS_PER_DAY

        # A file may fill that gap: chb03_25 is the hour between the two files listed above it.
        start = gap_start + (clock_start - gap_start) % _SECONDS_PER_DAY
        entry.out_of_order = (
            start - gap_start <= _CHANGEOVER_SECONDS and start + duration <= gap_end
        )
        if not entry.out_of_order:
            # Otherwise it starts when the clock next shows its start time.
            earliest_start = previous_end - _CHANGEOVER_SECONDS
            start = earliest_start + (clock_start - earliest_start) % _SECONDS_PER_DAY
            gap_start, gap_end = previous_end, start
            previous_end = start + duration
        entry.elapsed = float(start - case_start)
