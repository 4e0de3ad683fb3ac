"""Split the data for a transfer: train on one population, and test on another.

The *target* population is the subjects that the setting ``data.target`` names, such as humans. The
*source* population is all the other labelled subjects, such as dogs. The source is used only for
training. The windows of each target person are divided by time:

- The earliest share (``data.target_signal``) may be used for fitting, without labels.
- The earliest share of each class (``data.target_labels``) may be used with its labels.
- The remaining windows are the test set.

The target's unlabelled signal is needed for *alignment*, which means making the signals or
embeddings of different subjects more alike. One kind is *calibration*: the model computes a
transform for each subject, such as a whitening, from that subject's own signal.

A *timeline* is one person's recordings, laid end to end in order of time. A person has several
timelines if the user has put the recordings into several ``series``, because the order between
those groups is not known. A *moment* is one onset on a timeline, which the windows of several
channels may share. A *row* is a window's number in the table of all windows.

In every function, ``labelled`` holds all windows with their classes and the table of their
recordings, and ``data`` holds the user's settings.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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

_MAX_PLOTTED_WINDOWS = 100  # for each class of each population


@dataclass(frozen=True)
class TransferFold(WithinSubjectFold):
    """The division of the windows into training, validation and test sets in a transfer.

    Two inherited fields are set only here. ``target_recordings`` is a mask of the target
    population's recordings. ``adaptation_mask`` is a mask of the target's windows whose signal
    fitting may use.
    """

    scores_by_subject: bool = True

    @property
    def divided_recordings(self) -> np.ndarray:
        """A mask of the recordings with test windows. The source's recordings are not divided."""
        return self.recording_mask("test")

    def check_self_calibration(self, recordings: list[int]) -> None:
        """Refuse recordings that would have to be calibrated on their own test windows.

        A calibration is valid for only one set of channels. ``recordings`` are the numbers of
        recordings whose set of channels does not occur in any window of that subject that fitting
        may use.
        """
        if recordings:
            names = self.labelled.cohort.recordings["recording"][recordings]
            raise InputError(
                f"The channels of {listing(names, 3)} are not those of the subject's training "
                "data, so the model would have to be calibrated on test windows. Shard that "
                "subject with one list of channels (channels=...), give these recordings a "
                "`series` of their own in tables.recordings, or set data.transductive=true."
            )

    def predictions(self, outputs: Mapping[str, MethodOutput]) -> Predictions:
        """Turn the test probabilities of the model and of each baseline into predictions."""
        # Seizures that were used for training can lie between test windows, so a count of
        # detected seizures would mislead. Removing the list of seizures turns that score off.
        labelled = replace(self.labelled, labels=replace(self.labelled.labels, seizures=None))
        return make_predictions(labelled, self.test_rows, outputs, self.within_subjects)

    def windows_to_map(self) -> pd.DataFrame:
        """Choose windows for the report's 2-D plot of source and target embeddings.

        They are drawn at random from the source's training windows and the target's test windows.
        The table has the columns ``row``, ``class`` (the name of the class) and ``target`` (True if
        the window is from the target population).
        """
        class_numbers = self.labelled.targets  # -1 means that the window has no label
        in_source = self.window_mask("train") & np.logical_not(self.adaptation_mask)
        in_test = self.window_mask("test")
        rows = np.flatnonzero((in_source | in_test) & (class_numbers >= 0))
        table = pd.DataFrame({"row": rows, "target": in_test[rows], "class": class_numbers[rows]})
        shuffled = table.sample(frac=1, random_state=0)
        sample = shuffled.groupby(["target", "class"]).head(_MAX_PLOTTED_WINDOWS)
        class_names = np.array(self.labelled.classes)[sample["class"]]
        return sample.assign(**{"class": class_names})


