"""Split labelled windows in the way that the user's settings ask for.

A *fold* is one division into training, validation and test sets. A *scheme* is a way to make folds,
such as k-fold cross-validation. ``data`` is the section of that name in a fine-tuning *recipe*, the
YAML file with a run's settings.
"""

from collections.abc import Callable

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError, unknown
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits import by_people
from omni_fm.splits.chronological import chronological
from omni_fm.splits.fold import Fold
from omni_fm.splits.transfer import transfer

# The function that makes the folds, for each value of data.split.
_SCHEMES: dict[str, Callable[[LabelledWindows, FinetuneData], list[Fold]]] = {
    "auto": by_people.auto,
    "official": by_people.official,
    "hold-out": by_people.hold_out,
    "k-fold": by_people.k_fold,
    "leave-subject-out": by_people.leave_subject_out,
    "leave-corpus-out": by_people.leave_corpus_out,
    "chronological": chronological,
    "transfer": transfer,
    "no-test": by_people.no_test,
}

# Some settings in ``data`` have an effect only in the schemes listed here. Setting one of them with
# another scheme is an error, so that it is not silently ignored.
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
    """Return the folds of the scheme ``data.split``, or only the one that ``data.fold`` names.

    The folds depend only on ``data`` (which has a seed of its own) and on the labelled windows.
    Runs with different training seeds therefore have the same folds.
    """
    defaults = FinetuneData()
    for key, schemes in _SCHEMES_BY_KEY.items():
        if data.split not in schemes and getattr(data, key) != getattr(defaults, key):
            raise InputError(f"data.{key} needs data.split={' or '.join(schemes)}. Set that too.")
    folds = _SCHEMES[data.split](labelled, data)
    # Drop the folds that have no test windows. If that would drop every fold, keep them all, so
    # that ``require_test_labels`` can report the problem later.
    folds = [fold for fold in folds if len(fold.test_rows)] or folds
    if data.fold is None:
        return folds
    if isinstance(data.fold, int):
        return [_fold_by_number(folds, data.fold)]
    return [_fold_by_name(folds, data.fold)]


def _fold_by_number(folds: list[Fold], number: int) -> Fold:
    """Return the fold with this number. Users count folds from 1."""
    if not 1 <= number <= len(folds):
        raise InputError(f"data.fold is {number}, but there are only {len(folds)} folds.")
    return folds[number - 1]


def _fold_by_name(folds: list[Fold], name: str) -> Fold:
    """Find the fold that tests on this subject or corpus. Case and punctuation may differ."""
    by_name = {fold.held_out: fold for fold in folds if fold.held_out}
    if name in by_name:
        return by_name[name]
    matches = [fold for other, fold in by_name.items() if _simplified(other) == _simplified(name)]
    if len(matches) != 1:
        raise InputError(f"data.fold: {unknown('held-out group', name, by_name)} Or give a number.")
    return matches[0]


def _simplified(name: str) -> str:
    """Keep only the letters and digits of a name, in lower case."""
    return "".join(filter(str.isalnum, name.casefold()))
