"""Turn the seizure probabilities of windows into events. ``evaluate`` and ``predict`` share this.

A ``Decoding`` holds the settings. A *span* is a table row with an ``onset`` and an ``end`` in
seconds. Its ``track`` numbers the signal that it lies in: a recording, or one of its channels. A
*moment* is all channels at one time. A *stretch* is a run of windows that follow each other at the
recording's stride. No step here looks beyond a stretch, so no event crosses a gap. Scores are
*log-odds*: log(p / (1 - p)) for a probability p.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from omni_fm.models.decoding import Decoding

# In float32, a probability cannot come much closer to 1 than this.
_LEAST_PROBABILITY = 1e-7
_ROUNDING = 1e-4  # seconds


def log_odds(probabilities: np.ndarray | float) -> np.ndarray:
    """Return finite log-odds."""
    values = np.asarray(probabilities, np.float64)
    return np.asarray(logit(values.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)))


def pool_channels(moments: np.ndarray, scores: np.ndarray, top_channels: int | None) -> np.ndarray:
    """Return each moment's mean score over its highest channels, or over all if that is None.

    ``moments`` numbers the moment of each score from 0, and leaves no number out.
    """
    if top_channels:
        order = np.lexsort((-scores, moments))
        moments, scores = moments[order], scores[order]
        is_top = np.arange(len(moments)) - np.searchsorted(moments, moments) < top_channels
        moments, scores = moments[is_top], scores[is_top]
    return np.bincount(moments, scores) / np.bincount(moments)


@dataclass(frozen=True)
class ScoreSeries:
    """One score for each moment of some tracks, in the order of track and time.

    All attributes have the shape (n_moments,). ``stretch`` numbers the stretches from 0.
    """

    track: np.ndarray
    stretch: np.ndarray
    onset: np.ndarray
    end: np.ndarray
    score: np.ndarray

    @classmethod
    def smoothed(cls, moments: pd.DataFrame, seconds: float) -> Self:
        """Average each moment's score with those within ``seconds / 2`` in its stretch.

        ``moments`` are spans with a ``score`` and a ``stretch``, which is unique within a track.
        """
        moments = moments.sort_values(["track", "onset"])
        track, onset = moments["track"].to_numpy(), moments["onset"].to_numpy(float)
        is_first = np.ones(len(moments), bool)
        is_first[1:] = (np.diff(track) != 0) | (np.diff(moments["stretch"]) != 0)
        stretch = np.cumsum(is_first) - 1
        # On this clock the stretches follow each other, too far apart for the average to reach.
        steps = np.where(is_first, seconds + 1, np.diff(onset, prepend=0))
        clock = np.cumsum(steps)
        first = np.searchsorted(clock, clock - seconds / 2 - _ROUNDING)
        stop = np.searchsorted(clock, clock + seconds / 2 + _ROUNDING)
        sums = np.append(0, np.cumsum(moments["score"].to_numpy(float)))
        score = (sums[stop] - sums[first]) / (stop - first)
        return cls(track, stretch, onset, moments["end"].to_numpy(float), score)

    def events(self, decoding: Decoding, threshold: float) -> pd.DataFrame:
        """Find the events, for a ``threshold`` that is a probability.

        Return spans in the order of track and time, each with its highest ``probability``.
        """
        level = log_odds(threshold)
        # Hysteresis: take the runs above the lower level, and keep those that reach the threshold.
        rows = np.flatnonzero(self.score >= level - decoding.hysteresis)
        first, last = self._groups(rows, rows, np.diff(rows) == 1)
        peaks = _maxima(self.score[rows], np.searchsorted(rows, first))
        reaches = peaks >= level
        first, last, peaks = first[reaches], last[reaches], peaks[reaches]

        is_close = self.onset[first[1:]] - self.end[last[:-1]] <= decoding.merge + _ROUNDING
        merged_first, merged_last = self._groups(first, last, is_close)
        peaks = _maxima(peaks, np.searchsorted(first, merged_first))

        onsets, ends = self.onset[merged_first], self.end[merged_last]
        table = pd.DataFrame(
            {
                "track": self.track[merged_first],
                "onset": onsets,
                "end": ends,
                "probability": expit(peaks),
            }
        )
        return table[ends - onsets >= decoding.min_duration - _ROUNDING].reset_index(drop=True)

    def _groups(
        self, first: np.ndarray, last: np.ndarray, continues: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Join each run of moments, ``first`` to ``last``, to the next if it ``continues`` it.

        Runs in different stretches stay apart. Return the first and last moment of each group.
        """
        if not len(first):
            return first, last
        is_joined = continues & (np.diff(self.stretch[first]) == 0)
        return first[np.append(True, ~is_joined)], last[np.append(~is_joined, True)]


def _maxima(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the maximum from each start up to the next."""
    return np.maximum.reduceat(values, starts) if len(starts) else np.empty(0)
