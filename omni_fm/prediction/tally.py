"""Sum up a recording's predictions as they come: its events, a ranking of channels, and a map.

The windows' probabilities are not kept, so memory does not grow with a recording's length.
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from omni_fm.evaluation import events
from omni_fm.evaluation.aggregation import probability_columns
from omni_fm.evaluation.thresholds import decide
from omni_fm.inference.sources.recording_settings import channel_names
from omni_fm.models.config import ModelConfig
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import Windows, cut_windows

CONFIDENT = 0.9  # a probability

_MAP_COLUMNS = 600
# Detections are joined into one event only if they agree in these.
_EVENT_KEYS = ["label", "channel", "track"]
_NO_DETECTIONS = pd.DataFrame(
    {
        "onset": np.empty(0),
        "end": np.empty(0),
        "track": np.empty(0, int),
        "channel": np.empty(0, int),
        "label": np.empty(0, int),
        "probability": np.empty(0),
    }
)


class Tally:
    """The running totals of one prediction.

    Attributes
    ----------
    main_classes : list of str
        The classes whose summed probability ranks the channels and colours the map: the seizures
        if the model has such classes, and otherwise its last class of events.
    channels : list of str
        The channels' names, or just ``all`` if each window has all of them.
    end : float
        The recording's end, in seconds.
    n_windows, n_positive : ndarray, shape (n_channels,)
        How many windows got a prediction, and how many of them got a main class.
    n_outvoted : int
        The moments at which one channel is confident, but the mean over channels finds nothing.
    """

    def __init__(self, config: ModelConfig, prepared: PreparedRecording) -> None:
        self.config = config
        self.prepared = prepared
        settings, findings = prepared.settings, config.findings
        self.main_classes = findings.seizures or (findings.classes or config.classes)[-1:]
        self._main_columns = [config.classes.index(name) for name in self.main_classes]
        self.channels = ["all"] if settings.multichannel else channel_names(prepared)
        self.n_windows = np.zeros(len(self.channels), np.int64)
        self.n_positive = np.zeros(len(self.channels), np.int64)
        self.n_outvoted = 0
        self._probability_sums = np.zeros((len(self.channels), len(config.classes)))
        self._detections: list[pd.DataFrame] = []

        segments = prepared.recording.signal.segments
        self.end = segments[-1].end
        self._segment_onsets = np.array([segment.onset for segment in segments])
        self._window_seconds = settings.samples / settings.sfreq
        # A map's cell that is shorter than the stride could be empty.
        shortest_cell = 0 if settings.centre_on else settings.stride
        self._cell_seconds = max(self.end / _MAP_COLUMNS, shortest_cell)
        self._map = np.full((len(self.channels), math.ceil(self.end / self._cell_seconds)), np.nan)

    def add(self, windows: Windows, probabilities: np.ndarray) -> None:
        """Take in one chunk of windows, with their probabilities (n_windows, n_classes)."""
        config, threshold = self.config, self.config.event_threshold
        channels = windows.channels.clip(min=0)  # a multi-channel window has the channel -1
        main_probability = probabilities[:, self._main_columns].sum(axis=1)
        np.add.at(self._probability_sums, channels, probabilities)
        np.add.at(self.n_windows, channels, 1)
        np.add.at(self.n_positive, channels, self._is_positive(probabilities))
        cells = ((windows.onsets + self._window_seconds / 2) / self._cell_seconds).astype(int)
        np.fmax.at(self._map, (channels, cells), main_probability)

        spans = self._spans(windows)
        if config.findings.on_all_channels and (windows.channels >= 0).all():
            spans, probabilities = events.mean_over_channels(spans, probabilities)
            spans = spans.assign(channel=-1)
            is_confident = spans["onset"].isin(windows.onsets[main_probability >= CONFIDENT])
            self.n_outvoted += int((~self._is_positive(probabilities) & is_confident).sum())
        event_classes = [config.classes.index(name) for name in config.findings.classes]
        detections = events.detections(spans, probabilities, threshold, event_classes)
        if len(detections):
            self._detections.append(events.merged(detections, _EVENT_KEYS))

    def events(self, merge_seconds: float, min_duration: float) -> pd.DataFrame:
        """Return the events in order of time, with the columns of a BIDS events file."""
        detections = pd.concat(self._detections or [_NO_DETECTIONS])
        table = events.merged(detections, _EVENT_KEYS, merge_seconds)
        table = table[table["end"] - table["onset"] >= min_duration - 1e-6]
        table = table.sort_values(["onset", "channel"])
        return pd.DataFrame(
            {
                "onset": table["onset"].round(6),
                "duration": (table["end"] - table["onset"]).round(6),
                "trial_type": np.array(self.config.classes, object)[table["label"]],
                "channel": np.array([*self.channels, None], object)[table["channel"]],
                "probability": table["probability"].astype(float).round(6),
            }
        ).reset_index(drop=True)

    def ranking(self) -> tuple[str, pd.DataFrame]:
        """Return the name of the column that ranks the channels, and their table, best first."""
        main_name = " + ".join(self.main_classes)
        n_windows = np.where(self.n_windows, self.n_windows, np.nan)
        means = self._probability_sums / n_windows[:, None]
        table = pd.DataFrame(means, columns=probability_columns(self.config.classes))
        table.insert(0, "channel", self.channels)
        ranked_by = f"p_{main_name}"
        table[ranked_by] = means[:, self._main_columns].sum(axis=1)
        if self.prepared.settings.centre_on:
            ranked_by = f"{main_name} a minute"
            table[ranked_by] = self.n_positive / self.valid_minutes
            table["minutes"] = np.nan_to_num(self.valid_minutes)
        else:
            table["share positive"] = self.n_positive / n_windows
        table["windows"] = self.n_windows
        table = table.sort_values(ranked_by, ascending=False, kind="stable").round(6)
        table.insert(0, "rank", range(1, len(table) + 1))
        return ranked_by, table

    def probability_map(self) -> pd.DataFrame:
        """Return the highest main probability by channel and time. A column is a cell's end."""
        cell_ends = self._cell_seconds * np.arange(1, self._map.shape[1] + 1)
        return pd.DataFrame(self._map, self.channels, cell_ends)

    @cached_property
    def valid_minutes(self) -> np.ndarray:
        """Each channel's time without a fault, which its event rate is over. NaN if it has none."""
        grid = self.prepared.on_a_grid()
        n_valid = np.zeros(len(self.channels))
        for windows in cut_windows(grid, Counter()):
            np.add.at(n_valid, windows.channels.clip(min=0), 1)
        n_possible = sum(
            len(grid.window_positions(segment)) for segment in grid.recording.signal.segments
        )
        return np.where(n_valid, n_valid / n_possible, np.nan) * self.prepared.duration / 60

    def _is_positive(self, probabilities: np.ndarray) -> np.ndarray:
        return np.isin(decide(probabilities, self.config.event_threshold), self._main_columns)

    def _spans(self, windows: Windows) -> pd.DataFrame:
        """Return the time that each window stands for, and the *track* that it may merge within.

        A track is a stretch of the recording without a gap. If the windows are centred on the
        user's events, each stands for its event, and is a track of its own.
        """
        prepared = self.prepared
        if prepared.settings.centre_on:
            centres = [prepared.events[prepared.centre_events[number]] for number in windows.events]
            onsets = np.array([event.onset for event in centres])
            ends = onsets + np.array([event.duration for event in centres])
            tracks = windows.events
        else:
            onsets = windows.onsets
            ends = onsets + self._window_seconds
            tracks = np.searchsorted(self._segment_onsets, onsets, side="right")
        return pd.DataFrame(
            {"onset": onsets, "end": ends, "track": tracks, "channel": windows.channels}
        )
