"""Compute the context of a window: four statistics of the whole channel that it comes from.

An encoder that sets ``needs.context`` gets them with each window, so that it can compare the
window with the rest of its channel. They are the mean, the SD, the peak-to-peak amplitude (all in
µV) and the kurtosis, over all windows of that channel in the recording.

The windows come from a shard set or from a recording's file. A *shard set* is a folder of stored
windows, in *blocks* of up to 64 windows of one recording. Its *index* is a table with one row for
each window.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from omni_fm.shards import format
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import cut_windows

N_STATISTICS = 4  # how many numbers the context has

_MIN_VARIANCE = 1e-12  # µV², so that the kurtosis of a flat channel is finite


def channel_statistics(
    pieces: Iterable[tuple[np.ndarray, np.ndarray]], channels: int
) -> np.ndarray:
    """Compute the statistics of each channel, in one pass over its windows.

    Parameters
    ----------
    pieces : iterable of (ndarray, ndarray)
        Each piece has the channel numbers of some windows, shape (n_windows,), and those windows
        in µV, shape (n_windows, 1, n_times).
    channels : int
        The number of channels.

    Returns
    -------
    ndarray, shape (n_channels, 4)
        The mean, the SD, the peak-to-peak amplitude and the kurtosis.
    """
    power_sums = np.zeros((5, channels))  # of the powers 0 to 4
    # Each channel is shifted by one of its values, because a large offset would cost precision.
    shifts = np.full(channels, np.nan)
    lowest = np.full(channels, np.inf)
    highest = np.full(channels, -np.inf)
    for channel_numbers, windows in pieces:
        is_new = np.isnan(shifts[channel_numbers])
        shifts[channel_numbers[is_new]] = windows[is_new, 0, 0]
        values = windows[:, 0] - shifts[channel_numbers, None]
        squares = values * values
        powers = (np.ones_like(values), values, squares, squares * values, squares * squares)
        power_sums += [
            np.bincount(channel_numbers, power.sum(axis=1), channels) for power in powers
        ]
        np.minimum.at(lowest, channel_numbers, values.min(axis=1))
        np.maximum.at(highest, channel_numbers, values.max(axis=1))
    n_samples = power_sums[0].clip(min=1)
    _, m1, m2, m3, m4 = power_sums / n_samples  # the raw moments
    variance = (m2 - m1**2).clip(min=_MIN_VARIANCE)
    kurtosis = (m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4) / variance**2
    return np.stack([shifts + m1, np.sqrt(variance), highest - lowest, kurtosis], axis=1)


def channel_statistics_of_shards(shards: ShardSet, recording: int) -> tuple[int, np.ndarray]:
    """Compute the context of every window of one recording in a shard set.

    Parameters
    ----------
    shards : ShardSet
    recording : int
        A position in ``shards.recordings``.

    Returns
    -------
    first_row : int
        The row of the recording's first window in ``shards.index``.
    context : ndarray of float32, shape (n_windows, 4)
    """
    blocks = blocks_of(shards)
    table = blocks.table[blocks.table["recording"] == recording]
    first_row = int(table["first_row"][0])
    end_row = first_row + int(table["windows"].sum())
    channel_numbers, names = pd.factorize(shards.index["channel"].iloc[first_row:end_row])
    rows_by_block = (block["first_row"] + np.arange(block["windows"]) for block in table)
    pieces = ((channel_numbers[rows - first_row], blocks.read(rows)) for rows in rows_by_block)
    statistics = channel_statistics(pieces, len(names)).astype(np.float32)
    return first_row, statistics[channel_numbers]


def channel_statistics_of_recording(prepared: PreparedRecording) -> np.ndarray:
    """Compute the statistics, shape (n_channels, 4), of a recording that is not in a shard set.

    ``prepared`` holds the recording and its settings, and its ``derivations`` are the channels
    after the montage. The windows are rounded to int16 first, so the result is the same as from a
    shard set.
    """
    # A multi-channel window has the channel -1, which is clipped to 0. The counts of dropped
    # windows are not needed.
    pieces = (
        (windows.channels.clip(min=0), format.decode(*format.encode(windows.signals)))
        for windows in cut_windows(prepared, dropped=Counter())
    )
    return channel_statistics(pieces, len(prepared.derivations))


def with_context(windows: np.ndarray, statistics: np.ndarray) -> np.ndarray:
    """Add a second channel to each window, whose first four samples are its context.

    Parameters
    ----------
    windows : ndarray, shape (n_windows, 1, n_times)
    statistics : ndarray, shape (n_windows, 4)

    Returns
    -------
    ndarray, shape (n_windows, 2, n_times)
    """
    context_channel = np.zeros(windows.shape, np.float32)
    context_channel[:, 0, :N_STATISTICS] = statistics
    return np.concatenate([windows, context_channel], axis=1)
