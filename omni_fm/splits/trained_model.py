"""Choose the test set for ``evaluate``, which scores a finished model and fits nothing."""

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError
from omni_fm.models.config import ModelConfig
from omni_fm.splits.by_people import untested_datasets
from omni_fm.splits.fold import Fold
from omni_fm.splits.population import part_numbers


def evaluation_fold(labelled: LabelledWindows, split: str, config: ModelConfig) -> Fold:
    """Return a fold that has only a test part.

    ``split`` is ``all``, ``unseen`` (the subjects that the model was not trained on), or ``test``
    (the official test split or, if there is none, all).
    """
    tested = labelled.recordings_of(labelled.scored)
    scheme, notes = "all", []
    if split == "unseen":
        scheme = "unseen"
        for seen in leakage.seen_in(config.seen, labelled.cohort.identities).values():
            tested = tested & ~seen
        if not tested.any():
            raise InputError("The model has seen every labelled subject here. Give it other data.")
    official = tested & (labelled.official_split == "test").to_numpy()
    if split == "test" and official.any():
        scheme, tested = "official", official
        if untested := untested_datasets(labelled, official):
            notes.append(
                f"{untested}: left out, as it has no official test split. data.split=unseen "
                "scores it."
            )
    parts = part_numbers(np.where(tested, "test", ""))
    # The scores should compare with those of the model's own fine-tuning.
    return Fold(labelled, scheme, parts, notes=notes, scores_by_subject=config.is_transfer)
