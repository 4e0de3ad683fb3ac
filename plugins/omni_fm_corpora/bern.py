"""The Bern-Barcelona corpus (Andrzejak et al., Phys. Rev. E 86, 046206, 2012).

Pairs of neighbouring channels between seizures. A focal pair is from where seizures began. The
corpus does not say whose each pair is.
"""

from pathlib import Path

from omni_fm.extension import InputError, Recording
from omni_fm.signals import ArraySignal, read_array
from omni_fm_corpora.corpus import Corpus

SFREQ = 512.0
CHANNELS = ("x", "y")


class Bern(Corpus):
    NAME = r"Data_([FN])_Ind_?[0-9]+\.txt"

    def read(self, path: Path) -> Recording:
        values, _ = read_array(path)
        if len(values) != len(CHANNELS):
            raise InputError(
                f"{path} has {len(values)} columns, and a Bern-Barcelona pair has two. "
                "Download it again."
            )
        focal = float(self.name(path)[1].upper() == "F")
        return Recording(
            ArraySignal(values, SFREQ, CHANNELS),
            modality="ieeg",
            facts={"state": "interictal", "focal": focal},
            channel_facts={name: {"soz": focal} for name in CHANNELS},
        )
