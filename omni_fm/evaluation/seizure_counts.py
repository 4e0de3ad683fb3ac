"""Count each test recording's seizures, detections and false alarms, for the scores by event.

A *span* is a stretch of time: a table row with an ``onset`` and an ``end`` in seconds. Its
``track`` is its recording's position in the table of recordings (``cohort.recordings``). Spans are
merged only within one track. An *alarm* is a run of windows that are predicted to be a seizure.

A *method* is the model or a baseline. ``rows`` are row numbers in the *index*, the table that has
one row for each window.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from omni_fm.evaluation import events
from omni_fm.evaluation.aggregation import SUBJECT_COLUMNS
from omni_fm.evaluation.cohort import Cohort
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import CONSTANT, MethodOutput

# By track, rows of (onset, end) that are in order and do not overlap.
_Intervals = dict[int, np.ndarray]


def window_spans(labelled: LabelledWindows, rows: np.ndarray) -> pd.DataFrame:
    """Return the span of each of these windows."""
    track = labelled.recording_of_window[rows]
    onsets = labelled.cohort.shards.index["onset"].to_numpy()[rows]
    ends = onsets + labelled.cohort.recordings["window"].to_numpy()[track]
    return pd.DataFrame({"track": track, "onset": onsets, "end": ends})


def count_seizures(
    labelled: LabelledWindows,
    rows: np.ndarray,
    outputs: Mapping[str, MethodOutput],
    within_subjects: bool,
) -> dict[str, pd.DataFrame]:
    """Count the seizures and alarms of each method, in each continuous test recording.

    Parameters
    ----------
    labelled : LabelledWindows
        The task's labels, which include the true seizures, and the tables of the recordings.
    rows : ndarray of int, shape (n_windows,)
        The test windows.
    outputs : mapping of str to MethodOutput
        Each method's probabilities for those windows, and its thresholds.
    within_subjects : bool
        Whether the start of a recording may have been used for training. Each recording is then
        counted only from its first test window on.

    Returns
    -------
    dict of str to DataFrame
        By method, one row for each recording, with its subject and the columns ``events.COUNTS``.
        The added method ``constant`` is an alarm that is always on. The dict is empty if the task
        has no seizures, or if no recording is continuous.
    """
    seizures, cohort = labelled.labels.seizures, labelled.cohort
    if seizures is None:
        return {}
    seizure_classes = [n for n, name in enumerate(labelled.classes) if name in seizures.classes]
    spans = window_spans(labelled, rows)
    # Leave out recordings with only one window onset, and windows that were cut around events.
    is_continuous = spans.groupby("track")["onset"].transform("nunique").to_numpy() > 1
    if "event" in cohort.shards.index:
        is_continuous = is_continuous & cohort.shards.index["event"].isna().to_numpy()[rows]
    spans = spans[is_continuous]
    if spans.empty or not seizure_classes:
        return {}

    alarms = {CONSTANT: spans}
    for method, output in outputs.items():
        scored_spans, probabilities = spans, output.probabilities[is_continuous]
        if labelled.labels.on_all_channels:  # events come from the mean over the channels
            scored_spans, probabilities = events.mean_over_channels(scored_spans, probabilities)
        # `event_threshold` is for the windows that form events. The other one, `threshold`, is for
        # the items that the task scores, such as whole channels.
        threshold = output.thresholds.event_threshold
        alarms[method] = events.detections(scored_spans, probabilities, threshold, seizure_classes)

    keys = ["dataset", "recording"]
    annotations = seizures.events.merge(cohort.recordings[keys].reset_index(names="track"), on=keys)
    true_seizures = _intervals(
        annotations.assign(end=annotations["onset"] + annotations["duration"])
    )
    tested_time = _intervals(spans)
    return {
        method: _count(cohort, tested_time, true_seizures, _intervals(table), within_subjects)
        for method, table in alarms.items()
    }


def _count(
    cohort: Cohort,
    tested_time: _Intervals,
    seizures: _Intervals,
    alarms: _Intervals,
    within_subjects: bool,
) -> pd.DataFrame:
    """Make one method's table of counts, with a row for each recording in ``tested_time``."""
    no_intervals = np.empty((0, 2))
    counts = []
    for track, stretches in tested_time.items():
        start = stretches[0, 0] if within_subjects else 0
        seconds = max(stretches[-1, 1], cohort.recordings["duration"][track]) - start
        n_seizures, n_detected, n_false = events.count(
            seizures.get(track, no_intervals) - start,
            alarms.get(track, no_intervals) - start,
            seconds,
        )
        tested_hours = np.diff(stretches).sum() / 3600
        counts.append([n_seizures, n_detected, n_false, tested_hours])
    subjects = cohort.recordings.loc[list(tested_time), SUBJECT_COLUMNS].reset_index(drop=True)
    return subjects.join(pd.DataFrame(counts, columns=events.COUNTS))


def _intervals(spans: pd.DataFrame) -> _Intervals:
    """Merge the spans that touch or overlap, and group the result by track."""
    merged = events.merged(spans[["track", "onset", "end"]], ["track"])
    times = merged[["onset", "end"]].to_numpy(float)
    return {track: times[rows] for track, rows in merged.groupby("track").indices.items()}
