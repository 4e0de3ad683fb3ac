"""Make the splits that keep each person in one *part*: train, validation or test.

A *person* is all the subject names that belong to one human or animal. A *fold* is one division
into the three parts, and a *scheme* is a way to make folds. The *official split* is the one that
comes with a dataset, or that the user's tables state.

Each scheme takes ``labelled`` (all windows with their labels) and ``data`` (the user's settings),
and returns a list of folds. ``labelled.used`` is a mask of the recordings that have a window to
learn from or to score, and ``labelled.cohort`` has the tables that describe the recordings. An
array called ``parts`` has the name of each recording's part, or "" if the recording is not used.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError, listing
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.fold import Fold, unused_test_share_notes
from omni_fm.splits.population import Population, part_numbers


def auto(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Use the official split if it has a test set. Otherwise, draw test people at random."""
    parts = _official_parts(labelled)
    if (parts == "test").any():
        return official(labelled, data)
    return _drawn_test_set(labelled, data, parts)


def official(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Use the official split, which must have training and test recordings."""
    parts = _official_parts(labelled)
    if not {"train", "test"} <= set(parts):
        raise InputError(
            "These data have no official split with both training and test recordings. State one "
            "in a column `split` of tables.subjects, or draw one with data.split=hold-out."
        )
    notes = []
    if untested_names := untested_datasets(labelled, parts == "test"):
        notes.append(f"{untested_names}: only trained on, for lack of an official test split.")
    notes += unused_test_share_notes(data, "official")
    return [_with_validation(labelled, data, "official", parts, notes)]


def hold_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Test on a random share (``data.test``) of the people, and ignore the official split."""
    return _drawn_test_set(labelled, data, np.where(labelled.used, "train", "").astype(object))


def k_fold(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Divide the people into ``data.folds`` groups, and test on each group in turn."""
    _require_people(labelled, data.folds, "k-fold")
    population = _population(labelled, data)
    notes = unused_test_share_notes(data, "k-fold")
    return [
        _with_validation(labelled, data, "k-fold", population.testing_on(group), notes)
        for group in population.groups(data.folds)
    ]


def leave_subject_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Make one fold for each person, which tests on that person."""
    _require_people(labelled, fewest=2, scheme=data.split)
    return _leave_group_out(labelled, data, labelled.cohort.identities["person_name"])


def leave_corpus_out(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Make one fold for each corpus (by default, each dataset), which tests on that corpus."""
    _require_people(labelled, fewest=2, scheme=data.split)
    return _leave_group_out(labelled, data, _corpora(labelled, data.corpus))


def no_test(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Use everyone for training or validation, to fit a final model."""
    parts = np.where(labelled.used, "train", "").astype(object)
    notes = unused_test_share_notes(data, "no-test")
    return [replace(_with_validation(labelled, data, "no-test", parts, notes), is_tested=False)]


def untested_datasets(labelled: LabelledWindows, test_mask: np.ndarray) -> str:
    """Name the used datasets that have no test recording, as text for a message.

    ``test_mask`` has one value for each recording. The text is empty if there is no such dataset.
    """
    datasets = labelled.cohort.recordings["dataset"]
    return listing(sorted(set(datasets[labelled.used]) - set(datasets[test_mask])))


def _population(labelled: LabelledWindows, data: FinetuneData) -> Population:
    """Make the object that draws people at random, with a similar mix of classes in each part."""
    person = labelled.cohort.identities["person"]
    return Population(person, labelled.class_counts, labelled.used, data.seed)


def _official_parts(labelled: LabelledWindows) -> np.ndarray:
    """Return the official ``parts``. A used recording without one goes into training."""
    return np.where(labelled.used, labelled.official_split.astype(object).fillna("train"), "")


def _drawn_test_set(labelled: LabelledWindows, data: FinetuneData, parts: np.ndarray) -> list[Fold]:
    """Move a random share of the training people in ``parts`` to the test, and make the fold."""
    _require_people(labelled, fewest=2, scheme="hold-out")
    parts = _population(labelled, data).hold_out(parts, "test", data.test)
    return [_with_validation(labelled, data, "hold-out", parts, notes=[])]


def _leave_group_out(
    labelled: LabelledWindows, data: FinetuneData, groups: pd.Series
) -> list[Fold]:
    """Make one fold for each group. ``groups`` has the name of each recording's group."""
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
    """Make the fold. If ``parts`` has no validation people, first draw some from training."""
    if not (parts == "validation").any():
        parts = _population(labelled, data).hold_out(parts, "validation", data.validation)
    return Fold(labelled, scheme, part_numbers(parts), held_out, notes)


def _require_people(labelled: LabelledWindows, fewest: int, scheme: str) -> None:
    """Refuse data from fewer than ``fewest`` people."""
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