def transfer(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Divide the windows as the module's docstring describes, and return a list of one fold."""
    _check_settings(data)
    source_recordings, target_recordings, population_notes = _source_and_target(labelled, data)
    recording_of_window = labelled.recording_of_window
    # ``labelled.used`` is a mask of the recordings that have a window to learn from or to score.
    windows, order_notes = on_timelines(labelled, target_recordings & labelled.used)

    # ``parts`` has one value for each window: TRAIN, VALIDATION, TEST or UNUSED.
    parts = np.where(source_recordings[recording_of_window], TRAIN, UNUSED).astype(np.int8)
    # A target recording without any label cannot be tested on, so fitting may use all of it.
    adaptation_mask = (target_recordings & ~labelled.used)[recording_of_window]
    windows = windows.sort_values(["time", "series"], kind="stable")
    for _, person_windows in windows.groupby("person"):
        rows = person_windows.index
        parts[rows], adaptation_mask[rows] = _divide_person(person_windows, data)
    if data.transductive:
        # Fitting may also use the signal of the test windows, but never their labels.
        adaptation_mask = target_recordings[recording_of_window]

    notes = [*_protocol_notes(data), *population_notes, *order_notes]
    notes += unused_test_share_notes(data, data.split)
    fold = TransferFold(
        labelled=replace(labelled, used_without_labels=target_recordings),
        scheme=data.split,
        parts=parts,
        notes=notes,
        target_recordings=target_recordings,
        adaptation_mask=adaptation_mask,
    )
    return [fold]


def _check_settings(data: FinetuneData) -> None:
    if not data.target:
        raise InputError("data.split=transfer needs data.target, the subjects or datasets to test.")
    if data.label_fraction < 1 or data.shots:
        raise InputError(
            "A transfer uses every label of the source, so data.label_fraction and data.shots do "
            "not apply. Set the share of the target's labels to use with data.target_labels."
        )
    if not (data.target_signal or data.target_labels or data.transductive):
        raise InputError(
            "This transfer is given nothing of its target. Raise data.target_signal or "
            "data.target_labels, or set data.transductive=true."
        )


def _source_and_target(
    labelled: LabelledWindows, data: FinetuneData
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return masks of the source's and the target's recordings, and notes that describe them."""
    in_target = labelled.cohort.named(data.target)
    if not (in_target & labelled.used).any():
        raise InputError(
            "The task labels no window of data.target, so nothing can be scored. Label at least "
            "one of its recordings. " + " ".join(labelled.labels.notes)
        )
    # One person may have several subject names, such as one in each of two datasets. If one of
    # the names is in the target, the person's other recordings must not be in the source.
    person = labelled.cohort.identities["person"]
    outside_target = labelled.used & ~in_target
    of_target_person = outside_target & same_person(person, in_target)
    in_source = outside_target & ~of_target_person
    if not in_source.any():
        raise InputError(
            "Every labelled subject is in data.target, so there is no source. Add its shard set "
            "to --shards, or name fewer subjects."
        )

    def count_subjects(recordings: np.ndarray) -> str:
        counts = labelled.cohort.recordings[recordings].groupby("dataset")["subject"].nunique()
        return listing(f"{count:,} subject(s) of {dataset}" for dataset, count in counts.items())

    notes = [
        f"The source is {count_subjects(in_source)}. The target is {count_subjects(in_target)}."
    ]
    if of_target_person.any():
        notes.append(
            f"{of_target_person.sum():,} recording(s) are left out of the source, because they "
            "are from a person who is also in the target."
        )
    return in_source, in_target, notes


def _divide_person(windows: pd.DataFrame, data: FinetuneData) -> tuple[np.ndarray, np.ndarray]:
    """Divide the windows of one target person.

    Parameters
    ----------
    windows : DataFrame
        One line for each window, sorted by ``time``, which is the onset on the timeline in seconds.
        The other columns are ``window`` (the duration in seconds), ``series`` (the name of the
        timeline) and ``class_number`` (-1 for no label).
    data : FinetuneData

    Returns
    -------
    parts : ndarray, shape (len(windows),)
        TRAIN, VALIDATION, TEST or UNUSED. A window whose signal may be used only without its label
        is UNUSED here, and True in ``adaptation_mask``.
    adaptation_mask : ndarray of bool, shape (len(windows),)
        True for the windows whose signal may be used for training or calibration.
    """
    parts = np.full(len(windows), TEST)
    adaptation_mask = np.full(len(windows), False)
    onsets, durations = windows["time"].to_numpy(), windows["window"].to_numpy()
    # Each timeline is an array of the positions of its windows in ``windows``.
    timelines = windows.groupby("series").indices.values()

    # 1. Fitting may use the start of each timeline, without the labels.
    for timeline in timelines:
        moments = np.unique(onsets[timeline])
        early_moments = moments[: _count_for_fitting(len(moments), data.target_signal)]
        adaptation_mask[timeline] = np.isin(onsets[timeline], early_moments)
    parts[adaptation_mask] = UNUSED

    # 2. The earliest windows of each class keep their labels: first for training, and then for
    # validation. Moments are counted, so that the channels of one moment stay in the same set.
    for class_number, positions in windows.groupby("class_number").indices.items():
        if class_number < 0:
            continue
        # Number the moments of this class 0, 1, 2... in order of time.
        moment_numbers = windows.iloc[positions].groupby(["time", "series"]).ngroup().to_numpy()
        n_labelled = _count_for_fitting(moment_numbers.max() + 1, data.target_labels)
        n_train = n_labelled - held_out_count(n_labelled, data.validation)
        parts[positions[moment_numbers < n_labelled]] = VALIDATION
        parts[positions[moment_numbers < n_train]] = TRAIN
    adaptation_mask |= parts != TEST

    # 3. Neighbouring windows have nearly the same signal. So drop the test windows that are near
    # a window from step 1 or 2, and the validation windows that are near a training window.
    for timeline in timelines:
        avoided_by_part = {TEST: adaptation_mask[timeline], VALIDATION: parts[timeline] == TRAIN}
        for part, is_avoided in avoided_by_part.items():
            is_too_near = _is_near(onsets[timeline], durations[timeline], is_avoided, data.gap)
            parts[timeline[is_too_near & (parts[timeline] == part)]] = UNUSED
    return parts, adaptation_mask & (parts != VALIDATION)


def _count_for_fitting(n_moments: int, share: float) -> int:
    """Round ``share * n_moments`` up. If there are two moments or more, leave one for the test."""
    # Without the small term, a rounding error would turn 0.07 * 100 into 8.
    count = int(np.ceil(share * n_moments - 1e-9))
    return min(count, max(n_moments - 1, 1))


def _is_near(
    onsets: np.ndarray, durations: np.ndarray, is_avoided: np.ndarray, gap: float
) -> np.ndarray:
    """Return a mask of the windows that overlap an avoided window, or are within ``gap`` s of one.

    The three arrays have one value for each window of a timeline, and ``onsets`` is sorted.

    Window W is near an avoided window A if both of these conditions hold:

    1. A starts before the end of W plus the gap.
    2. A ends after the onset of W minus the gap.

    Comparing all pairs would be slow. Because the onsets are sorted, the avoided windows that meet
    condition 1 are the first k, and a binary search finds k. One of them also meets condition 2 if
    the latest of their ends does. ``ROUNDING`` is a tolerance for floating-point errors.
    """
    ends = onsets + durations
    # latest_end[k] is the latest end of the first k avoided windows. For k = 0, it is -inf.
    latest_end = np.append(-np.inf, np.maximum.accumulate(ends[is_avoided]))
    n_started = np.searchsorted(onsets[is_avoided], ends + gap - ROUNDING)  # k, for each window
    return latest_end[n_started] > onsets - gap + ROUNDING


def _protocol_notes(data: FinetuneData) -> list[str]:
    """Write notes for the results, on how much of the target's labels and signal was used."""
    labels_note = "The transfer is unsupervised: it is given no label of the target."
    if data.target_labels:
        labels_note = (
            f"The first {100 * data.target_labels:g}% of each class of each target subject keep "
            "their labels. An episode, such as a seizure, may go on into the test set, which "
            "makes the scores too optimistic."
        )
    if data.transductive:
        return [
            labels_note,
            "Transductive: fitting and any alignment are given all of the target's signal, the "
            "test windows too. A model that runs while the signal is being recorded would not "
            "have this advantage.",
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
