"""The Bonn corpus (Andrzejak et al., Phys. Rev. E 64, 061907, 2001).

Five sets of 100 single-channel records. The corpus does not say whose each record is, so no
subject is given. Records whose number ends in 8, 9 or 0 are the test set.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Modality, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, end_of

SFREQ = 173.61

# A file's first letter gives its set.
_SETS: dict[str, tuple[str, Modality, str, str]] = {
    "Z": ("A", "scalp", "healthy", "eyes open"),
    "O": ("B", "scalp", "healthy", "eyes closed"),
    "N": ("C", "ieeg", "interictal", "opposite hemisphere"),
    "F": ("D", "ieeg", "interictal", "epileptogenic zone"),
    "S": ("E", "ieeg", "ictal", "seizure"),
}


class Bonn(Corpus):
    NAME = r"[ZONFS][0-9]{3}\.txt"

    def read(self, path: Path) -> Recording:
        values, _ = read_array(path)
        if len(values) != 1:
            raise InputError(f"{path} has {len(values)} columns, and a Bonn record has one.")
        letter, modality, state, condition = _SETS[path.name[0].upper()]
        signal = ArraySignal(values, SFREQ, ["EEG"], unit="µV")
        return Recording(
            signal,
            modality=modality,
            facts={
                "set": letter,
                "state": state,
                "condition": condition,
                "vigilance": "awake" if state == "healthy" else None,
                "split": "test" if path.stem[-1] in "890" else "train",
            },
            events=[Event(0.0, end_of(signal), "seizure")] if state == "ictal" else [],
        )
