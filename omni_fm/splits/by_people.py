"""The schemes that keep each person in one part: training, validation or test.

An array called ``parts`` has the name of each recording's part, or "" if it is not used.
"""

import numpy as np
import pandas as pd

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError, listing
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.fold import Fold, unused_test_share_notes
from omni_fm.splits.population import Population, part_numbers


def auto(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Use the official split if it has a test set, and otherwise draw one."""
    parts = _official_parts(labelled)
    if (parts == "test").any():
        return official(labelled, data)
    return _drawn_test_set(labelled, data, parts)


def official(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Use the split that the corpus or the user's tables state."""
    parts = _official_parts(labelled)
    if not {"train", "test"} <= set(parts):
        raise InputError(
            "These data have no official split with both training and test recordings. State one "
            "in a column `split` of tables.subjects, or draw one with data.split=hold-out."
        )
    notes = []
    if untested := untested_datasets(labelled, parts == "test"):
        notes.append(f"{untested}: only trained on, as it has no official test split.")
    notes += unused_test_share_notes(data, "official")
    return [_with_validation(labelled, data, "official", parts, notes)]


def hold_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Test on the share ``data.test`` of the people, whatever the official split."""
    return _drawn_test_set(labelled, data, np.where(labelled.used, "train", "").astype(object))


def k_fold(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Deal the people into ``data.folds`` groups, and test on each in turn."""
    _require_people(labelled, data.folds, "k-fold")
    population = _population(labelled, data)
    notes = unused_test_share_notes(data, "k-fold")
    return [
        _with_validation(labelled, data, "k-fold", population.testing_on(group), notes)
        for group in population.groups(data.folds)
    ]


def leave_subject_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    _require_people(labelled, 2, data.split)
    return _leave_group_out(labelled, data, labelled.cohort.identities["person_name"])


def leave_corpus_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    _require_people(labelled, 2, data.split)
    return _leave_group_out(labelled, data, _corpora(labelled, data.corpus))


def untested_datasets(labelled: LabelledWindows, tested: np.ndarray) -> str:
    """List, for a message, the used datasets that have none of the ``tested`` recordings."""
    datasets = labelled.cohort.recordings["dataset"]
    return listing(sorted(set(datasets[labelled.used]) - set(datasets[tested])))


def _population(labelled: LabelledWindows, data: FinetuneData) -> Population:
    person = labelled.cohort.identities["person"]
    return Population(person, labelled.class_counts, labelled.used, data.seed)


def _official_parts(labelled: LabelledWindows) -> np.ndarray:
    """A recording that the official split does not name is trained on."""
    return np.where(labelled.used, labelled.official_split.astype(object).fillna("train"), "")


def _drawn_test_set(labelled: LabelledWindows, data: FinetuneData, parts: np.ndarray) -> list[Fold]:
    _require_people(labelled, 2, "hold-out")
    parts = _population(labelled, data).hold_out(parts, "test", data.test)
    return [_with_validation(labelled, data, "hold-out", parts, [])]


def _leave_group_out(
    labelled: LabelledWindows, data: FinetuneData, groups: pd.Series
) -> list[Fold]:
    population = _population(labelled, data)
    notes = unused_test_share_notes(data, data.split)
    folds = []
    for name in sorted(groups[labelled.used].unique()):
        parts = population.testing_on((groups == name).to_numpy())
        folds.append(_with_validation(labelled, data, data.split, parts, notes, held_out=name))
    return folds


def _with_validation(
    labelled: LabelledWindows,
    data: FinetuneData,
    scheme: str,
    parts: np.ndarray,
    notes: list[str],
    held_out: str | None = None,
) -> Fold:
    """Make the fold. Unless it has validation people already, draw some from training."""
    if not (parts == "validation").any():
        parts = _population(labelled, data).hold_out(parts, "validation", data.validation)
    return Fold(labelled, scheme, part_numbers(parts), held_out, notes)


def _require_people(labelled: LabelledWindows, fewest: int, scheme: str) -> None:
    identities = labelled.cohort.identities[labelled.used]
    n_people = identities["person"].nunique()
    if n_people < fewest:
        remedy = "Add subjects, lower data.folds" if n_people > 1 else "Add subjects"
        raise InputError(
            f"The labelled windows are from {n_people} subject(s) "
            f"({listing(identities['name'].unique(), 3)}), which is too few for "
            f"data.split={scheme}. {remedy} or, to test on each subject's later time, set "
            "data.split=chronological."
        )


def _corpora(labelled: LabelledWindows, column: str) -> pd.Series:
    """Return each recording's corpus, from the column that ``data.corpus`` names."""
    corpora = labelled.cohort.recording_column(column, "data.corpus")
    is_blank = labelled.used & corpora.isna().to_numpy()
    if is_blank.any():
        subjects = labelled.cohort.recordings["subject"][is_blank].unique()
        problem = f"is blank for {listing(subjects, 3)}. Fill it in"
    elif corpora[labelled.used].nunique() < 2:
        problem = "has only one value. Add shard sets"
    else:
        return corpora.astype(str)
    raise InputError(
        f"To leave one corpus out, the column {column} should name each recording's corpus, "
        f"but it {problem}, or choose another column with data.corpus=NAME."
    )
