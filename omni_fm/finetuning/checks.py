"""Refuse a split that is unusable or that has leakage, before any training starts.

A *fold* is one division into training, validation and test sets. *Leakage* means testing on a
person or a signal that the model was trained on. It is an error, unless the user's settings (the
*recipe*) have ``data.allow_leakage``. The results then get a note about it.
"""

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.extension.errors import InputError
from omni_fm.models.config import SeenSubjects
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.splits.fold import Fold, require_test_labels


def check_folds(recipe: FinetuneRecipe, folds: list[Fold]) -> np.ndarray:
    """Refuse folds that cannot be fitted or scored, or whose training leaks into their test.

    Return a mask, shape (n_recordings,), of the test recordings with such leakage. It is all False
    unless the recipe allows leakage.
    """
    labelled, allow_leakage = folds[0].labelled, recipe.data.allow_leakage
    # A split by time leaks if the labels never change within a channel.
    leak_mask = folds[0].trivially_leaking(allow_leakage).copy()
    labelled.aggregation.check_threshold(recipe.threshold)
    seizures = labelled.labels.seizures
    if recipe.events and not (seizures and labelled.classes[1:] == list(seizures.classes)[:1]):
        raise InputError(
            "The recipe's section events needs a task with two classes, of which the second is a "
            "seizure, such as seizure-detection. Choose such a task, or set events=null."
        )
    for fold in folds:
        fold.require_all_classes(fold.labelled_rows("train", recipe.data, recipe.seed))
        leak_mask |= leakage.on_both_sides(
            labelled.cohort.identities,
            fold.fitted_recordings,
            fold.unseen_recordings,
            fold.within_subjects,
            allow_leakage,
        )
    if folds[0].is_tested:
        require_test_labels(folds)
    return leak_mask


def check_leakage(
    folds: list[Fold], seen: SeenSubjects, leaking_in_split: np.ndarray, allowed: bool
) -> list[str]:
    """Refuse to test on subjects that the initial weights were trained on.

    Parameters
    ----------
    folds : list of Fold
    seen : SeenSubjects
        The subjects, or whole corpora, that the initial weights were trained on.
    leaking_in_split : ndarray of bool, shape (n_recordings,)
        The mask that ``check_folds`` returned.
    allowed : bool
        Whether leakage gives a note instead of an error.

    Returns
    -------
    list of str
        A note for the results if there is leakage of either kind. Otherwise empty.
    """
    identities = folds[0].labelled.cohort.identities
    test_mask = np.logical_or.reduce([fold.unseen_recordings for fold in folds])
    # A mask of recordings for each stage of training, such as "pretraining".
    leaks_by_stage = leakage.seen_among(seen, identities, test_mask)
    leaks_by_stage["fine-tuning"] = leaks_by_stage.get("fine-tuning", False) | leaking_in_split
    if seen.corpora:
        remedy = (
            "Imported weights have seen whole corpora. Test on another, or pretrain a model here."
        )
    elif any((leaks & folds[0].left_out_recordings).any() for leaks in leaks_by_stage.values()):
        remedy = "No stage may see a corpus in data.left_out, so pretrain without it."
    elif folds[0].within_subjects or len(folds) > 1:
        remedy = "This split tests on every subject, so pretrain on other data."
    else:
        remedy = "Pretrain with data.exclude_tasks=RECIPE, which leaves them out, or on other data."
    return leakage.guard(leaks_by_stage, identities, allowed, remedy)
