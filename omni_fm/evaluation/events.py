"""Join positive windows into events, and score seizures by event as the SzCORE benchmark does.

A *span* is a stretch of time: a table row with an ``onset`` and an ``end`` in seconds. Its column
``track`` numbers the signal that it lies in, such as its recording. An *alarm* is a seizure event
that was predicted.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from omni_fm.evaluation.metrics import MetricsByResample, ratio
from omni_fm.evaluation.thresholds import decide

COUNTS = ["seizures", "detected", "false_alarms", "hours"]
# `calm_hours` is the scored time in which an alarm would be false, and `false_hours` is the time of
# the alarms in it. `found_hours` is the part of `seizure_hours` that alarms cover.
TALLIES = [*COUNTS, "calm_hours", "false_hours", "seizure_hours", "found_hours"]
LOWER_IS_BETTER = "false_"  # a metric whose name starts with this is better when it is lower

_TOUCHING = 1e-4  # seconds; spans this close have no gap between them
_MASK_SFREQ = 10  # Hz; the resolution at which timescoring compares events


def mean_over_channels(spans: pd.DataFrame, values: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """Average ``values`` (n_spans, n_columns) over the spans with the same track and onset.

    Those spans are the channels at one moment. Return one span and one mean for each moment.
    """
    moment = spans.groupby(["track", "onset"], sort=False).ngroup().to_numpy()
    first_spans = np.unique(moment, return_index=True)[1]
    return spans.iloc[first_spans], pd.DataFrame(values).groupby(moment).mean().to_numpy()


def detections(
    spans: pd.DataFrame, probabilities: np.ndarray, threshold: float | None, classes: Sequence[int]
) -> pd.DataFrame:
    """Keep the spans whose predicted class is one of the class numbers ``classes``.

    ``probabilities`` has the shape (n_spans, n_classes). The result has two more columns: the
    predicted class as ``label``, and its ``probability``.
    """
    predicted = decide(probabilities, threshold)
    probability = probabilities[np.arange(len(predicted)), predicted]
    return spans.assign(label=predicted, probability=probability)[np.isin(predicted, classes)]


def merged(spans: pd.DataFrame, by: list[str], gap: float = 0.0) -> pd.DataFrame:
    """Join the spans that agree in the columns ``by`` and are at most ``gap`` seconds apart.

    Other columns keep their largest value.
    """
    spans = spans.sort_values([*by, "onset"], ignore_index=True)
    groups = [spans[column] for column in by]
    # For each span, the latest end before it in its group. It is NaN for the group's first.
    previous_end = spans["end"].groupby(groups).cummax().groupby(groups).shift()
    continues_event = spans["onset"] <= previous_end + gap + _TOUCHING
    event_number = (~continues_event).cumsum().to_numpy()
    rules = dict.fromkeys(spans.columns, "max") | {"onset": "min"}
    return spans.groupby(event_number).agg(rules).reset_index(drop=True)


def count(seizures: np.ndarray, alarms: np.ndarray, seconds: float) -> tuple[int, int, int]:
    """Return the numbers of seizures, detected seizures and false alarms in one recording.

    ``seizures`` and ``alarms`` are ordered rows of (onset, end) that do not overlap.
    ``seconds`` is the recording's duration.
    """

    def annotation(intervals: np.ndarray) -> Annotation:
        pairs = [tuple(pair) for pair in intervals.clip(0, seconds).tolist()]
        return Annotation(pairs, _MASK_SFREQ, round(seconds * _MASK_SFREQ))

    is_in_recording = (seizures[:, 1] >= 0) & (seizures[:, 0] < seconds)
    scoring = EventScoring(annotation(seizures[is_in_recording]), annotation(alarms))
    return scoring.refTrue, scoring.tp, scoring.fp


def tally(
    seizures: np.ndarray,
    alarms: np.ndarray,
    tested: np.ndarray,
    tolerated: np.ndarray,
    seconds: float,
) -> tuple[list[float], np.ndarray]:
    """Return one recording's ``TALLIES``, and the delay of each detected seizure in seconds.

    The arrays are as for ``count``. ``tested`` is the time that has windows, and ``tolerated`` the
    time in which an alarm is not false. As in SzCORE, an alarm may also come a little before or
    after a seizure. A delay is therefore negative if the alarm begins first.
    """
    n_seizures, n_detected, n_false = count(seizures, alarms, seconds)
    if len(tolerated):
        _, _, n_false = count(seizures, _intersection(alarms, _complement(tolerated)), seconds)
    rules = EventScoring.Parameters()
    around_seizures = seizures + np.array([-rules.toleranceStart, rules.toleranceEnd])
    excused = np.vstack([around_seizures, tolerated])
    calm = _intersection(tested, _complement(union(excused[np.argsort(excused[:, 0])])))
    tested_seizures = _intersection(tested, seizures)
    times = [tested, calm, _intersection(calm, alarms)]
    times += [tested_seizures, _intersection(tested_seizures, alarms)]
    hours = [float(np.diff(intervals).sum()) / 3600 for intervals in times]

    # The first alarm that ends after the tolerance begins. The appended one is for "none".
    next_onsets = np.append(alarms[:, 0], np.inf)[
        np.searchsorted(alarms[:, 1], around_seizures[:, 0], side="right")
    ]
    is_detected = (next_onsets < around_seizures[:, 1]) & (seizures[:, 1] >= 0)
    is_detected &= seizures[:, 0] < seconds
    delays = np.maximum(next_onsets, around_seizures[:, 0]) - seizures[:, 0]
    return [n_seizures, n_detected, n_false, *hours], delays[is_detected]


def union(intervals: np.ndarray) -> np.ndarray:
    """Join the rows of (onset, end) that touch or overlap. They must be in order of onset."""
    if not len(intervals):
        return intervals
    latest_ends = np.maximum.accumulate(intervals[:, 1])
    is_break = intervals[1:, 0] > latest_ends[:-1] + _TOUCHING
    onsets, ends = intervals[np.append(True, is_break), 0], latest_ends[np.append(is_break, True)]
    return np.stack([onsets, ends], axis=1)


def _complement(intervals: np.ndarray) -> np.ndarray:
    return np.concatenate([[-np.inf], intervals.ravel(), [np.inf]]).reshape(-1, 2)


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the time that is in both. The rows of each are in order, and do not overlap."""
    edges = np.concatenate([first.ravel(), second.ravel()])
    order = np.argsort(edges, kind="stable")
    depth = np.cumsum(np.tile([1, -1], len(edges) // 2)[order])
    starts = np.flatnonzero(depth == 2)
    both = np.stack([edges[order][starts], edges[order][starts + 1]], axis=1)
    return both[both[:, 1] - both[:, 0] > _TOUCHING]


def score(counts: np.ndarray, weights: np.ndarray) -> MetricsByResample:
    """Compute the metrics by event, with one value for each row of ``weights``.

    ``counts`` has one row for each recording, and the columns ``COUNTS``. ``weights`` has the shape
    (n_resamples, n_recordings), and says how often each bootstrap resample includes each recording.
    The counts are summed over the recordings before any ratio is taken.
    """
    seizures, detected, false_alarms, hours = (weights @ counts).T
    return {
        "event_sensitivity": ratio(detected, seizures),
        "event_precision": ratio(detected, detected + false_alarms),
        "event_f1": ratio(2 * detected, seizures + detected + false_alarms),
        "false_alarms_per_day": ratio(24 * false_alarms, hours),
    }
