"""Select events by their labels, and find the windows that overlap them.

The tasks that take their labels from events share this. ``tables.index`` has one row for each
window, and ``tables.events`` has one for each event. Their onsets are in seconds from the start of
the recording. Every mask here has one value for each window, unless its comment says otherwise.

``fact`` looks up a column of the recordings' table, and ``flag`` returns a yes-or-no column as 1, 0
or NaN. The column ``window`` is the length of a recording's windows in seconds.
"""

import fnmatch
import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Tables, fact, flag, listing, unknown
from omni_fm_tasks.facts import RECORDING_KEYS, TIME_TOLERANCE

log = logging.getLogger("omni_fm.tasks")


def is_seizure_label(label: str) -> bool:
    """Guess from its words whether an event label means a seizure.

    Examples
    --------
    >>> [is_seizure_label(label) for label in ("SZ onset", "pre-seizure", "seizure free")]
    [True, False, False]
    """
    words = re.sub(r"[\W_]+", " ", label.lower())
    mentions_seizure = re.search(r"seiz|\bsz|sz\b", words) is not None
    is_negated = re.search(r"\b(no|non|pre|post|inter) ?(seiz|sz)|\bfree\b", words) is not None
    return mentions_seizure and not is_negated


class SelectedEvents:
    """The events that have some labels, and the windows that were annotated for such events.

    A window without an event is background only if somebody looked for events there.

    Parameters
    ----------
    tables : Tables
        The tables of the shard sets.
    labels : sequence of str
        Event labels, in any letter case and with ``*`` as a wildcard.
    unmarked : {"skip", "background"}
        Whether a corpus without any such event is taken as never annotated, or as free of them.
    are_seizures : bool
        If True, an ictal recording without any of the events is taken as not annotated.
    ignored_labels : sequence of str
        Labels that the user excluded on purpose. No note is made about seizures that have them.

    Attributes
    ----------
    events : DataFrame
        The selected rows of ``tables.events``.
    is_annotated : ndarray of bool, shape (n_windows,)
        Whether the events of each window's recording are known.
    on_all_channels : bool
        True if at most half of the events name a channel.
    notes : list of str
        What was left out or may be mislabelled, for the reader of the results.
    """

    def __init__(
        self,
        tables: Tables,
        labels: Sequence[str],
        unmarked: str,
        are_seizures: bool = False,
        ignored_labels: Sequence[str] = (),
    ) -> None:
        self.tables = tables
        self.events = self.with_labels(labels)
        if self.events.empty and unmarked == "skip":
            raise InputError(
                f"task.labels: {unknown('event label', labels[0], tables.events['label'])} A table "
                "of events names them in its column `label`. If these recordings are known to "
                "have none, set task.unmarked=background."
            )
        self.on_all_channels = bool(2 * self.events["channel"].count() <= len(self.events))

        # These two masks have one value for each recording.
        recordings = tables.recordings
        corpus_is_annotated = recordings["dataset"].isin(self.events["dataset"])
        corpus_is_annotated |= unmarked != "skip"
        lacks_annotations = self._recordings_without_annotations(are_seizures)
        annotated = recordings[RECORDING_KEYS].assign(
            is_annotated=corpus_is_annotated & ~lacks_annotations
        )
        windows = tables.index[RECORDING_KEYS].merge(annotated, how="left")
        self.is_annotated = windows["is_annotated"].to_numpy(bool)

        self.notes: list[str] = []
        if not corpus_is_annotated.all():
            skipped_corpora = recordings["dataset"][~corpus_is_annotated].unique()
            self.notes.append(
                f"No event in {listing(skipped_corpora)} has the label {listing(labels)}, so the "
                "recordings there are left out."
            )
        n_unannotated = int((corpus_is_annotated & lacks_annotations).sum())
        if n_unannotated:
            self.notes.append(
                f"{n_unannotated:,} recording(s) are left out, because their annotations are "
                "missing."
            )
        if any(is_seizure_label(label) for label in labels):
            self.notes += self._notes_on_unselected_seizures(ignored_labels)

    def with_labels(self, labels: Sequence[str]) -> pd.DataFrame:
        """Return the rows of ``tables.events`` whose label matches one of these patterns."""
        events = self.tables.events
        pattern = re.compile("|".join(map(fnmatch.translate, labels)), re.IGNORECASE)
        matching_labels = [label for label in events["label"].unique() if pattern.match(label)]
        return events[events["label"].isin(matching_labels)]

    def match_windows(
        self, events: pd.DataFrame, min_overlap: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find the windows that overlap some events.

        An event without a channel applies to all channels. A multi-channel window is compared
        with the events of all channels.

        Parameters
        ----------
        events : DataFrame
            Rows like those of ``tables.events``.
        min_overlap : float
            The fraction of a window that the events must cover. 0 means any overlap.

        Returns
        -------
        is_positive : ndarray of bool, shape (n_windows,)
            The windows that are covered enough, or that hold a whole event.
        is_touched : ndarray of bool, shape (n_windows,)
            The windows with any overlap, including the positive ones.
        """
        index = self.tables.index
        window_seconds = self.tables.recordings.set_index(RECORDING_KEYS)["window"]
        onsets = index["onset"].to_numpy()
        channels = index["channel"].fillna("").to_numpy(object)  # "" stands for all channels
        rows_by_recording = index.groupby(RECORDING_KEYS).indices
        is_positive = np.full(len(index), False)
        is_touched = np.full(len(index), False)
        for recording, recording_events in events.groupby(RECORDING_KEYS):
            recording_rows = rows_by_recording[recording]
            event_channels = recording_events["channel"]
            if event_channels.notna().any():
                window_channels = channels[recording_rows]
            else:
                # All channels have the same events, so their windows are handled in one step.
                window_channels = np.full(len(recording_rows), "")
            for channel, rows in pd.Series(recording_rows).groupby(window_channels):
                if channel:
                    on_channel = event_channels.isna() | (event_channels == channel)
                    channel_events = recording_events[on_channel]
                else:
                    channel_events = recording_events
                is_positive[rows], is_touched[rows] = _match_onsets(
                    onsets[rows], window_seconds[recording], channel_events, min_overlap
                )
        return is_positive, is_touched

    def touched_windows(self, events: pd.DataFrame) -> np.ndarray:
        """Return a mask of the windows that have any overlap with some events."""
        _, is_touched = self.match_windows(events, min_overlap=0)
        return is_touched

    def _recordings_without_annotations(self, are_seizures: bool) -> pd.Series:
        """Return a mask of the recordings whose annotations are known to be missing."""
        recordings = self.tables.recordings
        lacks_annotations = flag(self.tables, "recordings", "annotated", recordings) == 0
        if are_seizures:
            all_recordings = pd.MultiIndex.from_frame(recordings[RECORDING_KEYS])
            recordings_with_events = pd.MultiIndex.from_frame(self.events[RECORDING_KEYS])
            is_ictal = fact(self.tables, "recordings", "state", recordings) == "ictal"
            lacks_annotations |= is_ictal & ~all_recordings.isin(recordings_with_events)
        return lacks_annotations

    def _notes_on_unselected_seizures(self, ignored_labels: Sequence[str]) -> list[str]:
        """Report windows that have a seizure under another label, and no selected event."""
        others = self.tables.events.drop(self.events.index)
        if ignored_labels:
            others = others.drop(self.with_labels(ignored_labels).index, errors="ignore")
        seizure_labels = [label for label in others["label"].unique() if is_seizure_label(label)]
        other_seizures = others[others["label"].isin(seizure_labels)]
        if other_seizures.empty:
            return []
        is_missed = self.is_annotated & self.touched_windows(other_seizures)
        is_missed &= ~self.touched_windows(self.events)
        if not is_missed.any():
            return []
        # The labels go only to the log. They are free text that may name a person, and notes go
        # on the model card.
        log.warning("task.labels does not have %s.", listing(other_seizures["label"].unique()))
        return [
            f"{is_missed.sum():,} windows have a seizure under another label, and do not count as "
            "seizures. If they are seizures, add those labels to task.labels."
        ]


def _match_onsets(
    onsets: np.ndarray, window_seconds: float, events: pd.DataFrame, min_overlap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of ``match_windows`` for windows and events that are all on one time axis."""
    if events.empty:
        return np.zeros(len(onsets), bool), np.zeros(len(onsets), bool)
    order = np.argsort(events["onset"].to_numpy())
    event_starts = events["onset"].to_numpy()[order]
    event_ends = event_starts + events["duration"].to_numpy()[order]
    window_ends = onsets + window_seconds

    holds_event = _holds_whole_event(onsets, window_ends, event_starts, event_ends)
    covered_seconds = _covered_seconds(onsets, window_ends, event_starts, event_ends)
    is_touched = holds_event | (covered_seconds > TIME_TOLERANCE)
    is_covered_enough = covered_seconds >= min_overlap * window_seconds - TIME_TOLERANCE
    return holds_event | (is_touched & is_covered_enough), is_touched


def _holds_whole_event(
    window_starts: np.ndarray,
    window_ends: np.ndarray,
    event_starts: np.ndarray,
    event_ends: np.ndarray,
) -> np.ndarray:
    """Return whether each window holds a whole event. The events are sorted by their starts."""
    # Take the events that start in or after a window. If any lies within it, then so does the one
    # that ends first. The appended infinity is for a window that no event follows.
    first_event = np.searchsorted(event_starts, window_starts - TIME_TOLERANCE)
    # An instant at a window's end belongs to the next window.
    event_ends = np.maximum(event_ends, event_starts + 2 * TIME_TOLERANCE)
    # Element i is the earliest end among event i and all later events.
    earliest_end_from = np.minimum.accumulate(event_ends[::-1])[::-1]
    first_start = np.append(event_starts, np.inf)[first_event]
    first_end = np.append(earliest_end_from, np.inf)[first_event]
    starts_within = first_start < window_ends - TIME_TOLERANCE
    return starts_within & (first_end <= window_ends + TIME_TOLERANCE)


def _covered_seconds(
    window_starts: np.ndarray,
    window_ends: np.ndarray,
    event_starts: np.ndarray,
    event_ends: np.ndarray,
) -> np.ndarray:
    """Return the seconds of each window that events cover. The events are sorted by start."""
    # Trim each event to the part that no earlier one covers, so that no time counts twice.
    trimmed_ends = np.maximum.accumulate(event_ends)
    trimmed_starts = np.maximum(event_starts, np.append(-np.inf, trimmed_ends[:-1]))
    durations = trimmed_ends - trimmed_starts
    # The time covered so far rises during an event and is flat between events, so it can be
    # interpolated from its values at the events' edges.
    covered_at_ends = np.cumsum(durations)
    edges = np.stack([trimmed_starts, trimmed_ends], axis=1).ravel()
    covered_at_edges = np.stack([covered_at_ends - durations, covered_at_ends], axis=1).ravel()
    covered_before_end = np.interp(window_ends, edges, covered_at_edges)
    covered_before_start = np.interp(window_starts, edges, covered_at_edges)
    return covered_before_end - covered_before_start
