"""Read the Bonn corpus (Andrzejak et al., Phys. Rev. E 64, 061907, 2001).

The corpus has five sets (A to E) of 100 single-channel recordings, each in a text file. It does
not say whom each recording is from, so the recordings have no subject. Those whose number ends in
8, 9 or 0 are put in the test set.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event.
"""

from pathlib import Path

from omni_fm.extension import Event, InputError, Modality, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus, end_time

SFREQ = 173.61

# The first letter of a file's name gives its set, modality, state and condition.
_SETS: dict[str, tuple[str, Modality, str, str]] = {
    "Z": ("A", "scalp", "healthy", "eyes open"),
    "O": ("B", "scalp", "healthy", "eyes closed"),
    "N": ("C", "ieeg", "interictal", "opposite hemisphere"),
    "F": ("D", "ieeg", "interictal", "epileptogenic zone"),
    "S": ("E", "ieeg", "ictal", "seizure"),
}
_LAST_DIGITS_OF_TEST_SET = "890"


class Bonn(Corpus):
    """The source ``bonn``: each text file is one recording with one channel.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"[ZONFS][0-9]{3}\.txt"

    def read(self, path: Path) -> Recording:
        """Open one recording. In set E, a seizure event covers the whole recording."""
        values, _ = read_array(path)
        if len(values) != 1:
            raise InputError(
                f"{path} has {len(values)} columns, but a Bonn recording has one. "
                "Download it again."
            )
        set_name, modality, state, condition = _SETS[path.name[0].upper()]
        signal = ArraySignal(values, SFREQ, ["EEG"], unit="µV")
        return Recording(
            signal,
            modality=modality,
            facts={
                "set": set_name,
                "state": state,
                "condition": condition,
                "vigilance": "awake" if state == "healthy" else None,
                "split": "test" if path.stem[-1] in _LAST_DIGITS_OF_TEST_SET else "train",
            },
            events=[Event(0.0, end_time(signal), "seizure")] if state == "ictal" else [],
        )
