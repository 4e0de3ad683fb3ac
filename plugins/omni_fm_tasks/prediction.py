"""Predict seizures: tell the time before a seizure from time that is far from every seizure.

The two classes are preictal and interictal. All other windows are left out (their target is -1).

Distances are measured across files. A subject's recordings are put on one timeline by their fact
``elapsed``, a column of the recordings that gives the seconds since the subject's first recording
began. If a subject has several recordings and one lacks ``elapsed``, that recording is called
isolated. A seizure may lie just beyond either of its ends, so its interictal windows must be far
from those ends too.

A task gives each window a class. It gets the ``tables`` that describe the shard sets, which are the
stored windows. ``tables.index`` has one row for each window. ``fact`` looks up a column of the
recordings for each window. The column ``window`` is the length of a window in seconds.
"""

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, fact
from omni_fm_tasks.epint import EpiNTTask
from omni_fm_tasks.facts import RECORDING_KEYS, SUBJECT_KEYS, TIME_TOLERANCE
from omni_fm_tasks.options import PredictionOptions
from omni_fm_tasks.overlap import SelectedEvents

# The length of the preictal period in the released code of the EpiNT paper.
RELEASED_PREICTAL_SECONDS = 8 * 60


class Prediction(EpiNTTask):
    """The task ``seizure-prediction``: preictal against interictal.

    With ``definition=released``, it is preictal against the seizure itself, as in EpiNT's code.

    The platform calls ``label`` before it splits the data.
    """

    options: PredictionOptions

    def label(self, tables: Tables) -> Labels:
        """Label each window by its distance from the seizures."""
        options = self.options
        seizures = SelectedEvents(tables, options.labels, unmarked="skip", are_seizures=True)
        if self.follows_released_code:
            classes = ["seizure", "preictal"]
            targets = _targets_as_released(tables, seizures)
            notes = [
                "As in EpiNT's released code, the 8 minutes before a recording's first seizure "
                "are classified against that seizure itself. This is not prediction."
            ]
        else:
            classes = ["interictal", "preictal"]
            timelines = _assign_timelines(tables)
            targets = self._targets_by_distance(tables, timelines, seizures.events)
            notes = [
                f"Preictal is from {options.horizon + options.preictal:g} s to "
                f"{options.horizon:g} s before a seizure, and {options.postictal:g} s or more "
                f"after the previous one. Interictal is {options.interictal_distance:g} s or more "
                "from both."
            ]
            n_isolated = int(timelines["is_isolated"].sum())
            if n_isolated:
                notes.append(
                    f"{n_isolated:,} recording(s) have no fact `elapsed`, so their interictal "
                    "windows must also be that far from their ends."
                )
        targets = np.where(seizures.is_annotated, targets, -1)
        # `on_all_channels` means that events come from the mean over the channels.
        return Labels(classes, targets, on_all_channels=True, notes=notes + seizures.notes)

    def _targets_by_distance(
        self, tables: Tables, timelines: pd.DataFrame, events: pd.DataFrame
    ) -> np.ndarray:
        """Return 0 for each interictal window, 1 for each preictal one, and -1 for the rest."""
        options = self.options
        windows = tables.index[[*RECORDING_KEYS, "onset"]].merge(timelines, how="left")
        starts = (windows["onset"] + windows["offset"]).to_numpy()
        ends = starts + fact(tables, "recordings", "window").to_numpy()
        seizures = events[[*RECORDING_KEYS, "onset", "duration"]].merge(timelines)
        seizures = seizures.assign(start=seizures["onset"] + seizures["offset"])
        since_previous, until_next = _distances_to_seizures(windows, starts, ends, seizures)

        until_recording_end = fact(tables, "recordings", "duration") - ends
        to_recording_edge = np.minimum(starts, until_recording_end) + TIME_TOLERANCE
        to_possible_seizure = np.where(windows["is_isolated"], to_recording_edge, np.inf)
        distance = np.minimum(np.minimum(since_previous, until_next), to_possible_seizure)
        is_interictal = distance >= options.interictal_distance

        # This is compared with an upper limit, so the tolerance in `until_next` is reversed.
        start_to_next = until_next + (ends - starts) - 2 * TIME_TOLERANCE
        is_preictal = (
            (until_next >= options.horizon)
            & (start_to_next <= options.horizon + options.preictal)
            & (since_previous >= options.postictal)
        )
        return np.select([is_interictal, is_preictal], [0, 1], default=-1)


