"""Turn tables of events into ratings, and compute the agreement between the tables.

κ needs *items* to which every table gives a class. There are two ways to get them:

- By time. An item is a time bin, and its class is 1 if the table has an event in it, else 0.
- By event. All tables list the same events. An item is an event, and its class is its label.

``Annotations`` holds the events of one table, and ``Spans`` is a list of (start, end) in seconds. A
*run* is a sequence of consecutive time bins.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from omni_fm.events.annotations import Annotations, Spans
from omni_fm.events.kappa import cohen_kappa
from omni_fm.extension.errors import InputError
from omni_fm.signals.runs import joined_runs

# A time on the edge of a bin must not slip into the neighbouring bin through a rounding error.
_EDGE_TOLERANCE = 1e-9


class Ratings(NamedTuple):
    """The classes that the tables give to some items.

    Attributes
    ----------
    classes : ndarray of int, shape (n_rows, n_tables)
        The class that each table gives.
    counts : ndarray, shape (n_rows,)
        The number of items that each row stands for.
    """

    classes: np.ndarray
    counts: np.ndarray


def rate_time_bins(
    recording: str, spans: Spans, tables: Sequence[Annotations], resolution: float
) -> Ratings:
    """Rate the bins of ``resolution`` seconds within the ``spans`` that a recording covers.

    Neighbouring bins with the same ratings share one row, so the memory grows with the number of
    events, and not with the length of the recording.
    """
    event_spans = [
        [(event.onset, event.onset + event.duration) for event in table.events.get(recording, [])]
        for table in tables
    ]
    recording_end = spans[-1][1]
    for table_spans in event_spans:
        for onset, _ in table_spans:
            if not 0 <= onset <= recording_end:
                raise InputError(
                    f"An event of {recording} is at {onset:g} s, outside its {recording_end:g} s. "
                    "Give onsets in seconds, and check --duration or --recordings."
                )

    # The first list of edges belongs to the recording, and the others to the tables.
    edge_lists = [_bin_edges(times, resolution) for times in (spans, *event_spans)]
    all_edges = np.unique(np.concatenate(edge_lists))
    # Between two neighbouring edges, all bins have the same ratings, so they become one row of
    # `inside`, (n_rows, 1 + n_tables). In each list, starts and ends alternate. So a row is inside
    # one of that list's runs if an odd number of its edges lie at or before the row's start.
    inside = np.stack(
        [np.searchsorted(edges, all_edges[:-1], "right") % 2 for edges in edge_lists], axis=1
    )
    is_recorded = inside[:, 0] == 1
    return Ratings(inside[is_recorded, 1:], np.diff(all_edges)[is_recorded])


def _bin_edges(spans: Spans, resolution: float) -> np.ndarray:
    """Return the runs of bins that the spans touch, as sorted bin numbers: start, end, start..."""
    runs = []
    for start, end in spans:
        first_bin = math.floor(start / resolution + _EDGE_TOLERANCE)
        end_bin = math.ceil(end / resolution - _EDGE_TOLERANCE)
        runs.append((first_bin, max(end_bin, first_bin + 1)))  # an instant still marks one bin
    # Join the runs that overlap or touch. The reshape keeps two columns when there is no run.
    return joined_runs(np.array(runs, float).reshape(-1, 2), gap=1).ravel()


def rate_events(tables: Sequence[Annotations]) -> list[Ratings]:
    """Return each recording's ratings, in which an item is an event and its class is its label."""
    # One row for each event and one column for each table, with NaN where a table lacks the event.
    labels = pd.concat([_labels_by_event(table) for table in tables], axis=1)
    if labels.isna().any(axis=None):
        row, column = np.argwhere(labels.isna().to_numpy())[0]
        recording, channel, onset = labels.index[row]
        location = f"{recording} {channel}".rstrip()
        raise InputError(
            f"{tables[column].path} lacks the event at {onset:g} s of {location}. To compare "
            "labels, list the same events in all tables. To compare the times of events, give "
            "--recordings PATH or --duration SECONDS."
        )
    classes = pd.factorize(labels.to_numpy().ravel())[0].reshape(labels.shape)
    rows_by_recording = labels.groupby(level=0).indices
    return [Ratings(classes[rows], np.ones(len(rows))) for rows in rows_by_recording.values()]


def _labels_by_event(table: Annotations) -> pd.Series:
    """Return the labels, indexed by recording, channel and onset to the millisecond."""
    rows = [
        (recording, (event.channel or "").casefold(), round(event.onset, 3), event.label.casefold())
        for recording, events in table.events.items()
        for event in events
    ]
    frame = pd.DataFrame(rows, columns=["recording", "channel", "onset", "label"])
    labels = frame.drop_duplicates().set_index(["recording", "channel", "onset"])["label"]
    if labels.index.has_duplicates:
        _, _, onset = labels.index[labels.index.duplicated()][0]
        raise InputError(f"{table.path} gives the event at {onset:g} s two labels. Keep one row.")
    return labels


def pool_ratings(by_recording: Sequence[Ratings]) -> Ratings:
    """Put the ratings of all recordings together."""
    return Ratings(
        np.concatenate([ratings.classes for ratings in by_recording]),
        np.concatenate([ratings.counts for ratings in by_recording]),
    )


def pair_agreement(
    first: int, second: int, pooled: Ratings, by_recording: Sequence[Ratings]
) -> dict[str, float | None]:
    """Compute Cohen's κ between the tables numbered ``first`` and ``second``, over all items.

    With several recordings, add the mean and SD of their κ, as Falach et al. (2024) report it.
    """

    def kappa_of(ratings: Ratings) -> float | None:
        return cohen_kappa(ratings.classes[:, first], ratings.classes[:, second], ratings.counts)

    scores = {"cohen": kappa_of(pooled)}
    if len(by_recording) > 1:
        kappas = [kappa for kappa in map(kappa_of, by_recording) if kappa is not None]
        scores["mean_of_recordings"] = float(np.mean(kappas)) if kappas else None
        scores["sd"] = float(np.std(kappas, ddof=1)) if len(kappas) > 1 else None
    return scores
