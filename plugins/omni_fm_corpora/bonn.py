"""The Bonn corpus (Andrzejak et al., Phys. Rev. E 64, 061907, 2001).

Five sets of 100 single-channel records. The corpus does not say whose each record is, so no
subject is given. Records whose number ends in 8, 9 or 0 are the test set.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import InputError, Modality, Options, Recording
from omni_fm.signals import ArraySignal, find_files, read_array

SFREQ = 173.61

_NAME = re.compile(r"([ZONFS])([0-9]{3})\.txt", re.I)
# A file's first letter gives its set.
_SETS: dict[str, tuple[str, Modality, str]] = {
    "Z": ("A", "scalp", "healthy, eyes open"),
    "O": ("B", "scalp", "healthy, eyes closed"),
    "N": ("C", "ieeg", "interictal, opposite hemisphere"),
    "F": ("D", "ieeg", "interictal, epileptogenic zone"),
    "S": ("E", "ieeg", "seizure"),
}


class Bonn:
    def __init__(self, options: Options, input: Path) -> None:
        self.input = input

    def find(self) -> Iterator[Path]:
        return (path for path in find_files(self.input) if _NAME.fullmatch(path.name))

    def read(self, path: Path) -> Recording:
        values, _ = read_array(path)
        if len(values) != 1:
            raise InputError(f"{path} has {len(values)} columns, and a Bonn record has one.")
        letter, modality, state = _SETS[path.name[0].upper()]
        split = "test" if path.stem[-1] in "890" else "train"
        return Recording(
            ArraySignal(values, SFREQ, ["EEG"], unit="µV"),
            modality=modality,
            facts={"set": letter, "state": state, "split": split},
        )