def _assign_timelines(tables: Tables) -> pd.DataFrame:
    """Give each recording the number of its ``timeline``, and its ``offset`` there in seconds."""
    recordings = tables.recordings
    elapsed = fact(tables, "recordings", "elapsed", recordings)
    if not pd.api.types.is_numeric_dtype(elapsed):
        raise InputError("The recordings' fact `elapsed` holds text. Give it in seconds.")
    # A recording that cannot be placed among its subject's others gets a timeline to itself.
    subject_has_several = recordings.duplicated(SUBJECT_KEYS, keep=False)
    is_isolated = elapsed.isna() & subject_has_several
    keys = recordings[SUBJECT_KEYS].assign(isolated=recordings["recording"].where(is_isolated, ""))
    return recordings[RECORDING_KEYS].assign(
        timeline=keys.groupby([*SUBJECT_KEYS, "isolated"]).ngroup(),
        offset=elapsed.fillna(0),
        is_isolated=is_isolated,
    )


def _distances_to_seizures(
    windows: pd.DataFrame, starts: np.ndarray, ends: np.ndarray, seizures: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's seconds since the previous seizure, and until the next one."""
    # Both are infinite if there is no such seizure. Both include the tolerance, so that a window
    # that lies exactly at a limit passes it.
    since_previous = np.full(len(windows), np.inf)
    until_next = np.full(len(windows), np.inf)
    rows_by_timeline = windows.groupby("timeline").indices
    for timeline, timeline_seizures in seizures.sort_values("start").groupby("timeline"):
        rows = rows_by_timeline[timeline]
        seizure_starts = timeline_seizures["start"]
        seizure_ends = seizure_starts + timeline_seizures["duration"]
        n_begun = np.searchsorted(seizure_starts, ends[rows] - TIME_TOLERANCE)  # by a window's end
        # The infinities stand for a window with no seizure before it, or with none after it.
        previous_end = np.append(-np.inf, seizure_ends.cummax())[n_begun]
        next_start = np.append(seizure_starts, np.inf)[n_begun]
        since_previous[rows] = starts[rows] - previous_end + TIME_TOLERANCE
        until_next[rows] = next_start - ends[rows] + TIME_TOLERANCE
    return since_previous, until_next


def _targets_as_released(tables: Tables, seizures: SelectedEvents) -> np.ndarray:
    """Return 0 within a recording's first seizure, 1 in the 8 minutes before it, and else -1."""
    # The released code cuts its windows from the seizure's onset. Ours are already in the shards,
    # so they are not aligned with it.
    first_seizures = seizures.events.sort_values("onset").drop_duplicates(RECORDING_KEYS)
    first_onsets = first_seizures[[*RECORDING_KEYS, "onset"]]
    seizure_onset = tables.index[RECORDING_KEYS].merge(first_onsets, how="left")["onset"]
    start_to_seizure = seizure_onset - tables.index["onset"]
    is_preictal = (
        (start_to_seizure >= fact(tables, "recordings", "window") - TIME_TOLERANCE)
        & (start_to_seizure <= RELEASED_PREICTAL_SECONDS + TIME_TOLERANCE)
        & (seizure_onset >= RELEASED_PREICTAL_SECONDS)  # the whole period was recorded
    )
    is_ictal, _ = seizures.match_windows(first_seizures, min_overlap=1)
    return np.select([is_ictal, is_preictal], [0, 1], default=-1)
