"""Count each test recording's seizures, detections and false alarms, for the scores by event.

A *span* is a row with an ``onset`` and an ``end`` in seconds. Its ``track`` is its recording's
position in the table of recordings, since spans are merged only within one recording.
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
    """Return the span of each of these rows of the index."""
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
    """Return, by method, a row of ``events.COUNTS`` for each continuous test recording.

    The method ``constant`` is an alarm that is always on. In a split ``within_subjects``, a
    recording counts from its first test window.
    """
    seizures, cohort = labelled.labels.seizures, labelled.cohort
    if seizures is None:
        return {}
    seizure_classes = [n for n, name in enumerate(labelled.classes) if name in seizures.classes]
    spans = window_spans(labelled, rows)
    # A clip of one window is no continuous recording, nor are windows centred on events.
    is_continuous = spans.groupby("track")["onset"].transform("nunique").to_numpy() > 1
    if "event" in cohort.shards.index:
        is_continuous = is_continuous & cohort.shards.index["event"].isna().to_numpy()[rows]
    spans = spans[is_continuous]
    if spans.empty or not seizure_classes:
        return {}

    alarms = {CONSTANT: spans}
    for method, output in outputs.items():
        moments, probabilities = spans, output.probabilities[is_continuous]
        if labelled.labels.on_all_channels:
            moments, probabilities = events.mean_over_channels(moments, probabilities)
        threshold = output.thresholds.event_threshold
        alarms[method] = events.detections(moments, probabilities, threshold, seizure_classes)

    keys = ["dataset", "recording"]
    marked = seizures.events.merge(cohort.recordings[keys].reset_index(names="track"), on=keys)
    true_seizures = _intervals(marked.assign(end=marked["onset"] + marked["duration"]))
    tested = _intervals(spans)
    return {
        method: _count(cohort, tested, true_seizures, _intervals(table), within_subjects)
        for method, table in alarms.items()
    }


def _count(
    cohort: Cohort,
    tested: _Intervals,
    seizures: _Intervals,
    alarms: _Intervals,
    within_subjects: bool,
) -> pd.DataFrame:
    nothing = np.empty((0, 2))
    counts = []
    for track, stretches in tested.items():
        start = stretches[0, 0] if within_subjects else 0
        seconds = max(stretches[-1, 1], cohort.recordings["duration"][track]) - start
        n_seizures, n_detected, n_false = events.count(
            seizures.get(track, nothing) - start, alarms.get(track, nothing) - start, seconds
        )
        counts.append([n_seizures, n_detected, n_false, np.diff(stretches).sum() / 3600])
    subjects = cohort.recordings.loc[list(tested), SUBJECT_COLUMNS].reset_index(drop=True)
    return subjects.join(pd.DataFrame(counts, columns=events.COUNTS))


def _intervals(spans: pd.DataFrame) -> _Intervals:
    merged = events.merged(spans[["track", "onset", "end"]], ["track"])
    times = merged[["onset", "end"]].to_numpy(float)
    return {track: times[rows] for track, rows in merged.groupby("track").indices.items()}
