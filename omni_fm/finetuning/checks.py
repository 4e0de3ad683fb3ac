"""Refuse, before the first fold is fitted, a split that is unusable or that leaks."""

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.models.config import SeenSubjects
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.splits.fold import Fold, require_test_labels


def check_folds(recipe: FinetuneRecipe, folds: list[Fold]) -> np.ndarray:
    """Refuse folds that cannot be fitted or scored.

    Return a mask of the test recordings that a fold also fits on, as far as the recipe allows it.
    """
    labelled, allowed = folds[0].labelled, recipe.data.allow_leakage
    leaking = folds[0].trivially_leaking(allowed).copy()
    labelled.aggregation.check_threshold(recipe.threshold)
    for fold in folds:
        fold.require_all_classes(fold.labelled_rows("train", recipe.data, recipe.seed))
        leaking |= leakage.on_both_sides(
            labelled.cohort.identities,
            fold.fitted_recordings,
            fold.recording_mask("test"),
            fold.within_subjects,
            allowed,
        )
    require_test_labels(folds)
    return leaking


def check_leakage(
    folds: list[Fold], seen: SeenSubjects, leaking_in_split: np.ndarray, allowed: bool
) -> list[str]:
    """Refuse test subjects that the starting weights saw or, if ``allowed``, return the note."""
    identities = folds[0].labelled.cohort.identities
    tested = np.logical_or.reduce([fold.recording_mask("test") for fold in folds])
    leaks = leakage.seen_among(seen, identities, tested)
    leaks["fine-tuning"] = leaks.get("fine-tuning", False) | leaking_in_split
    if seen.corpora:
        remedy = (
            "Imported weights have seen whole corpora. Test on another, or pretrain a model here."
        )
    elif folds[0].within_subjects or len(folds) > 1:
        remedy = "This split tests on every subject, so pretrain on other data."
    else:
        remedy = "Pretrain with data.exclude_tasks=RECIPE, which leaves them out, or on other data."
    return leakage.guard(leaks, identities, allowed, remedy)
