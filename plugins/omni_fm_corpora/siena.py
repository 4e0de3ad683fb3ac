"""Read the Siena Scalp EEG Database (Detti, PhysioNet, 2020).

Each subject has a seizure list, such as ``Seizures-list-PN00.txt``. It gives the clock times at
which each recording (a "registration") and each seizure began and ended. The lists were typed by
hand, and have typing errors and alternative times. Wherever this reader has to choose, it adds a
warning to the recording.

In this file, a clock time is a number of seconds after midnight.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event. The fact ``person`` lets the
same individual be recognised under several subject names.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import open_signal, read_lines
from omni_fm_corpora.corpus import (
    Corpus,
    end_time,
    find_nearby,
    flag_overrunning_seizures,
    missing_annotations_error,
)
from omni_fm_corpora.file_cache import parse_cached, read_grouped_rows, unique_row

_SECONDS_PER_DAY = 86_400
_EDF_HEADER_BYTES = 256
_EDF_START_TIME_BYTES = slice(176, 184)
# HH.MM.SS with dots or colons. The hours may contain a stray space, as in "1 6.49.25".
_CLOCK = re.compile(r"(?<![0-9])([01]? ?[0-9]|2 ?[0-3])[.:]([0-5][0-9])[.:]([0-5][0-9])(?![0-9])")


@dataclass
class _ListEntry:
    """What a seizure list says about one file. The times are still text."""

    order: int  # the file's position in the list, from 1
    listed_name: str
    registration_starts: list[str] = field(default_factory=list)
    seizure_starts: list[str] = field(default_factory=list)
    seizure_ends: list[str] = field(default_factory=list)


class Siena(Corpus):
    """The source ``siena``: EDF files, with the seizures from their subject's list.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"(PN[0-9]{2})(?:-[0-9.]*)?\.edf"

    def read(self, path: Path) -> Recording:
        """Open one recording. Raise an ``InputError`` if its seizures are not known."""
        subject = self.match_name(path)[1].upper()
        recording = Recording(open_signal(path), subject=subject, modality="scalp")
        if table := find_nearby(path, "subject_info.csv"):
            row = unique_row(read_grouped_rows(table, "patient_id").get(subject.lower()), subject)
            if row:
                recording.subject_facts = row.facts(without=["patient_id"])
        recording.subject_facts["person"] = f"siena/{subject}"

        seizure_list = find_nearby(path, f"Seizures-list-{subject}.txt")
        entries = parse_cached(_read_seizure_list, seizure_list) if seizure_list else {}
        if not entries:
            raise missing_annotations_error("seizures", f"Seizures-list-{subject}.txt")
        entry = entries.get(_file_key(path.name))
        if (
            entry is None
            or not entry.seizure_starts
            or len(entry.seizure_starts) != len(entry.seizure_ends)
        ):
            raise InputError(
                f"{seizure_list} does not give a start and an end for each of the recording's "
                "seizures. Correct the list, or download it again."
            )
        if entry.listed_name.lower() != path.name.lower():
            recording.warnings.append(f"The seizure list calls the recording {entry.listed_name}.")

        starts = [_choose_clock_time(text, recording.warnings) for text in entry.seizure_starts]
        ends = [_choose_clock_time(text, recording.warnings) for text in entry.seizure_ends]
        recording_start = _choose_recording_start(path, entry, starts, recording)
        recording.facts = {"order": float(entry.order)}
        for start, end in zip(starts, ends, strict=True):
            # A recording or a seizure may run past midnight.
            onset = (start - recording_start) % _SECONDS_PER_DAY
            duration = (end - start) % _SECONDS_PER_DAY
            recording.events.append(Event(float(onset), float(duration), "seizure"))
        flag_overrunning_seizures(recording)
        return recording


def _file_key(name: str) -> str:
    """Normalise a file's name, so that the list's spelling matches the real one."""
    # The lists write PNO6-1 (with the letter O) for PN06-1, and PN01 or PN11- for a subject's
    # only file.
    stem = name.upper().removesuffix(".EDF").replace("PNO", "PN0").rstrip("-")
    return stem if "-" in stem else f"{stem}-1"


def _read_seizure_list(path: Path) -> dict[str, _ListEntry]:
    """Parse a list's ``key: value`` lines into an entry for each ``_file_key``."""
    entries: dict[str, _ListEntry] = {}
    entry = _ListEntry(0, "")  # takes any lines before the first file name, and is discarded
    for line in read_lines(path):
        key, _, value = (" ".join(part.split()) for part in line.partition(":"))
        key = key.lower().removeprefix("seizure ")
        if key == "file name":
            entry = entries.setdefault(_file_key(value), _ListEntry(len(entries) + 1, value))
        elif key == "registration start time":
            entry.registration_starts.append(value)
        elif key == "start time":
            entry.seizure_starts.append(value)
        elif key == "end time":
            entry.seizure_ends.append(value)
    return entries


def _find_clock_times(text: str) -> list[int]:
    return [
        int(hours.replace(" ", "")) * 3600 + int(minutes) * 60 + int(seconds)
        for hours, minutes, seconds in _CLOCK.findall(text)
    ]


def _format_clock_time(seconds: int) -> str:
    return f"{seconds // 3600:02}.{seconds // 60 % 60:02}.{seconds % 60:02}"


def _choose_clock_time(text: str, warnings: list[str]) -> int:
    """Return a line's clock time. If it has several, prefer the electric onset to the first."""
    times = _find_clock_times(text)
    if not times:
        raise InputError(f"The seizure list has the time '{text}'. Write it there as HH.MM.SS.")
    if "electric" in text.lower():
        # The word follows its time, as in "16.49.30 (CLINICAL ONSET); 16.49.35 (ELECTRIC ONSET)".
        times_before_word = _find_clock_times(text.lower().partition("electric")[0])
        chosen = (times_before_word or times)[-1]
    else:
        chosen = times[0]
    if len(times) > 1:
        warnings.append(
            f"The seizure list has the time '{text}', and {_format_clock_time(chosen)} is used."
        )
    return chosen


def _choose_recording_start(
    path: Path, entry: _ListEntry, seizure_starts: list[int], recording: Recording
) -> int:
    """Return the clock time at which a recording began, from its EDF header or its list."""
    with path.open("rb") as file:
        header = file.read(_EDF_HEADER_BYTES)
    header_times = _find_clock_times(header[_EDF_START_TIME_BYTES].decode("latin-1"))
    listed_times = _find_clock_times(";".join(entry.registration_starts))
    candidates = list(dict.fromkeys(header_times + listed_times))
    if not candidates:
        raise InputError(
            "Neither the EDF header nor the seizure list says when the recording starts. "
            "Give its registration start time in the list."
        )
    # The header's time comes first, because a machine wrote it. A listed time is used only if
    # it puts all seizure onsets inside the recording, and the header's time does not.
    duration = end_time(recording.signal)
    plausible = [
        candidate
        for candidate in candidates
        if all((start - candidate) % _SECONDS_PER_DAY <= duration for start in seizure_starts)
    ]
    chosen = plausible[0] if plausible else candidates[0]
    if len(candidates) > 1:
        alternatives = " and ".join(map(_format_clock_time, candidates))
        recording.warnings.append(
            "The EDF header and the seizure list disagree on when the recording starts "
            f"({alternatives}), and {_format_clock_time(chosen)} is used."
        )
    return chosen
