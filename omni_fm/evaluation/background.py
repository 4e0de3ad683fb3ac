"""Label seizure-free corpora, and warn when the corpus gives a window's class away.

A *corpus* is a value of the column ``dataset``. A recipe can name some corpora as seizure-free:
those in ``data.background`` are trained and validated on, and those in ``data.left_out`` are used
only to count false alarms. A *cohort* is the recordings that a recipe selects. A *target* is a
window's class number, or -1 for no label. Every mask here has one value for each recording.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.extension.errors import InputError, listing


def with_seizure_free(
    labelled: LabelledWindows, recordings: np.ndarray, key: str
) -> LabelledWindows:
    """Give the task's background class to every window of some further recordings.

    ``key`` is the recipe's key that named them.
    """
    labels = labelled.labels
    seizure_classes = labels.seizures.classes if labels.seizures else []
    other_classes = [n for n, name in enumerate(labelled.classes) if name not in seizure_classes]
    if not labels.seizures or not other_classes:
        raise InputError(
            f"{key} names seizure-free corpora, which needs a task with a class for seizures and "
            "one for the background, such as seizure-detection. Leave the key out."
        )
    _require_no_seizure(labelled.cohort, recordings, labels.seizures.events["label"], key)
    is_added = recordings[labelled.recording_of_window]
    targets = np.where(is_added, other_classes[0], labels.targets)
    return replace(
        labelled, labels=replace(labels, targets=targets, scored=labelled.scored | is_added)
    )


def _require_no_seizure(
    cohort: Cohort, recordings: np.ndarray, seizure_labels: pd.Series, key: str
) -> None:
    events = cohort.shards.events.merge(cohort.recordings.loc[recordings, ["dataset", "recording"]])
    seizures = events[events["label"].str.casefold().isin(seizure_labels.str.casefold())]
    if len(seizures):
        raise InputError(
            f"{key} takes {listing(seizures['dataset'].unique())} as seizure-free, but "
            f"{listing(seizures['recording'].unique(), 3)} has a marked seizure. Remove the corpus "
            "from that key, or leave the subject out with data.exclude_subjects."
        )


def corpus_shortcut_notes(labelled: LabelledWindows, recordings: np.ndarray) -> list[str]:
    """Warn if some of these recordings' corpora lack a class that others have."""
    corpora = labelled.cohort.recordings["dataset"][recordings].to_numpy()
    counts = pd.DataFrame(labelled.class_counts[recordings], columns=labelled.classes)
    has_class = counts.groupby(corpora).sum() > 0
    has_class = has_class[has_class.any(axis=1)]
    origins = [
        f"{name} only from {listing(has_class.index[has_class[name]])}"
        for name in labelled.classes
        if has_class[name].any() and not has_class[name].all()
    ]
    if not origins:
        return []
    if labelled.labels.seizures:
        remedy = "Trust only the false alarms on a corpus in data.left_out."
    else:
        remedy = "Check the scores on a corpus that has all classes."
    return [
        f"The classes come from different corpora: {listing(origins)}. A model can then score well "
        f"by recognising the hospital. {remedy}"
    ]
