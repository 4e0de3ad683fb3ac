"""Split recordings for pretraining, which has no labels and no test of its own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.extension.errors import InputError
from omni_fm.splits.population import PARTS, draw_people


@dataclass(frozen=True)
class PretrainingSplit:
    """``parts`` has each recording's part by name, or "" if it is not used.

    ``is_official`` says that some people are held out because a later test will need them.
    """

    parts: np.ndarray
    is_official: bool

    def __getitem__(self, part: str) -> np.ndarray:
        """Mark the recordings of one part."""
        return self.parts == part

    @property
    def used(self) -> np.ndarray:
        return self.parts != ""

    def describe(self, cohort: Cohort) -> dict[str, Any]:
        """Return the entry ``split`` of ``results.json``."""
        parts = {
            part: {
                "subjects": sorted(cohort.identities["name"][self[part]].unique()),
                "windows": int(cohort.recordings["windows"][self[part]].sum()),
            }
            for part in PARTS
            if self[part].any()
        }
        return {
            "by": "subject" if cohort.identities["identified"][self.used].all() else "record",
            "scheme": "official" if self.is_official else "hold-out",
            "parts": parts,
        }


def pretraining_split(
    official_split: pd.Series, person: pd.Series, usable: np.ndarray, share: float, seed: int
) -> PretrainingSplit:
    """Leave out everyone with a test recording, and hold out a share of people for validation.

    The first three arguments have one value for each recording.
    """
    parts = np.where(usable, "train", "").astype(object)
    for part in ("validation", "test"):
        parts[usable & same_person(person, official_split == part)] = part
    in_training = parts == "train"
    if not in_training.any():
        raise InputError(
            "Every subject of these shard sets is in the official test or validation split, and "
            "so is kept out of pretraining. To pretrain on them anyway, set data.split=all."
        )
    if not (parts == "validation").any():
        one_stratum = pd.Series(0, person[in_training].unique())
        drawn = draw_people(one_stratum, share, seed, "validation")
        parts[in_training & person.isin(drawn).to_numpy()] = "validation"
    return PretrainingSplit(parts, bool((parts == "test").any()))
