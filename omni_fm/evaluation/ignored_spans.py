"""Remove the spans of time that a task ignores, such as marked artifacts, from its labels.

The recipe key ``task.ignore`` lists labels of annotated events. A *span* is the time that one such
event covers. ``Tables`` holds the tables of windows (``index``), recordings and events. In
``Labels``, ``targets`` is each window's class, or -1 for no label, and ``scored`` marks the windows
that get a prediction in a test.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import translate

import numpy as np
import pandas as pd

from omni_fm.evaluation.aggregation import aggregation_of
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.facts import fact
from omni_fm.extension.tasks import Labels, Tables

_RECORDING = ["dataset", "recording"]
_TOLERANCE = 1e-6  # seconds


def events_labelled(
    events: pd.DataFrame, patterns: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the events whose label matches a pattern.

    A pattern that matches none is refused as a likely typo, unless it is ``optional``.
    """
    known = events["label"].unique()
    chosen = []
    for pattern in patterns:
        matching = list(filter(re.compile(translate(pattern), re.I).match, known))
        if not matching and pattern not in optional:
            raise InputError(
                f"task.ignore: {unknown('event label', pattern, known)} If these recordings have "
                "nothing to ignore, set task.ignore=null."
            )
        chosen += matching
    return events[events["label"].isin(chosen)]


def without_spans(labels: Labels, tables: Tables, spans: pd.DataFrame) -> Labels:
    """Return labels in which each window that overlaps a span has no label and is not scored.

    ``spans`` are rows of the table of events. True seizures that overlap them are shortened.
    """
    aggregation_of(labels).check_partial_recordings("ignore spans of time. Leave out task.ignore")
    windows = tables.index[[*_RECORDING, "channel", "onset"]].reset_index(drop=True)
    window_seconds = fact(tables, "recordings", "window").to_numpy()  # one value for each window
    windows["end"] = windows["onset"] + window_seconds
    spans = _with_ends(spans)
    is_ignored = _touching(windows, spans)
    scored = labels.targets >= 0 if labels.scored is None else labels.scored
    n_removed = int((is_ignored & (scored | (labels.targets >= 0))).sum())
    scored = scored & ~is_ignored

    seizures = labels.seizures
    if seizures is not None:
        ignored_time = pd.concat([spans[windows.columns], windows[is_ignored]])
        seizures = seizures._replace(
            events=_shortened(seizures.events, ignored_time, windows[scored])
        )
    note = (
        f"{n_removed:,} windows touch an event of task.ignore, and are neither fitted on "
        "nor scored."
    )
    return replace(
        labels,
        targets=np.where(is_ignored, -1, labels.targets),
        scored=scored,
        seizures=seizures,
        notes=[*labels.notes, note],
    )


def _with_ends(events: pd.DataFrame) -> pd.DataFrame:
    """Add the column ``end``. An instant gets a tiny duration, so that it can overlap a window."""
    return events.assign(end=events["onset"] + events["duration"].clip(lower=3 * _TOLERANCE))


def _touching(intervals: pd.DataFrame, spans: pd.DataFrame) -> np.ndarray:
    """Mark the ``intervals`` that overlap a span. A row without a channel is on every channel."""
    touching = np.full(len(intervals), False)
    rows_by_recording = intervals.groupby(_RECORDING).indices
    onsets, ends = intervals["onset"].to_numpy(), intervals["end"].to_numpy()
    channels = intervals["channel"].fillna("").to_numpy(object)
    spans = spans.assign(channel=spans["channel"].fillna("")).sort_values("onset")
    for (dataset, recording, channel), group in spans.groupby([*_RECORDING, "channel"]):
        rows = rows_by_recording.get((dataset, recording), np.empty(0, int))
        if channel:
            rows = rows[(channels[rows] == channel) | (channels[rows] == "")]
        # For each interval, count the spans that begin before it ends. The interval is overlapped
        # if the latest end among those spans is after its onset. A count of 0 selects -inf.
        n_begun = np.searchsorted(group["onset"], ends[rows] - _TOLERANCE)
        latest_end = np.append(-np.inf, group["end"].cummax())[n_begun]
        touching[rows] |= latest_end > onsets[rows] + _TOLERANCE
    return touching


def _shortened(
    seizures: pd.DataFrame, ignored_time: pd.DataFrame, scored: pd.DataFrame
) -> pd.DataFrame:
    """Shorten each seizure that overlaps ignored time to the extent of its ``scored`` windows.

    A seizure without any scored window is dropped, because it would always count as missed.
    """
    seizures = seizures.reset_index(drop=True).astype({"onset": float, "duration": float})
    spans = _with_ends(seizures)
    rows_by_recording = scored.groupby(_RECORDING).indices
    for position, seizure in spans[_touching(spans, ignored_time)].iterrows():
        windows = scored.iloc[rows_by_recording.get(tuple(seizure[_RECORDING]), [])]
        windows = windows[_touching(windows, spans.loc[[position]])]
        onset = np.maximum(seizure["onset"], windows["onset"].min())  # NaN without a window
        end = np.minimum(seizure["onset"] + seizure["duration"], windows["end"].max())
        seizures.loc[position, ["onset", "duration"]] = [onset, end - onset]
    return seizures.dropna(subset="onset")
