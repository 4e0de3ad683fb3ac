"""The scheme ``transfer``: train on a source, adapt to a target, and test on the target.

The *target* is the subjects that ``data.target`` names, such as humans, and the *source* is all
the others, such as dogs. Fitting may use the start of each target subject's signal, and may use a
few of its labels. The rest of the target is the test set.

In tables of windows, the column ``target`` is something else: the window's class.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import same_person
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import MethodOutput
from omni_fm.evaluation.predictions import Predictions, make_predictions
from omni_fm.extension.errors import InputError, listing
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.fold import Fold, unused_test_share_notes
from omni_fm.splits.population import TEST, TRAIN, UNUSED, VALIDATION, held_out_count
from omni_fm.splits.within_subjects import ROUNDING, WithinSubjectFold, on_timelines

_MAPPED_WINDOWS = 100  # of each class, in the source and in the target


@dataclass(frozen=True)
class TransferFold(WithinSubjectFold):
    """``target`` marks the target's recordings, and ``adapted_on`` the windows fitting sees."""

    scores_by_subject: bool = True
    target: np.ndarray = field(kw_only=True)
    adapted_on: np.ndarray = field(kw_only=True)

    @property
    def target_recordings(self) -> np.ndarray:
        return self.target

    @property
    def adaptation_mask(self) -> np.ndarray:
        return self.adapted_on

    @property
    def divided_recordings(self) -> np.ndarray:
        return self.recording_mask("test")  # the source stays whole

    def check_self_calibration(self, recordings: list[int]) -> None:
        if recordings:
            names = self.labelled.cohort.recordings["recording"][recordings]
            raise InputError(
                f"The channels of {listing(names, 3)} are not those of its subject's training "
                "part, so only test windows could calibrate it. Shard that subject with one list "
                "of channels=, give these recordings a `series` of their own in "
                "tables.recordings, or set data.transductive=true."
            )

    def predictions(self, outputs: Mapping[str, MethodOutput]) -> Predictions:
        # Seizures that were trained on lie among the test windows, so none is scored by event.
        labelled = replace(self.labelled, labels=replace(self.labelled.labels, seizures=None))
        return make_predictions(labelled, self.test_rows, outputs, self.within_subjects)

    def windows_to_map(self) -> pd.DataFrame:
        """Sample the source's training windows and the target's test windows, class by class."""
        classes = self.labelled.targets
        in_source = self.window_mask("train") & ~self.adapted_on
        in_test = self.window_mask("test")
        rows = np.flatnonzero((in_source | in_test) & (classes >= 0))
        table = pd.DataFrame({"row": rows, "target": in_test[rows], "class": classes[rows]})
        shuffled = table.sample(frac=1, random_state=0)
        sample = shuffled.groupby(["target", "class"]).head(_MAPPED_WINDOWS)
        return sample.assign(**{"class": np.array(self.labelled.classes)[sample["class"]]})


