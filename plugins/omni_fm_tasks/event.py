"""Labels each window by the events that it overlaps.

A window has an event's class if such events cover ``overlap`` of it, or if it holds the whole
of a shorter one. A later label wins over an earlier one. A window that events only graze is
left out, and one that they do not touch is background.
"""

import logging
import re
from collections.abc import Sequence
from fnmatch import translate

import numpy as np
import pandas as pd

from omni_fm.extension import (
    InputError,
    Labels,
    Seizures,
    Tables,
    Task,
    fact,
    flag,
    listing,
    unknown,
)
from omni_fm_tasks import EventOptions
from omni_fm_tasks.facts import RECORDING, TOLERANCE, UNITS

log = logging.getLogger("omni_fm.tasks")


def _means_seizure(label: str) -> bool:
    words = re.sub(r"[\W_]+", " ", label.lower())
    unlike = re.search(r"\b(no|non|pre|post|inter) ?(seiz|sz)|\bfree\b", words)
    return bool(re.search(r"seiz|\bsz|sz\b", words)) and not unlike


class Events(Task):
    def __init__(self, options: EventOptions) -> None:
        self.options, self.unit = options, UNITS[options.unit]
        self.ignored_labels = options.ignore or ()

    def label(self, tables: Tables) -> Labels:
        options = self.options
        classes = [*([options.background] if options.background else []), *options.labels]
        if len(set(classes)) < len(classes):
            raise InputError("task.labels and task.background name a class twice. Name each once.")
        seizures = list(filter(_means_seizure, options.labels))
        marks = Marks(
            tables,
            options.labels,
            options.unmarked,
            options.labels == seizures,
            self.ignored_labels,
        )
        targets = np.full(len(tables.index), 0 if options.background else -1)
        for name in options.labels:
            has, touches = marks.overlap(marks.named([name]), options.overlap)
            targets = np.select([has, touches], [classes.index(name), -1], targets)
        return Labels(
            classes,
            np.where(marks.known, targets, -1),
            scored=marks.known if seizures else None,
            findings=options.labels,
            on_all_channels=marks.on_all_channels,
            seizures=Seizures(seizures, marks.named(seizures)) if seizures else None,
            notes=marks.notes,
        )


class Marks:
    """The events with some labels. ``known`` marks the windows in which they would be marked.

    A corpus without any may never have been searched, and is left out unless ``unmarked`` says
    that it is background.
    """

    def __init__(
        self,
        tables: Tables,
        labels: Sequence[str],
        unmarked: str,
        of_seizures: bool = False,
        ignored: Sequence[str] = (),
    ) -> None:
        self.tables, events, recordings = tables, tables.events, tables.recordings
        self.events = self.named(labels)
        if self.events.empty and unmarked == "skip":
            raise InputError(
                f"task.labels: {unknown('event label', labels[0], events['label'])} A table "
                "of events names them in its column `label`. If these recordings are known to "
                "have none, set task.unmarked=background."
            )
        self.on_all_channels = bool(2 * self.events["channel"].count() <= len(self.events))

        searched = recordings["dataset"].isin(self.events["dataset"]) | (unmarked != "skip")
        doubtful = flag(tables, "recordings", "annotated", recordings) == 0
        if of_seizures:
            own, marked = (
                pd.MultiIndex.from_frame(t[RECORDING]) for t in (recordings, self.events)
            )
            ictal = fact(tables, "recordings", "state", recordings) == "ictal"
            doubtful |= ictal & ~own.isin(marked)
        known = recordings[RECORDING].assign(known=searched & ~doubtful)
        self.known = tables.index[RECORDING].merge(known, how="left")["known"].to_numpy(bool)
        self.notes = []
        if not searched.all():
            self.notes.append(
                f"{listing(recordings['dataset'][~searched].unique())}: left out, as it marks no "
                f"{listing(labels)}."
            )
        if count := int((searched & doubtful).sum()):
            self.notes.append(f"{count:,} recording(s) are left out, as their marks are missing.")
        if any(map(_means_seizure, labels)):
            self.notes += self._other_seizures(ignored)

    def named(self, labels: Sequence[str]) -> pd.DataFrame:
        events, fits = self.tables.events, re.compile("|".join(map(translate, labels)), re.I).match
        return events[events["label"].isin(list(filter(fits, events["label"].unique())))]

    def _other_seizures(self, ignored: Sequence[str]) -> list[str]:
        """Tell of seizures under another spelling, unless the chosen events cover them too."""
        others = self.tables.events.drop(self.events.index)
        if ignored:
            others = others.drop(self.named(ignored).index, errors="ignore")
        others = others[
            others["label"].isin(list(filter(_means_seizure, others["label"].unique())))
        ]
        if others.empty:
            return []
        missed = self.known & self.overlap(others, 0)[1] & ~self.overlap(self.events, 0)[1]
        if not missed.any():
            return []
        # A label is free text, which may name a person, and notes go on the model card.
        log.warning("task.labels does not have %s.", listing(others["label"].unique()))
        return [
            f"{missed.sum():,} windows have a seizure under another label, and do not count as "
            "seizures. If they are, add those labels to task.labels."
        ]

    def overlap(self, events: pd.DataFrame, share: float) -> tuple[np.ndarray, np.ndarray]:
        """Mark the windows that have these events' class, and those that they touch at all."""
        index, lengths = self.tables.index, self.tables.recordings.set_index(RECORDING)["window"]
        onsets, channels = index["onset"].to_numpy(), index["channel"].fillna("").to_numpy(object)
        windows = index.groupby(RECORDING).indices
        has, touches = np.full((2, len(index)), False)
        for key, own in events.groupby(RECORDING):
            rows = windows[key]
            # An event without a channel is on all, and so is a multi-channel window.
            apart = channels[rows] if own["channel"].notna().any() else np.full(len(rows), "")
            for channel, within in pd.Series(rows).groupby(apart):
                on = own[own["channel"].isna() | (own["channel"] == channel)] if channel else own
                has[within], touches[within] = _overlap(onsets[within], lengths[key], on, share)
        return has, touches


def _overlap(
    onsets: np.ndarray, length: float, events: pd.DataFrame, share: float
) -> tuple[np.ndarray, np.ndarray]:
    if events.empty:
        return np.zeros(len(onsets), bool), np.zeros(len(onsets), bool)
    order = np.argsort(events["onset"].to_numpy())
    starts = events["onset"].to_numpy()[order]
    ends = starts + events["duration"].to_numpy()[order]
    # Of the events that start in or after a window, the one that ends first may lie within it.
    first_end = np.append(np.minimum.accumulate(ends[::-1])[::-1], np.inf)
    first = np.searchsorted(starts, onsets - TOLERANCE)
    starts_within = np.append(starts, np.inf)[first] < onsets + length - TOLERANCE
    holds = starts_within & (first_end[first] <= onsets + length + TOLERANCE)

    # Cut each event to what no earlier one covers, and sum the covered time up to each moment.
    reach = np.maximum.accumulate(ends)
    begins = np.maximum(starts, np.append(-np.inf, reach[:-1]))
    total = np.cumsum(reach - begins)
    moments = np.stack([begins, reach], axis=1).ravel()
    so_far = np.stack([total - (reach - begins), total], axis=1).ravel()
    covered = np.interp(onsets + length, moments, so_far) - np.interp(onsets, moments, so_far)
    touches = holds | (covered > TOLERANCE)
    return holds | (touches & (covered >= share * length - TOLERANCE)), touches
