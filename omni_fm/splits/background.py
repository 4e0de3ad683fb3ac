"""Label and split a cohort, in which some corpora may be known to have no seizure.

A *fold* is one division into the *parts* train, validation and test. The corpora in
``data.background`` are added to training and validation alone. So the test scores do not gain from
easy background, and pretraining may use these corpora. Those in ``data.left_out`` are in no part.
"""

from dataclasses import replace

import numpy as np

from omni_fm.evaluation.background import with_seizure_free
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import label
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.fold import Fold
from omni_fm.splits.population import Population, part_numbers
from omni_fm.splits.schemes import make_folds


def label_and_split(task: Choice, cohort: Cohort, data: FinetuneData) -> list[Fold]:
    """Label the cohort's windows and make the folds. The task never sees seizure-free corpora."""
    is_left_out = cohort.in_corpora(data.left_out or [])
    is_background = cohort.in_corpora(data.background or []) & ~is_left_out
    task_cohort = cohort.narrowed_to(~is_background & ~is_left_out)
    if not task_cohort.usable.any():
        raise InputError(
            "data.background and data.left_out name every corpus, so none is left for the task. "
            "Add the shard set that has the seizures."
        )
    try:
        labelled = label(task, task_cohort)
    except InputError:
        # The cause may be that the corpus with the seizures was named as seizure-free.
        for key, recordings in (("data.background", is_background), ("data.left_out", is_left_out)):
            if recordings.any():
                with_seizure_free(label(task, cohort), recordings, key)
        raise
    folds = _with_background(make_folds(labelled, data), is_background, data)
    if not is_left_out.any():
        return folds
    with_seizure_free(folds[0].labelled, is_left_out, "data.left_out")  # only to refuse early
    return [replace(fold, left_out_recordings=is_left_out) for fold in folds]


def _with_background(folds: list[Fold], recordings: np.ndarray, data: FinetuneData) -> list[Fold]:
    """Add the recordings in this mask. Each corpus gives ``data.validation`` of its people."""
    if not recordings.any():
        return folds
    labelled = with_seizure_free(folds[0].labelled, recordings, "data.background")
    cohort = labelled.cohort
    corpora = cohort.recordings["dataset"].to_numpy()
    person = cohort.identities["person"]
    population = Population(person, labelled.class_counts, recordings, data.seed)
    parts = np.full(len(recordings), "", object)
    for corpus in np.unique(corpora[recordings]):
        in_corpus = recordings & (corpora == corpus)
        training_only = np.where(in_corpus, "train", "").astype(object)
        parts[in_corpus] = population.hold_out(training_only, "validation", data.validation)[
            in_corpus
        ]
    numbers, is_added = part_numbers(parts), recordings
    if folds[0].within_subjects:  # such a fold has a part for each window
        numbers = numbers[labelled.recording_of_window]
        is_added = recordings[labelled.recording_of_window]
    return [
        replace(
            fold,
            labelled=labelled,
            parts=np.where(is_added, numbers, fold.parts),
            background_recordings=recordings,
        )
        for fold in folds
    ]
