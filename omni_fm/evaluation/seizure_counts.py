"""Find the alarms in test recordings, and count the detected seizures and the false alarms.

A *span* is a stretch of time: a table row with an ``onset`` and an ``end`` in seconds. Its
``track`` is its recording's position in the table of recordings (``cohort.recordings``). Spans are
merged only within one track. An *alarm* is an event that is predicted to be a seizure.

A *method* is the model or a baseline. ``rows`` are row numbers in the *index*, the table that has
one row for each window.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from omni_fm.evaluation import events
from omni_fm.evaluation.aggregation import SUBJECT_COLUMNS
from omni_fm.evaluation.decoding import ScoreSeries, log_odds, pool_channels
from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.evaluation.methods import CONSTANT, MethodOutput
from omni_fm.models.decoding import Decoding
from omni_fm.shards.settings import strides_of_recordings
from omni_fm.signals.stretches import stretch_numbers

# The thresholds at which the curve of sensitivity against false alarms is measured.
CURVE_THRESHOLDS = expit(np.arange(14, -6.1, -0.5))

# By track, rows of (onset, end) that are in order and do not overlap.
_Intervals = dict[int, np.ndarray]
_NO_INTERVALS = np.empty((0, 2))

# Maps a threshold to the spans of the alarms.
FindAlarms = Callable[[float | None], pd.DataFrame]


class SeizureCounts(NamedTuple):
    """One method's results by seizure.

    Attributes
    ----------
    recordings : DataFrame
        A row for each recording, with its subject and the columns ``events.TALLIES``.
    delays : ndarray, shape (n_detected,)
        The seconds from each detected seizure's onset to that of its first alarm.
    curve : DataFrame or None
        The sums of ``events.TALLIES`` at each of ``CURVE_THRESHOLDS``, which are the index. It is
        None if the method has no threshold.
    """

    recordings: pd.DataFrame
    delays: np.ndarray
    curve: pd.DataFrame | None

    @staticmethod
    def pooled(folds: list["SeizureCounts"]) -> "SeizureCounts":
        """Join the results of several folds."""
        curves = [fold.curve for fold in folds if fold.curve is not None]
        return SeizureCounts(
            pd.concat([fold.recordings for fold in folds], ignore_index=True),
            np.concatenate([fold.delays for fold in folds]),
            sum(curves[1:], curves[0]) if curves else None,
        )


def window_spans(labelled: LabelledWindows, rows: np.ndarray) -> pd.DataFrame:
    """Return the span of each of these windows."""
    track = labelled.recording_of_window[rows]
    onsets = labelled.cohort.shards.index["onset"].to_numpy()[rows]
    ends = onsets + labelled.cohort.recordings["window"].to_numpy()[track]
    return pd.DataFrame({"track": track, "onset": onsets, "end": ends})


class SeizureCounter:
    """Score alarms against the true seizures, in the continuous recordings among some windows.

    Parameters
    ----------
    labelled : LabelledWindows
        The task's labels, which include the true seizures, and the tables of the recordings.
    rows : ndarray of int, shape (n_windows,)
        The windows to score.
    within_subjects : bool
        Whether the start of a recording may have been used for training. Each recording is then
        counted only from its first of these windows on.
    """

    def __init__(self, labelled: LabelledWindows, rows: np.ndarray, within_subjects: bool) -> None:
        self._labelled = labelled
        self._within_subjects = within_subjects
        seizures, index = labelled.labels.seizures, labelled.cohort.shards.index
        names = seizures.classes if seizures else []
        self._classes = [number for number, name in enumerate(labelled.classes) if name in names]
        spans = window_spans(labelled, rows if self._classes else rows[:0])
        # Leave out recordings with only one window onset, and windows that were cut around events.
        self._is_continuous = spans.groupby("track")["onset"].transform("nunique").to_numpy() > 1
        if self._classes and "event" in index:
            self._is_continuous = self._is_continuous & index["event"].isna().to_numpy()[rows]
        self._rows = rows[: len(spans)][self._is_continuous]
        self.spans = spans[self._is_continuous]
        # Most recordings have the same alarms, often none, at neighbouring thresholds.
        self._cache: dict[tuple[int, bytes], tuple[list[float], np.ndarray]] = {}

    @property
    def has_recordings(self) -> bool:
        """Whether the task has seizures, and any recording is continuous."""
        return not self.spans.empty

    def counts(self, output: MethodOutput) -> SeizureCounts:
        """Score one method at its own threshold, and at those of the curve."""
        decoding, threshold = output.thresholds.decoding, output.thresholds.event_threshold
        if decoding:
            moments = self.moments(output.probabilities, decoding.top_channels)
            find_alarms = self.decoded(ScoreSeries.smoothed(moments, decoding.smoothing), decoding)
        else:
            find_alarms = self._window_by_window(output.probabilities)
        curve = None
        if threshold is not None:
            totals = [self.totals(find_alarms(value)) for value in CURVE_THRESHOLDS]
            curve = pd.DataFrame(totals, CURVE_THRESHOLDS)
        return self.counts_of(find_alarms(threshold))._replace(curve=curve)

    def counts_of(self, alarms: pd.DataFrame) -> SeizureCounts:
        """Score the spans of some alarms."""
        tallies, delays = self._tally(alarms)
        subjects = self._labelled.cohort.recordings.loc[list(self._tested_time), SUBJECT_COLUMNS]
        return SeizureCounts(subjects.reset_index(drop=True).join(tallies), delays, None)

    def totals(self, alarms: pd.DataFrame) -> pd.Series:
        """Return the sums of ``events.TALLIES`` over the recordings."""
        return self._tally(alarms)[0].sum()

    def moments(self, probabilities: np.ndarray, top_channels: int | None) -> pd.DataFrame:
        """Return the spans that decoding starts from, with a ``score`` and a ``stretch``.

        If events are found on each channel, every channel of a recording is a track of its own.
        """
        seizure_probability = probabilities[self._is_continuous][:, self._classes].sum(axis=1)
        spans = self.spans.assign(score=log_odds(seizure_probability), stretch=self._stretches)
        if self._labelled.labels.on_all_channels:
            moments = spans.groupby(["track", "onset"]).ngroup().to_numpy()
            scores = pool_channels(moments, spans["score"].to_numpy(), top_channels)
            return spans.iloc[np.unique(moments, return_index=True)[1]].assign(score=scores)
        channels, _ = pd.factorize(self._labelled.cohort.shards.index["channel"].iloc[self._rows])
        n_recordings = len(self._labelled.cohort.recordings)
        return spans.assign(track=spans["track"] + n_recordings * channels.clip(min=0))

    def decoded(self, series: ScoreSeries, decoding: Decoding) -> FindAlarms:
        """Return the function that finds the alarms in a series of ``moments``."""

        def find_alarms(threshold: float | None) -> pd.DataFrame:
            assert threshold is not None
            alarms = series.events(decoding, threshold)
            return alarms.assign(track=alarms["track"] % len(self._labelled.cohort.recordings))

        return find_alarms

    def _window_by_window(self, probabilities: np.ndarray) -> FindAlarms:
        """Return the function that makes each positive window an alarm."""
        spans, probabilities = self.spans, probabilities[self._is_continuous]
        if self._labelled.labels.on_all_channels:  # events come from the mean over the channels
            spans, probabilities = events.mean_over_channels(spans, probabilities)
        return lambda threshold: events.detections(spans, probabilities, threshold, self._classes)

    def _tally(self, alarms: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        alarms_by_track = _intervals(alarms)
        tallies, delays = [], []
        for track in self._tested_time:
            intervals = alarms_by_track.get(track, _NO_INTERVALS)
            key = (track, intervals.tobytes())
            if key not in self._cache:
                self._cache[key] = self._tally_recording(track, intervals)
            tallies.append(self._cache[key][0])
            delays.append(self._cache[key][1])
        return pd.DataFrame(tallies, columns=events.TALLIES), np.concatenate(delays)

    def _tally_recording(self, track: int, alarms: np.ndarray) -> tuple[list[float], np.ndarray]:
        tested = self._tested_time[track]
        start = tested[0, 0] if self._within_subjects else 0
        end = max(tested[-1, 1], self._labelled.cohort.recordings["duration"][track])
        seizures = self._true_seizures.get(track, _NO_INTERVALS)
        tolerated = self._tolerated_time.get(track, _NO_INTERVALS)
        return events.tally(
            seizures - start, alarms - start, tested - start, tolerated - start, end - start
        )

    @cached_property
    def _stretches(self) -> np.ndarray:
        """The number of each span's stretch (a run of windows without a gap) in its recording."""
        cohort = self._labelled.cohort
        strides, sfreqs = strides_of_recordings(cohort.shards), cohort.recordings["sfreq"]
        onsets = self.spans["onset"].to_numpy()
        stretches = np.empty(len(onsets), np.int64)
        for track, members in self.spans.groupby("track").indices.items():
            distinct, inverse = np.unique(onsets[members], return_inverse=True)
            stretches[members] = stretch_numbers(distinct, strides[track], sfreqs[track])[inverse]
        return stretches

    @cached_property
    def _tested_time(self) -> _Intervals:
        return _intervals(self.spans.drop_duplicates())

    @cached_property
    def _true_seizures(self) -> _Intervals:
        assert self._labelled.labels.seizures
        return self._event_intervals(self._labelled.labels.seizures.events)

    @cached_property
    def _tolerated_time(self) -> _Intervals:
        assert self._labelled.labels.seizures
        tolerated = self._labelled.labels.seizures.tolerated
        return {} if tolerated is None else self._event_intervals(tolerated)

    def _event_intervals(self, table: pd.DataFrame) -> _Intervals:
        keys = ["dataset", "recording"]
        tracks = self._labelled.cohort.recordings[keys].reset_index(names="track")
        spans = table[[*keys, "onset", "duration"]].merge(tracks, on=keys)
        return _intervals(spans.assign(end=spans["onset"] + spans["duration"]))


def count_seizures(
    labelled: LabelledWindows,
    rows: np.ndarray,
    outputs: Mapping[str, MethodOutput],
    within_subjects: bool,
) -> dict[str, SeizureCounts]:
    """Score each method by seizure. ``SeizureCounter`` explains the arguments.

    The added method ``constant`` is an alarm that is always on. The dict is empty if the task has
    no seizures, or if no recording is continuous.
    """
    counter = SeizureCounter(labelled, rows, within_subjects)
    if not counter.has_recordings:
        return {}
    by_method = {method: counter.counts(output) for method, output in outputs.items()}
    return {CONSTANT: counter.counts_of(counter.spans), **by_method}


def _intervals(spans: pd.DataFrame) -> _Intervals:
    """Merge the spans that touch or overlap, and group the result by track."""
    spans = spans.sort_values(["track", "onset"])
    times = spans[["onset", "end"]].to_numpy(float)
    by_track = spans.groupby("track").indices
    return {track: events.union(times[rows]) for track, rows in by_track.items()}
