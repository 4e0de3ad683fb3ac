"""Read the Helsinki neonatal corpus (Stevenson et al., Sci. Data 6, 190039, 2019).

Three experts marked each second as seizure (1) or not (0). Papers differ in how many experts must
agree, so each choice gets an event label:

- ``seizure``: at least ``source.experts`` of them
- ``seizure-majority``: at least two
- ``seizure-consensus``: all three
- ``expert-mark``: the marks of one expert, who is named in the event's ``annotator``

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event. The fact ``person`` lets the
same individual be recognised under several subject names.
"""

from pathlib import Path

import numpy as np

from omni_fm.extension import Event, Facts, InputError, Recording
from omni_fm.signals import open_signal, read_table, runs_of
from omni_fm_corpora.corpus import (
    Corpus,
    end_time,
    find_nearby,
    missing_annotations_error,
    read_mat,
)
from omni_fm_corpora.file_cache import parse_cached
from omni_fm_corpora.options import HelsinkiOptions

EXPERTS = "ABC"
MIN_VOTES = {"seizure-majority": 2, "seizure-consensus": 3}

_INVALID_MARK = -1  # stands for a cell that is neither 0 nor 1


class Helsinki(Corpus):
    """The source ``helsinki``: one EDF file for each infant, with the experts' seizure marks.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"eeg([0-9]+)\.edf"
    options: HelsinkiOptions

    def read(self, path: Path) -> Recording:
        """Open one recording. Raise an ``InputError`` unless all three experts marked it."""
        infant = int(self.match_name(path)[1])
        recording = Recording(open_signal(path), subject=f"eeg{infant}", modality="scalp")
        recording.subject_facts = {"person": f"helsinki/{recording.subject}"}

        marks = _read_marks(path, infant)
        votes = marks.sum(axis=0)
        for label, min_votes in ({"seizure": self.options.experts} | MIN_VOTES).items():
            recording.events += _events_from_mask(votes >= min_votes, label, {})
        for expert, expert_marks in zip(EXPERTS, marks, strict=True):
            facts: Facts = {"annotator": expert}
            recording.events += _events_from_mask(expert_marks, "expert-mark", facts)

        marked_seconds = marks.shape[1]
        recorded_seconds = end_time(recording.signal)
        if abs(marked_seconds - recorded_seconds) > 1:  # the marks come in whole seconds
            recording.warnings.append(
                f"The recording lasts {recorded_seconds:g} s, but the experts' marks cover "
                f"{marked_seconds} s."
            )
        return recording


def _read_marks(path: Path, infant: int) -> np.ndarray:
    """Return an infant's marks, shape (n_experts, n_seconds), from the MAT file or the CSVs."""
    if mat_file := find_nearby(path, "annotations_2017.mat"):
        marks = list(parse_cached(_read_mat_marks, mat_file).get(infant, []))
    else:
        marks = []
        for expert in EXPERTS:
            stem = f"annotations_2017_{expert}"
            table = find_nearby(path, f"{stem}_fixed.csv", f"{stem}.csv")
            if not table:
                raise missing_annotations_error("seizures", f"annotations_2017.mat (or {stem}.csv)")
            marks.append(parse_cached(_read_csv_marks, table).get(infant, np.empty(0)))
    lengths = {len(expert_marks) for expert_marks in marks}
    is_complete = len(marks) == len(EXPERTS) and len(lengths) == 1 and 0 not in lengths
    if not is_complete or not np.isin(marks, (0, 1)).all():
        raise InputError(
            f"The annotations do not give infant {infant} a 0 or a 1 from each expert for each "
            "second, so the infant's seizures are not known. Download them again."
        )
    return np.array(marks, np.int8)


def _read_mat_marks(path: Path) -> dict[int, np.ndarray]:
    """Return all experts' marks, shape (n_experts, n_seconds), by the infant's number."""
    cells = read_mat(path, "annotat_new")["annotat_new"]
    if cells.dtype != object:
        cells = [cells]  # SciPy unwraps a cell array that has only one cell
    return {infant: np.atleast_2d(marks) for infant, marks in enumerate(cells, start=1)}


def _read_csv_marks(path: Path) -> dict[int, np.ndarray]:
    """Return one expert's marks, shape (n_seconds,), by the infant's number."""
    # Each row is a second. Each column is an infant, and is blank after that recording's end.
    rows = read_table(path, ["1"])
    if not rows:
        return {}
    marks_by_infant = {}
    for column in filter(str.isdecimal, rows[0].facts()):
        cells = [row.cell(column) for row in rows]
        # A long column has only a few different texts, so each text is parsed once.
        row_with_text = dict(zip(cells, rows, strict=True))
        numbers = {text: row.number(column) for text, row in row_with_text.items()}
        while cells and numbers[cells[-1]] is None:
            cells.pop()
        mark_of_text = {
            text: number if number in (0, 1) else _INVALID_MARK for text, number in numbers.items()
        }
        marks_by_infant[int(column)] = np.array([mark_of_text[text] for text in cells], np.int8)
    return marks_by_infant


def _events_from_mask(is_marked: np.ndarray, label: str, facts: Facts) -> list[Event]:
    """Make one event from each run of consecutive marked seconds."""
    return [
        Event(float(start), float(end - start), label, facts=dict(facts))
        for start, end in runs_of(is_marked)
    ]
