"""Take the spans of time that a task ignores, such as marked artifacts, out of its labels."""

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


def events_labelled(events: pd.DataFrame, patterns: Sequence[str]) -> pd.DataFrame:
    """Return the events whose label matches a pattern. A pattern that matches none is refused."""
    known = events["label"].unique()
    chosen = []
    for pattern in patterns:
        matching = list(filter(re.compile(translate(pattern), re.I).match, known))
        if not matching:
            raise InputError(
                f"task.ignore: {unknown('event label', pattern, known)} If these recordings have "
                "nothing to ignore, set task.ignore=null."
            )
        chosen += matching
    return events[events["label"].isin(chosen)]


def without_spans(labels: Labels, tables: Tables, spans: pd.DataFrame) -> Labels:
    """Leave each window that touches one of the events ``spans`` unlabelled and unscored."""
    aggregation_of(labels).check_partial_recordings("ignore spans of time. Leave out task.ignore")
    windows = tables.index[[*_RECORDING, "channel", "onset"]].reset_index(drop=True)
    windows["end"] = windows["onset"] + fact(tables, "recordings", "window").to_numpy()
    spans = _with_ends(spans)
    ignored = _touching(windows, spans)
    scored = labels.targets >= 0 if labels.scored is None else labels.scored
    n_removed = int((ignored & (scored | (labels.targets >= 0))).sum())
    scored = scored & ~ignored

    seizures = labels.seizures
    if seizures is not None:
        ignored_time = pd.concat([spans[windows.columns], windows[ignored]])
        seizures = seizures._replace(
            events=_shortened(seizures.events, ignored_time, windows[scored])
        )
    note = (
        f"{n_removed:,} windows touch an event of task.ignore, and are neither fitted on "
        "nor scored."
    )
    return replace(
        labels,
        targets=np.where(ignored, -1, labels.targets),
        scored=scored,
        seizures=seizures,
        notes=[*labels.notes, note],
    )


def _with_ends(events: pd.DataFrame) -> pd.DataFrame:
    """An instant is given a tiny duration, so that it touches the window that holds it."""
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
        # Of the spans that begin before an interval ends, one overlaps it if it ends late enough.
        n_begun = np.searchsorted(group["onset"], ends[rows] - _TOLERANCE)
        latest_end = np.append(-np.inf, group["end"].cummax())[n_begun]
        touching[rows] |= latest_end > onsets[rows] + _TOLERANCE
    return touching


def _shortened(
    seizures: pd.DataFrame, ignored_time: pd.DataFrame, scored: pd.DataFrame
) -> pd.DataFrame:
    """Cut the seizures that reach into ignored time down to their scored windows.

    One that has no such window is dropped, because it would count as missed.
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
