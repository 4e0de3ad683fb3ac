"""Read the CUK-IMHANS corpus (Fasil et al., Data in Brief 39, 107680, 2021).

The corpus is scalp EEG with annotated interictal discharges. The discharges of
``RawData/GROUP/X.edf`` are in ``Annotations/GROUP/X.csv``. Each file is taken as one subject.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event. The fact ``person`` lets the
same individual be recognised under several subject names.
"""

import os
import re
from pathlib import Path

from omni_fm.extension import Event, InputError, Recording
from omni_fm.signals import Row, open_signal, read_table
from omni_fm_corpora.corpus import (
    Corpus,
    absolute_path,
    end_time,
    is_missing_or_blank,
    missing_annotations_error,
)

# A time is spread over three columns, such as start_hh, start_mm and start_ss.
_SECONDS_PER_UNIT = {"hh": 3600, "mm": 60, "ss": 1}
_TIME_COLUMNS = [f"{edge}_{unit}" for edge in ("start", "end") for unit in _SECONDS_PER_UNIT]
_CONTROL_GROUP = re.compile(r"non.?epileptic|normal|healthy|controls?", re.IGNORECASE)


class Cuk(Corpus):
    """The source ``cuk-imhans``: EDF files, with each discharge as a ``spike`` event.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r".+\.edf"

    def read(self, path: Path) -> Recording:
        """Open one recording. Only the recording of a healthy control may lack annotations."""
        group_folder = absolute_path(path).parent
        group = group_folder.name
        subject = f"{group}/{path.stem}"
        recording = Recording(open_signal(path), subject=subject, modality="scalp")
        recording.subject_facts = {"person": f"cuk-imhans/{subject}", "group": group}

        relative_table = Path("Annotations", group, f"{path.stem}.csv")
        table = group_folder.parent.parent / relative_table
        if _CONTROL_GROUP.fullmatch(group) and not os.path.lexists(table):
            recording.facts = {"state": "healthy"}
            return recording
        if is_missing_or_blank(table):
            raise missing_annotations_error("discharges", relative_table)
        recording.facts = {"state": "interictal"}
        recording.events = [_discharge_event(row) for row in read_table(table, _TIME_COLUMNS)]
        first_onset = min((event.onset for event in recording.events), default=0)
        if first_onset > end_time(recording.signal):
            raise InputError(
                f"Every discharge in {relative_table} lies after the end of the recording. "
                "Give the times there from the recording's start, not by the clock."
            )
        return recording


def _discharge_event(row: Row) -> Event:
    start = _time_in_seconds(row, "start")
    end = _time_in_seconds(row, "end")
    if end < start:
        raise InputError(f"{row.where}: the discharge ends before it begins. Correct its times.")
    return Event(start, end - start, "spike", facts=row.facts(without=_TIME_COLUMNS))


def _time_in_seconds(row: Row, edge: str) -> float:
    """Add up the hours, minutes and seconds of a discharge's ``"start"`` or ``"end"``."""
    seconds = 0.0
    for unit, seconds_per_unit in _SECONDS_PER_UNIT.items():
        number = row.number(f"{edge}_{unit}")
        if number is None:
            raise InputError(f"{row.where}: {edge} {unit} is missing. Fill it in.")
        seconds += number * seconds_per_unit
    return seconds
