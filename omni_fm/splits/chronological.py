"""Split by time: train on each person's earliest windows, and test on the latest.

A *timeline* is one person's recordings, laid end to end. A person has several timelines if the user
has put the recordings into several ``series``. Each timeline is cut twice, into the *parts* train,
validation and test. A *moment* is one onset on a timeline, which the windows of several channels
may share.

An *episode* is an unbroken run of windows of the person's rarest class, such as one seizure. The
cuts avoid episodes, because the two halves of an episode would have nearly the same signal.

``labelled`` holds all windows with their classes, and ``data`` holds the user's settings.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.recipes.schemas import FinetuneData
from omni_fm.splits.fold import Fold
from omni_fm.splits.population import UNUSED, held_out_count
from omni_fm.splits.within_subjects import ROUNDING, WithinSubjectFold, on_timelines

_NOTE = (
    "The split is in time, within each subject. The scores say how the model does later in "
    "subjects that it was fitted to, and nothing about new subjects."
)


@dataclass(frozen=True)
class ChronologicalFold(WithinSubjectFold):
    """A division by time. It differs from its base class only in one error message."""

    def _missing_class_message(self, missing: str, n_train_rows: int) -> str:
        return (
            f"No training stretch has the class {missing}. Lower data.gap or data.test, leave the "
            "class out of the task, or choose another data.split."
        )


def chronological(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Give each window its part, and return a list of one fold.

    A window is not used if it crosses a cut, or ends less than ``data.gap`` seconds before one.
    """
    # In this table, ``time`` is the onset on the timeline, and ``window`` is the duration.
    # `labelled.used` marks the recordings that have a window to learn from or to score.
    windows, notes = on_timelines(labelled, labelled.used)
    parts = np.full(len(labelled.targets), UNUSED, np.int8)
    for _, person_windows in windows.groupby("person"):
        class_numbers = person_windows["class_number"]  # -1 means no label
        counts = class_numbers[class_numbers >= 0].value_counts().sort_index()
        # A person with only one class has no episodes. No labelled window has the class -1.
        rarest_class = counts.idxmin() if len(counts) > 1 else -1
        for _, timeline in person_windows.groupby("series"):
            cuts = _cut_times(timeline[timeline["class_number"] >= 0], rarest_class, data)
            ends_with_gap = timeline["time"] + timeline["window"] + data.gap
            # Count the cuts before each time: 0 means train, 1 validation and 2 test.
            part_of_start = np.searchsorted(cuts, timeline["time"] + ROUNDING)
            part_of_end = np.searchsorted(cuts, ends_with_gap - ROUNDING)
            parts[timeline.index] = np.where(part_of_start == part_of_end, part_of_start, UNUSED)
    return [ChronologicalFold(labelled, data.split, parts, notes=[_NOTE, *notes])]


def _cut_times(windows: pd.DataFrame, rarest_class: int, data: FinetuneData) -> np.ndarray:
    """Return the two times at which validation and test begin, on one timeline.

    ``data.validation`` and ``data.test`` give the shares of the parts. With several episodes, they
    are shares of the number of episodes, and each cut lies halfway between two episodes. Otherwise
    they are shares of the moments, and a cut inside the episode moves to the nearer edge of the
    episode, unless the episode fills the whole timeline.
    """
    windows = windows.assign(in_episode=windows["class_number"] == rarest_class)
    moments = windows.groupby("time")[["in_episode", "episode"]].max()
    times = np.append(moments.index, np.inf)  # a cut at infinity leaves the next part empty
    in_episode = moments["in_episode"].to_numpy(bool)
    # continues[i] is True if the moments i and i + 1 are in the same episode. The column
    # ``episode`` separates clips of different seizures that follow each other directly.
    continues = in_episode[1:] & in_episode[:-1] & (np.diff(moments["episode"]) == 0)
    # Episode k covers the positions starts[k]:ends[k] in ``moments``.
    starts = np.flatnonzero(in_episode & ~np.append(False, continues))
    ends = np.flatnonzero(in_episode & ~np.append(continues, False)) + 1
    if len(starts) > 1:
        cut_before_episode = np.concatenate([[0], (ends[:-1] + starts[1:]) // 2])
        return times[cut_before_episode[_counts_before_cuts(len(starts), data)]]
    cut_positions = _counts_before_cuts(len(moments), data)
    if len(starts) and not in_episode.all():
        start, end = starts[0], ends[0]
        nearer_end = np.where(cut_positions - start < end - cut_positions, start, end)
        is_inside = (start < cut_positions) & (cut_positions < end)
        cut_positions = np.where(is_inside, nearer_end, cut_positions)
    return times[cut_positions]


def _counts_before_cuts(total: int, data: FinetuneData) -> np.ndarray:
    """Return how many of ``total`` episodes or moments come before each of the two cuts.

    At least one is left for training, unless ``total`` is 0.
    """
    before_test = total - held_out_count(total, data.test)
    return np.array([before_test - held_out_count(before_test, data.validation), before_test])
