"""Divide recordings into the *parts* train, validation and test, for pretraining.

Pretraining uses no labels and runs no test. Its test part holds the people who are kept out, so
that a fine-tuned model can be tested on them later. A *person* is all the subject names that belong
to one human or animal, and is never in two parts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.extension.errors import InputError
from omni_fm.splits.population import PARTS, draw_people


@dataclass(frozen=True)
class PretrainingSplit:
    """The part that each recording is in.

    Attributes
    ----------
    parts : ndarray of str, shape (n_recordings,)
        The name of each recording's part, or "" if the recording is not used.
    is_official : bool
        Whether there is a test part, which means that some people are kept out for a later test.
    """

    parts: np.ndarray
    is_official: bool

    def __getitem__(self, part: str) -> np.ndarray:
        """Return a mask of the recordings of one part, as in ``split["train"]``."""
        return self.parts == part

    @property
    def used(self) -> np.ndarray:
        """A mask of the recordings that are in any part, including the test part."""
        return self.parts != ""

    def describe(self, cohort: Cohort) -> dict[str, Any]:
        """Return the entry ``split`` of ``results.json``: each part's subjects and windows.

        ``cohort`` has the tables that describe the recordings. If the data do not say who some
        recording is from, the split is reported as "by record".
        """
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
    """Keep out everyone who has a test recording, and choose the people for validation.

    Parameters
    ----------
    official_split : Series, shape (n_recordings,)
        The part that each recording is required to be in, or null. Only "validation" and "test"
        have an effect, and they apply to all the recordings of that person.
    person : Series, shape (n_recordings,)
        The person that each recording is from.
    usable : ndarray of bool, shape (n_recordings,)
        A mask of the recordings that the user has selected.
    share : float
        The share of the training people to draw for validation, if ``official_split`` names none.
    seed : int
        The seed of that draw.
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
        # Without labels there is nothing to stratify by, so everyone is in the same group.
        one_stratum = pd.Series(0, person[in_training].unique())
        drawn_people = draw_people(one_stratum, share, seed, "validation")
        parts[in_training & person.isin(drawn_people).to_numpy()] = "validation"
    return PretrainingSplit(parts, is_official=bool((parts == "test").any()))
