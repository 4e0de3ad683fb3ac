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
