"""Read the Bern-Barcelona corpus (Andrzejak et al., Phys. Rev. E 86, 046206, 2012).

Each text file holds a pair of neighbouring intracranial channels, recorded between seizures. A
focal pair comes from the area where seizures began. The corpus does not name the patient of a
pair, so the recordings have no subject.

A source is a plugin that lists a corpus's recordings and opens them. Facts are the named values
that are stored with a subject, a recording, a channel or an event.
"""

from pathlib import Path

from omni_fm.extension import InputError, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus

SFREQ = 512.0
CHANNELS = ("x", "y")


class Bern(Corpus):
    """The source ``bern-barcelona``: each pair of channels is one recording.

    Sharding calls the inherited ``find``, which lists the files whose names match ``FILE_PATTERN``,
    and then ``read`` for each file.
    """

    FILE_PATTERN = r"Data_([FN])_Ind_?[0-9]+\.txt"  # F is focal, and N is non-focal

    def read(self, path: Path) -> Recording:
        """Open one pair. The channels of a focal pair count as seizure onset zone (``soz``)."""
        values, _ = read_array(path)
        if len(values) != len(CHANNELS):
            raise InputError(
                f"{path} has {len(values)} columns, but a Bern-Barcelona pair has two. "
                "Download it again."
            )
        _, class_letter = self.match_name(path)
        focal = float(class_letter.upper() == "F")
        return Recording(
            ArraySignal(values, SFREQ, CHANNELS),
            modality="ieeg",
            facts={"state": "interictal", "focal": focal},
            channel_facts={name: {"soz": focal} for name in CHANNELS},
        )
