"""Find the events of one recording, from its chunks of windows with their probabilities.

There are two ways. A model with a *decoding* uses the steps that were chosen for it in fine-tuning,
and ``DecodedEvents`` applies them. For any other model, ``WindowEvents`` joins positive windows.

Both give *spans*: rows with an ``onset`` and an ``end`` in seconds, a ``probability``, and the
positions of a class (``label``) and of a ``channel``, which is -1 for all channels. The model's
``findings`` say which classes are reported, and whether events are found on each channel.
"""

import numpy as np
import pandas as pd

from omni_fm.evaluation.decoding import ScoreSeries, log_odds, pool_channels
from omni_fm.evaluation.events import detections, mean_over_channels, merged
from omni_fm.evaluation.thresholds import decide
from omni_fm.models.config import ModelConfig
from omni_fm.models.decoding import Decoding
from omni_fm.signals.prepared import ALL_CHANNELS, PreparedRecording
from omni_fm.signals.stretches import stretch_numbers
from omni_fm.signals.windows import Windows

CONFIDENT = 0.9  # from this probability on, a single channel counts as confident

_ROUNDING = 1e-6  # seconds
# Positive windows are joined only if they agree in these columns. On a regular grid of windows, a
# `track` is a segment without a gap. If windows are centred on annotations, such as candidate HFOs,
# each is a track of its own, so two are never joined.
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


class WindowEvents:
    """Make an event of each run of positive windows. Only those windows are kept in memory.

    Attributes
    ----------
    n_outvoted : int
        The number of onsets at which some channel's probability of the ``main_columns`` reaches
        ``CONFIDENT``, although the mean over the channels is not given one of those classes.
    """

    def __init__(
        self,
        config: ModelConfig,
        prepared: PreparedRecording,
        main_columns: list[int],
        merge: float,
        min_duration: float,
    ) -> None:
        self.n_outvoted = 0
        self._config = config
        self._prepared = prepared
        self._main_columns = main_columns
        self._merge = merge
        self._min_duration = min_duration
        self._detections: list[pd.DataFrame] = []

    def add(self, windows: Windows, probabilities: np.ndarray) -> None:
        """Add a chunk of windows and their probabilities, (n_windows, n_classes)."""
        config, threshold = self._config, self._config.event_threshold
        spans = self._window_spans(windows)
        are_single_channel = (windows.channels != ALL_CHANNELS).all()
        if config.findings.on_all_channels and are_single_channel:
            is_confident = probabilities[:, self._main_columns].sum(axis=1) >= CONFIDENT
            # From here on, there is one span and one row of probabilities for each onset.
            spans, probabilities = mean_over_channels(spans, probabilities)
            spans = spans.assign(channel=ALL_CHANNELS)
            has_confident_channel = spans["onset"].isin(windows.onsets[is_confident])
            is_positive = np.isin(decide(probabilities, threshold), self._main_columns)
            self.n_outvoted += int((has_confident_channel & ~is_positive).sum())
        event_classes = [config.classes.index(name) for name in config.findings.classes]
        new_detections = detections(spans, probabilities, threshold, event_classes)
        if len(new_detections):
            # Join the detections that touch each other now, to save memory.
            self._detections.append(merged(new_detections, _EVENT_KEYS))

    def spans(self) -> pd.DataFrame:
        """Join the close detections, and then drop the short events."""
        table = merged(pd.concat(self._detections or [_NO_DETECTIONS]), _EVENT_KEYS, self._merge)
        return table[table["end"] - table["onset"] >= self._min_duration - _ROUNDING]

    def _window_spans(self, windows: Windows) -> pd.DataFrame:
        """Return the time that each window stands for: its own, or its annotation's."""
        prepared = self._prepared
        if prepared.settings.centre_on:
            # `prepared.events` lists all annotations, and `centre_events` has the positions in that
            # list of those that get a window. `windows.events` has positions in `centre_events`.
            tracks = windows.events
            annotations = [prepared.events[prepared.centre_events[track]] for track in tracks]
            onsets = np.array([annotation.onset for annotation in annotations])
            ends = onsets + np.array([annotation.duration for annotation in annotations])
        else:
            onsets = windows.onsets
            ends = onsets + prepared.settings.samples / prepared.settings.sfreq
            tracks = np.searchsorted(prepared.segment_onsets, onsets, side="right")
        return pd.DataFrame(
            {"onset": onsets, "end": ends, "track": tracks, "channel": windows.channels}
        )


class DecodedEvents:
    """Find seizures as ``evaluate`` does. It keeps four bytes for each window."""

    n_outvoted = 0  # the decoding has chosen how many channels must agree

    def __init__(
        self, config: ModelConfig, prepared: PreparedRecording, decoding: Decoding
    ) -> None:
        self._config = config
        self._prepared = prepared
        self._decoding = decoding
        self._n_channels = 1 if prepared.settings.multichannel else len(prepared.derivations)
        # For each chunk: its distinct onsets, the log-odds (n_onsets, n_channels) with NaN for a
        # dropped window, and the score of each onset over the channels.
        self._onsets: list[np.ndarray] = []
        self._channel_scores: list[np.ndarray] = []
        self._pooled_scores: list[np.ndarray] = []

    def add(self, windows: Windows, probabilities: np.ndarray) -> None:
        """Add a chunk of windows and their probabilities of background and seizure."""
        scores = log_odds(probabilities[:, 1])
        onsets, moments = np.unique(windows.onsets, return_inverse=True)
        table = np.full((len(onsets), self._n_channels), np.nan, np.float32)
        table[moments, windows.channels.clip(min=0)] = scores
        self._onsets.append(onsets)
        self._channel_scores.append(table)
        self._pooled_scores.append(pool_channels(moments, scores, self._decoding.top_channels))

    def spans(self) -> pd.DataFrame:
        """Decode the pooled scores, or else each channel's."""
        if self._config.findings.on_all_channels or self._prepared.settings.multichannel:
            return self._decode(np.concatenate(self._pooled_scores), ALL_CHANNELS)
        table = np.concatenate(self._channel_scores)
        return pd.concat(self._decode(table[:, n], n) for n in range(self._n_channels))

    def channel_scores(self, spans: pd.DataFrame) -> np.ndarray:
        """Return each channel's mean log-odds in each span, (n_spans, n_channels), or NaN."""
        onsets, table = np.concatenate(self._onsets), np.concatenate(self._channel_scores)
        settings = self._prepared.settings
        last_onsets = spans["end"] - settings.samples / settings.sfreq
        firsts = np.searchsorted(onsets, spans["onset"] - _ROUNDING)
        stops = np.searchsorted(onsets, last_onsets + _ROUNDING)
        means = np.empty((len(spans), self._n_channels))
        for row, (first, stop) in enumerate(zip(firsts, stops, strict=True)):
            means[row] = np.ma.masked_invalid(table[first:stop]).mean(axis=0).filled(np.nan)
        return means

    def _decode(self, scores: np.ndarray, channel: int) -> pd.DataFrame:
        prepared, settings = self._prepared, self._prepared.settings
        onsets = np.concatenate(self._onsets)
        moments = pd.DataFrame(
            {
                "track": 0,
                "stretch": stretch_numbers(
                    onsets, settings.stride, settings.sfreq, prepared.segment_onsets
                ),
                "onset": onsets,
                "end": onsets + settings.samples / settings.sfreq,
                "score": scores,
            }
        ).dropna()
        assert self._config.event_threshold is not None
        series = ScoreSeries.smoothed(moments, self._decoding.smoothing)
        events = series.events(self._decoding, self._config.event_threshold)
        return events.assign(label=1, channel=channel)
