"""Arrange single-channel windows by time and channel, in stretches without a gap.

A *moment* is all channels at one onset. A *stretch* is a run of moments that follow each other at
the recording's stride. A gap in the recording ends a stretch, and so does a moment without any
window, for example because it is in another part of the split.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

# Each onset is rounded to a sample, so the step between two can be off by one.
_TOLERANCE_SAMPLES = 1.01


class Stretch(NamedTuple):
    """The windows of one stretch.

    Attributes
    ----------
    onsets : ndarray, shape (n_moments,)
        Seconds on the recording's clock, in increasing order.
    positions : ndarray of int, shape (n_moments, n_channels)
        The position of each window among the given ones, or -1 where a channel has no window.
    """

    onsets: np.ndarray
    positions: np.ndarray


def stretch_numbers(
    onsets: np.ndarray, stride: float, sfreq: float, breaks: npt.ArrayLike = ()
) -> np.ndarray:
    """Number the stretch of each of one recording's distinct, increasing onsets, from 0.

    ``breaks`` are further times at which a stretch begins, if they are known.
    """
    steps = np.diff(onsets, prepend=onsets[:1] - stride)
    is_first = abs(steps - stride) > _TOLERANCE_SAMPLES / sfreq
    is_first[1:] |= np.diff(np.searchsorted(breaks, onsets, side="right")) > 0
    return np.cumsum(is_first)


def arrange(
    onsets: np.ndarray,
    channels: np.ndarray,
    stride: float,
    sfreq: float,
    breaks: npt.ArrayLike = (),
) -> Iterator[Stretch]:
    """Yield the stretches of one recording's windows, which may come in any order."""
    moment_onsets, moment_of_window = np.unique(onsets, return_inverse=True)
    channel_of_window, distinct_channels = pd.factorize(channels, sort=True)
    positions = np.full((len(moment_onsets), len(distinct_channels)), -1)
    positions[moment_of_window, channel_of_window] = np.arange(len(onsets))
    starts = np.flatnonzero(np.diff(stretch_numbers(moment_onsets, stride, sfreq, breaks))) + 1
    for parts in zip(np.split(moment_onsets, starts), np.split(positions, starts), strict=True):
        yield Stretch(*parts)
