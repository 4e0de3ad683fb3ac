"""The Helsinki neonatal corpus (Stevenson et al., Sci. Data 6, 190039, 2019).

Three experts marked each second. Papers differ in how many must agree, so each choice has a label.
"""

from pathlib import Path

import numpy as np

from omni_fm.extension import Event, Facts, InputError, Recording
from omni_fm.signals import open_signal, read_table, runs_of
from omni_fm_corpora.corpus import Corpus, end_of, near, no_marks, read_mat
from omni_fm_corpora.options import HelsinkiOptions
from omni_fm_corpora.parsed import parsed

EXPERTS = "ABC"
VOTES = {"seizure-majority": 2, "seizure-consensus": 3}


class Helsinki(Corpus):
    NAME = r"eeg([0-9]+)\.edf"
    options: HelsinkiOptions

    def read(self, path: Path) -> Recording:
        infant = int(self.name(path)[1])
        recording = Recording(open_signal(path), subject=f"eeg{infant}", modality="scalp")
        recording.subject_facts = {"person": f"helsinki/{recording.subject}"}
        marks = _marks(path, infant)
        for label, votes in ({"seizure": self.options.experts} | VOTES).items():
            recording.events += _runs(marks.sum(axis=0) >= votes, label, {})
        for expert, own in zip(EXPERTS, marks, strict=True):
            recording.events += _runs(own, "expert-mark", {"annotator": expert})
        if abs(marks.shape[1] - (end := end_of(recording.signal))) > 1:
            recording.warnings.append(
                f"It lasts {end:g} s, but the experts' marks cover {marks.shape[1]} s."
            )
        return recording


def _marks(path: Path, infant: int) -> np.ndarray:
    """Return (experts, seconds)."""
    if mat := near(path, "annotations_2017.mat"):
        marks = list(parsed(_read_mat, mat).get(infant, []))
    else:
        marks = []
        for name in (f"annotations_2017_{expert}" for expert in EXPERTS):
            table = near(path, f"{name}_fixed.csv", f"{name}.csv")
            if not table:
                raise no_marks("seizures", f"annotations_2017.mat (or {name}.csv)")
            marks.append(parsed(_read_csv, table).get(infant, np.empty(0)))
    lengths = {len(own) for own in marks}
    whole = len(marks) == len(EXPERTS) and len(lengths) == 1 and 0 not in lengths
    if not whole or not np.isin(marks, (0, 1)).all():
        raise InputError(
            f"The annotations do not give infant {infant} a 0 or a 1 from each expert for each "
            "second, so its seizures are not known. Download them again."
        )
    return np.array(marks, np.int8)


def _read_mat(path: Path) -> dict[int, np.ndarray]:
    cells = read_mat(path, "annotat_new")["annotat_new"]
    return dict(enumerate(map(np.atleast_2d, cells if cells.dtype == object else [cells]), 1))


def _read_csv(path: Path) -> dict[int, np.ndarray]:
    """A column is an infant, and ends where its recording does. -1 is a cell that is no mark."""
    rows = read_table(path, ["1"])
    columns = {}
    for name in filter(str.isdecimal, rows[0].facts() if rows else []):
        cells = [row.cell(name) for row in rows]
        spellings = dict(zip(cells, rows, strict=True))
        numbers = {cell: row.number(name) for cell, row in spellings.items()}
        while cells and numbers[cells[-1]] is None:
            cells.pop()
        codes = {cell: number if number in (0, 1) else -1 for cell, number in numbers.items()}
        columns[int(name)] = np.array([codes[cell] for cell in cells], np.int8)
    return columns


def _runs(marked: np.ndarray, label: str, facts: Facts) -> list[Event]:
    return [Event(float(a), float(b - a), label, facts=dict(facts)) for a, b in runs_of(marked)]
