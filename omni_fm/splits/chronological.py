"""The scheme ``chronological``: train on each person's earliest time, and test on the latest.

An *episode* is an unbroken run of the person's rarest class, such as one seizure. No episode is
cut in two, since its halves would be nearly the same signal.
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
    def _missing_class_message(self, missing: str, n_train_rows: int) -> str:
        return (
            f"No training stretch has the class {missing}. Lower data.gap or data.test, leave it "
            "out of the task, or choose another data.split."
        )


def chronological(labelled: LabelledWindows, data: FinetuneData) -> list[Fold]:
    """Cut each timeline twice. A window within ``data.gap`` seconds before a cut is not used."""
    windows, notes = on_timelines(labelled, labelled.used)
    parts = np.full(len(labelled.targets), UNUSED, np.int8)
    for _, of_person in windows.groupby("person"):
        counts = of_person["target"][of_person["target"] >= 0].value_counts().sort_index()
        rarest = counts.idxmin() if len(counts) > 1 else -1
        for _, timeline in of_person.groupby("series"):
            cuts = _cut_times(timeline[timeline["target"] >= 0], rarest, data)
            ends = timeline["time"] + timeline["window"] + data.gap
            # The number of cuts before a moment is the number of its part.
            part_of_start = np.searchsorted(cuts, timeline["time"] + ROUNDING)
            part_of_end = np.searchsorted(cuts, ends - ROUNDING)
            parts[timeline.index] = np.where(part_of_start == part_of_end, part_of_start, UNUSED)
    return [ChronologicalFold(labelled, data.split, parts, notes=[_NOTE, *notes])]


def _cut_times(windows: pd.DataFrame, rarest: int, data: FinetuneData) -> np.ndarray:
    """Return the times at which validation and test begin.

    With several episodes, the shares are of the episodes, and a cut lies halfway between two.
    Otherwise the shares are of the time, and a cut inside the episode moves to its nearer end.
    """
    windows = windows.assign(in_episode=windows["target"] == rarest)
    moments = windows.groupby("time")[["in_episode", "episode"]].max()
    times = np.append(moments.index, np.inf)
    in_episode = moments["in_episode"].to_numpy(bool)
    continues = in_episode[1:] & in_episode[:-1] & (np.diff(moments["episode"]) == 0)
    starts = np.flatnonzero(in_episode & ~np.append(False, continues))
    ends = np.flatnonzero(in_episode & ~np.append(continues, False)) + 1
    if len(starts) > 1:
        cut_before_episode = np.concatenate([[0], (ends[:-1] + starts[1:]) // 2])
        return times[cut_before_episode[_counts_before_cuts(len(starts), data)]]
    cuts = _counts_before_cuts(len(moments), data)
    if len(starts) and not in_episode.all():
        start, end = starts[0], ends[0]
        nearer_end = np.where(cuts - start < end - cuts, start, end)
        cuts = np.where((start < cuts) & (cuts < end), nearer_end, cuts)
    return times[cuts]


def _counts_before_cuts(total: int, data: FinetuneData) -> np.ndarray:
    """Count what comes before validation and before test. Training keeps one at least."""
    before_test = total - held_out_count(total, data.test)
    return np.array([before_test - held_out_count(before_test, data.validation), before_test])
