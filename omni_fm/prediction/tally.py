"""Accumulate one recording's predictions into events, a ranking of channels, and a heat map.

Terms used here:

- A ``PreparedRecording`` is an open recording with the settings that cut it into windows.
- Windows usually lie on a regular *grid*. If the setting ``centre_on`` lists labels, each window is
  instead centred on an *annotation* with such a label, such as a candidate HFO that the user gave.
- The model's ``findings`` say which classes are reported as events, which of them mean a seizure,
  and whether events are found over all channels together (``on_all_channels``).
"""

import math
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd

from omni_fm.evaluation.aggregation import probability_columns
from omni_fm.evaluation.thresholds import decide
from omni_fm.models.config import ModelConfig
from omni_fm.prediction.clipped_time import ClippedTime
from omni_fm.prediction.event_finders import DecodedEvents, WindowEvents
from omni_fm.prediction.rules import EventRules
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import Windows, cut_windows

_LEADING_CHANNELS = 3  # named for each decoded event
_MAP_COLUMNS = 600  # the heat map divides the recording into about this many time bins, or fewer


class Tally:
    """The running totals of one prediction.

    Attributes
    ----------
    main_classes : list of str
        The classes whose summed probability, the *main probability*, ranks the channels and
        colours the heat map. They are the seizure classes if the model has any, and otherwise the
        last class that it reports.
    channels : list of str
        The channels' names, or the single name ``all`` if each window holds all channels.
    end : float
        The recording's end, in seconds.
    n_windows, n_positive : ndarray, shape (n_channels,)
        How many windows got a prediction, and how many of those were given a main class.
    finder : WindowEvents or DecodedEvents
    clipped : ClippedTime
        When the windows that got a prediction were clipped.
    """

    def __init__(self, config: ModelConfig, prepared: PreparedRecording, rules: EventRules) -> None:
        self.config = config
        self.prepared = prepared
        settings = prepared.settings
        self.main_classes = _main_classes(config)
        self._main_columns = [config.classes.index(name) for name in self.main_classes]
        self.channels = ["all"] if settings.multichannel else prepared.channel_names
        self.n_windows = np.zeros(len(self.channels), np.int64)
        self.n_positive = np.zeros(len(self.channels), np.int64)
        self.finder: WindowEvents | DecodedEvents
        if config.decoding and not settings.centre_on:
            self.finder = DecodedEvents(config, prepared, config.decoding)
        else:
            merge, min_duration = rules.merge or 0, rules.min_duration or 0
            self.finder = WindowEvents(config, prepared, self._main_columns, merge, min_duration)
        self.clipped = ClippedTime(prepared)
        self._probability_sums = np.zeros((len(self.channels), len(config.classes)))

        self.end = prepared.recording.signal.segments[-1].end
        self._window_seconds = settings.samples / settings.sfreq
        # On a grid, a time bin that is shorter than the stride could hold no window.
        shortest_bin = 0 if settings.centre_on else settings.stride
        self._bin_seconds = max(self.end / _MAP_COLUMNS, shortest_bin)
        n_bins = math.ceil(self.end / self._bin_seconds)
        self._map = np.full((len(self.channels), n_bins), np.nan)

    def add(self, windows: Windows, probabilities: np.ndarray) -> None:
        """Add a chunk of windows and their probabilities, (n_windows, n_classes), to the totals."""
        self.finder.add(windows, probabilities)
        channels = _channel_rows(windows)
        main_probability = probabilities[:, self._main_columns].sum(axis=1)
        np.add.at(self._probability_sums, channels, probabilities)
        np.add.at(self.n_windows, channels, 1)
        self.clipped.add(windows)
        np.add.at(self.n_positive, channels, self._is_positive(probabilities))
        midpoints = windows.onsets + self._window_seconds / 2
        time_bins = (midpoints / self._bin_seconds).astype(int)
        np.fmax.at(self._map, (channels, time_bins), main_probability)

    def events(self) -> pd.DataFrame:
        """Return the events in order of time, with the columns of a BIDS events file."""
        table = self._spans
        # ALL_CHANNELS is -1, so it selects the final None: such an event names no channel.
        names_then_none = np.array([*self.channels, None], object)
        events = pd.DataFrame(
            {
                "onset": table["onset"].round(6),
                "duration": (table["end"] - table["onset"]).round(6),
                "trial_type": np.array(self.config.classes, object)[table["label"]],
                "channel": names_then_none[table["channel"]],
                "probability": table["probability"].astype(float).round(6),
            }
        ).reset_index(drop=True)
        if self._scores_in_events is not None:
            events["leading_channels"] = list(map(self._leading_channels, self._scores_in_events))
        return self.clipped.mark(events)

    def ranking(self) -> tuple[str, pd.DataFrame]:
        """Return the name of the column that ranks the channels, and the table of channels.

        The channels are sorted by their mean main probability, highest first. If the windows are
        centred on annotations, they are sorted by their positive windows per minute instead. With
        decoded events, they are sorted by their scores in those, which hours of background would
        otherwise drown.
        """
        main_name = " + ".join(self.main_classes)
        n_windows = np.where(self.n_windows, self.n_windows, np.nan)  # avoids dividing by 0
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
        if self._scores_in_events is not None and len(self._scores_in_events):
            ranked_by = "log-odds in events"
            table[ranked_by] = pd.DataFrame(self._scores_in_events).mean()
        table["windows"] = self.n_windows
        table = table.sort_values(ranked_by, ascending=False, kind="stable").round(6)
        table.insert(0, "rank", range(1, len(table) + 1))
        return ranked_by, table

    def probability_map(self) -> pd.DataFrame:
        """Return the heat map: the highest main probability of each channel (row) and time bin.

        Each column is labelled with the end of its bin, in seconds. A bin without windows is NaN.
        """
        bin_ends = self._bin_seconds * np.arange(1, self._map.shape[1] + 1)
        return pd.DataFrame(self._map, self.channels, bin_ends)

    @cached_property
    def valid_minutes(self) -> np.ndarray:
        """The minutes of each channel that are not flat, missing or saturated, or NaN if none are.

        Event rates are divided by this. It is estimated by cutting the whole recording into
        windows on a grid, without overlap, and taking the share of them that are valid.
        """
        grid = self.prepared.on_a_grid()
        n_valid = np.zeros(len(self.channels))
        # cut_windows yields only valid windows. Its count of the dropped ones is not needed here.
        for windows in cut_windows(grid, dropped=Counter()):
            np.add.at(n_valid, _channel_rows(windows), 1)
        n_possible = sum(
            len(grid.window_positions(segment)) for segment in grid.recording.signal.segments
        )
        return np.where(n_valid, n_valid / n_possible, np.nan) * self.prepared.duration / 60

    @cached_property
    def _spans(self) -> pd.DataFrame:
        return self.finder.spans().sort_values(["onset", "channel"])

    @cached_property
    def _scores_in_events(self) -> np.ndarray | None:
        """Each channel's mean log-odds in each event, if the events are decoded over channels."""
        is_pooled = self.config.findings.on_all_channels and not self.prepared.settings.multichannel
        if isinstance(self.finder, DecodedEvents) and is_pooled:
            return self.finder.channel_scores(self._spans)
        return None

    def _leading_channels(self, scores: np.ndarray) -> str:
        highest = pd.Series(scores, self.channels).dropna().nlargest(_LEADING_CHANNELS)
        return ", ".join(highest.index)

    def _is_positive(self, probabilities: np.ndarray) -> np.ndarray:
        """Return a mask of the rows of probabilities that are given a main class."""
        return np.isin(decide(probabilities, self.config.event_threshold), self._main_columns)


def _main_classes(config: ModelConfig) -> list[str]:
    if config.findings.seizures:
        return config.findings.seizures
    if config.findings.classes:
        return [config.findings.classes[-1]]
    return [config.classes[-1]]


def _channel_rows(windows: Windows) -> np.ndarray:
    """Return each window's row in the totals. Multi-channel windows (channel -1) use row 0."""
    return windows.channels.clip(min=0)
