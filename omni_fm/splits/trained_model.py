"""Choose the test set for ``omni-fm evaluate``, which scores a model without training it."""

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError
from omni_fm.models.config import ModelConfig
from omni_fm.splits.by_people import untested_datasets
from omni_fm.splits.fold import Fold
from omni_fm.splits.population import part_numbers


def evaluation_fold(labelled: LabelledWindows, split: str, config: ModelConfig) -> Fold:
    """Return a *fold* (a division into training, validation and test) that has only a test set.

    Parameters
    ----------
    labelled : LabelledWindows
        All windows with their labels.
    split : {"all", "unseen", "test"}
        Which recordings to test on. "unseen" takes the people that the model was not trained on.
        "test" takes the official test split that comes with the data, or all recordings if there
        is none.
    config : ModelConfig
        The model's saved description. ``config.seen`` lists the subjects that it was trained on.
    """
    # Every mask has one value for each recording. Start with all that have a window to score.
    # (`labelled.scored` marks the windows that get a prediction in a test.)
    test_mask = labelled.recordings_of(labelled.scored)
    scheme, notes = "all", []
    if split == "unseen":
        scheme = "unseen"
        # There is one mask for each stage of the model's training, such as pretraining.
        for seen_mask in leakage.seen_in(config.seen, labelled.cohort.identities).values():
            test_mask = test_mask & ~seen_mask
        if not test_mask.any():
            raise InputError("The model has seen every labelled subject here. Give it other data.")
    official_test_mask = test_mask & (labelled.official_split == "test").to_numpy()
    if split == "test" and official_test_mask.any():
        scheme, test_mask = "official", official_test_mask
        if untested_names := untested_datasets(labelled, official_test_mask):
            notes.append(
                f"{untested_names}: left out, for lack of an official test split. "
                "To score such datasets, set data.split=unseen."
            )
    # `parts` gives each recording's part of the fold, as a number. Here it is test or unused ("").
    parts = part_numbers(np.where(test_mask, "test", ""))
    # A model that was transferred from one population to another was scored subject by subject
    # in its fine-tuning. Do the same here, so that the scores can be compared.
    return Fold(labelled, scheme, parts, notes=notes, scores_by_subject=config.is_transfer)
