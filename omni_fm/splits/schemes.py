"""Make the folds that a fine-tuning recipe's ``data`` asks for."""

from collections.abc import Callable

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError, unknown
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits import by_people
from omni_fm.splits.chronological import chronological
from omni_fm.splits.fold import Fold
from omni_fm.splits.transfer import transfer

# By the value of data.split.
_SCHEMES: dict[str, Callable[[LabelledWindows, FinetuneData], list[Fold]]] = {
    "auto": by_people.auto,
    "official": by_people.official,
    "hold-out": by_people.hold_out,
    "k-fold": by_people.k_fold,
    "leave-subject-out": by_people.leave_subject_out,
    "leave-corpus-out": by_people.leave_corpus_out,
    "chronological": chronological,
    "transfer": transfer,
}

# The keys of ``data`` that only some schemes read.
_SCHEMES_BY_KEY = {
    "folds": ["k-fold"],
    "fold": ["k-fold", "leave-subject-out", "leave-corpus-out"],
    "gap": ["chronological", "transfer"],
    "target": ["transfer"],
    "target_labels": ["transfer"],
    "target_signal": ["transfer"],
    "transductive": ["transfer"],
}


def make_folds(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Return the folds. They follow from ``data`` and the labels, not from the recipe's seed."""
    defaults = FinetuneData()
    for key, schemes in _SCHEMES_BY_KEY.items():
        if data.split not in schemes and getattr(data, key) != getattr(defaults, key):
            raise InputError(f"data.{key} needs data.split={' or '.join(schemes)}. Set that too.")
    folds = _SCHEMES[data.split](labelled, data)
    # If no fold has anything to test, all are kept, and a later check says so.
    folds = [fold for fold in folds if len(fold.test_rows)] or folds
    if data.fold is None:
        return folds
    if isinstance(data.fold, int):
        return [_fold_by_number(folds, data.fold)]
    return [_fold_by_name(folds, data.fold)]


def _fold_by_number(folds: list[Fold], number: int) -> Fold:
    if not 1 <= number <= len(folds):
        raise InputError(f"data.fold is {number}, but there are only {len(folds)} folds.")
    return folds[number - 1]


def _fold_by_name(folds: list[Fold], name: str) -> Fold:
    """Find the fold that holds out this subject or corpus, whatever its case and hyphens."""
    by_name = {fold.held_out: fold for fold in folds if fold.held_out}
    if name in by_name:
        return by_name[name]
    matches = [fold for other, fold in by_name.items() if _letters(other) == _letters(name)]
    if len(matches) != 1:
        raise InputError(f"data.fold: {unknown('held-out group', name, by_name)} Or give a number.")
    return matches[0]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))