def transfer(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    _check_settings(data)
    source, target, side_notes = _source_and_target(labelled, data)
    recording_of_window = labelled.recording_of_window
    windows, order_notes = on_timelines(labelled, target & labelled.used)

    parts = np.where(source[recording_of_window], TRAIN, UNUSED).astype(np.int8)
    # A target's recording without any label cannot be tested on, so fitting may use all of it.
    adapted_on = (target & ~labelled.used)[recording_of_window]
    for _, of_person in windows.sort_values(["time", "series"], kind="stable").groupby("person"):
        parts[of_person.index], adapted_on[of_person.index] = _divide_person(of_person, data)
    if data.transductive:
        adapted_on = target[recording_of_window]

    notes = [*_protocol_notes(data), *side_notes, *order_notes]
    notes += unused_test_share_notes(data, data.split)
    labelled = replace(labelled, used_without_labels=target)
    return [
        TransferFold(labelled, data.split, parts, notes=notes, target=target, adapted_on=adapted_on)
    ]


def _check_settings(data: FinetuneData) -> None:
    if not data.target:
        raise InputError("data.split=transfer needs data.target, the subjects or datasets to test.")
    if data.label_fraction < 1 or data.shots:
        raise InputError(
            "A transfer takes every label of the source, so data.label_fraction and data.shots do "
            "not apply. Give the target's share with data.target_labels."
        )
    if not (data.target_signal or data.target_labels or data.transductive):
        raise InputError(
            "This transfer is given nothing of its target. Raise data.target_signal or "
            "data.target_labels, or set data.transductive=true."
        )


def _source_and_target(
    labelled: LabelledWindows, data: FinetuneData
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Mark the recordings of each side, and describe the sides."""
    target = labelled.cohort.named(data.target)
    if not (target & labelled.used).any():
        raise InputError(
            "The task labels no window of data.target, so nothing can be scored. Label one of its "
            "recordings at least. " + " ".join(labelled.labels.notes)
        )
    others = labelled.used & ~target
    of_target_people = others & same_person(labelled.cohort.identities["person"], target)
    source = others & ~of_target_people
    if not source.any():
        raise InputError(
            "Every labelled subject is in data.target, so there is no source. Add its shard set "
            "to --shards, or name fewer subjects."
        )

    def described(recordings: np.ndarray) -> str:
        counts = labelled.cohort.recordings[recordings].groupby("dataset")["subject"].nunique()
        return listing(f"{count:,} subject(s) of {dataset}" for dataset, count in counts.items())

    notes = [f"The source is {described(source)}. The target is {described(target)}."]
    if of_target_people.any():
        notes.append(
            f"{of_target_people.sum():,} recording(s) are left out of the source, as their person "
            "is a target."
        )
    return source, target, notes


def _divide_person(windows: pd.DataFrame, data: FinetuneData) -> tuple[np.ndarray, np.ndarray]:
    """Take one target person's windows in order. Return their parts, and which fitting sees."""
    parts = np.full(len(windows), TEST)
    adapted_on = np.full(len(windows), False)
    times, lengths = windows["time"].to_numpy(), windows["window"].to_numpy()
    timelines = windows.groupby("series").indices.values()

    # The start of each timeline is for fitting, without its labels.
    for timeline in timelines:
        moments = np.unique(times[timeline])
        early_moments = moments[: _leading_count(len(moments), data.target_signal)]
        adapted_on[timeline] = np.isin(times[timeline], early_moments)
    parts[adapted_on] = UNUSED

    # The first windows of each class keep their labels. A moment's channels stay together.
    for class_number, of_class in windows.groupby("target").indices.items():
        if class_number < 0:
            continue
        moment = windows.iloc[of_class].groupby(["time", "series"]).ngroup().to_numpy()
        n_labelled = _leading_count(moment.max() + 1, data.target_labels)
        n_train = n_labelled - held_out_count(n_labelled, data.validation)
        parts[of_class[moment < n_labelled]] = VALIDATION
        parts[of_class[moment < n_train]] = TRAIN
    adapted_on |= parts != TEST

    # No test window may be near one that fitting sees, and no validation window near training.
    for timeline in timelines:
        neighbours = {TEST: adapted_on[timeline], VALIDATION: parts[timeline] == TRAIN}
        for part, forbidden in neighbours.items():
            is_near = _near(times[timeline], lengths[timeline], forbidden, data.gap)
            parts[timeline[is_near & (parts[timeline] == part)]] = UNUSED
    return parts, adapted_on & (parts != VALIDATION)


def _leading_count(total: int, share: float) -> int:
    """Round a share up, but never to all of several."""
    return min(int(np.ceil(share * total - 1e-9)), max(total - 1, 1))


def _near(starts: np.ndarray, lengths: np.ndarray, others: np.ndarray, gap: float) -> np.ndarray:
    """Mark the windows that overlap one of the ``others``, or come within ``gap`` seconds of it."""
    ends = starts + lengths
    latest_end = np.append(-np.inf, np.maximum.accumulate(ends[others]))
    n_begun = np.searchsorted(starts[others], ends + gap - ROUNDING)
    return latest_end[n_begun] > starts - gap + ROUNDING


def _protocol_notes(data: FinetuneData) -> list[str]:
    """Say which of the target's labels, and which of its signal, fitting was given."""
    labels_note = "The transfer is unsupervised: it is given no label of the target."
    if data.target_labels:
        labels_note = (
            f"The first {100 * data.target_labels:g}% of each class of each target subject keep "
            "their labels. An episode, such as a seizure, may go on into the test set, which "
            "flatters it."
        )
    if data.transductive:
        return [
            labels_note,
            "Transductive: fitting and any alignment are given all of the target's signal, the "
            "test windows too. A model that is used as the signal comes in cannot have that.",
        ]
    portions = []
    if data.target_signal:
        portions.append(f"the first {100 * data.target_signal:g}% of each subject's time")
    if data.target_labels:
        portions.append("the labelled windows")
    return [
        labels_note,
        "Fitting and any alignment are given only the target's training part: "
        f"{' and '.join(portions)}.",
    ]
