"""Labels each window by the events that it overlaps.

A window has an event's class if such events cover ``overlap`` of it, or if it holds the whole
of a shorter one. A later label wins over an earlier one. A window that events only graze is
left out, and one that they do not touch is background.
"""

from fnmatch import translate

import numpy as np
import pandas as pd

from omni_fm.extension import InputError, Labels, Tables, Task, unknown
from omni_fm_tasks import EventOptions

_RECORDING = ["dataset", "recording"]
_TOLERANCE = 1e-6


class Events(Task):
    def __init__(self, options: EventOptions) -> None:
        self.options = options

    def label(self, tables: Tables) -> Labels:
        options, index, events = self.options, tables.index, tables.events
        background = [options.background] if options.background else []
        targets = np.full(len(index), 0 if background else -1)
        lengths = tables.recordings.set_index(_RECORDING)["window"]
        windows = index.groupby(_RECORDING).indices
        onsets, channels = index["onset"].to_numpy(), index["channel"].fillna("").to_numpy(object)
        matched = [events["label"].str.match(translate(p), case=False) for p in options.labels]
        if not any(found.any() for found in matched):
            cause = unknown("event label", options.labels[0], events["label"])
            raise InputError(f"task.labels: {cause}")
        for number, found in enumerate(matched, len(background)):
            for key, own in events[found].groupby(_RECORDING):
                rows = windows[key]
                for channel, within in pd.Series(rows).groupby(channels[rows]):
                    # An event without a channel is on all, and so is a multi-channel window.
                    on = (
                        own[own["channel"].isna() | (own["channel"] == channel)] if channel else own
                    )
                    has, touches = _overlap(onsets[within], lengths[key], on, options.overlap)
                    targets[within[touches]] = -1
                    targets[within[has]] = number
        return Labels([*background, *options.labels], targets)


def _overlap(
    onsets: np.ndarray, length: float, events: pd.DataFrame, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the windows that have the events' class, and those that they touch at all."""
    if events.empty:
        return np.zeros(len(onsets), bool), np.zeros(len(onsets), bool)
    order = np.argsort(events["onset"].to_numpy())
    starts = events["onset"].to_numpy()[order]
    ends = starts + events["duration"].to_numpy()[order]
    # Of the events that start in or after a window, the one that ends first may lie within it.
    first_end = np.append(np.minimum.accumulate(ends[::-1])[::-1], np.inf)
    first = np.searchsorted(starts, onsets - _TOLERANCE)
    starts_within = np.append(starts, np.inf)[first] < onsets + length - _TOLERANCE
    holds = starts_within & (first_end[first] <= onsets + length + _TOLERANCE)

    # Cut each event to what no earlier one covers, and sum the covered time up to each moment.
    reach = np.maximum.accumulate(ends)
    begins = np.maximum(starts, np.append(-np.inf, reach[:-1]))
    total = np.cumsum(reach - begins)
    moments = np.stack([begins, reach], axis=1).ravel()
    so_far = np.stack([total - (reach - begins), total], axis=1).ravel()
    covered = np.interp(onsets + length, moments, so_far) - np.interp(onsets, moments, so_far)
    return holds | (covered >= share * length - _TOLERANCE), holds | (covered > _TOLERANCE)
