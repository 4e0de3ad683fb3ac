"""Decide which windows are dropped for a fault, and which of the others are clipped.

A *fault* is a stretch that is missing, saturated or flat, and ``clipping.py`` says what *clipped*
means. A *run* is a row (start, stop) of sample numbers. A *derivation* is a channel after the
montage, and its *inputs* are the stored channels that it is made from. ``windows.py`` describes
the array ``window_positions``.
"""

from collections import Counter

import numpy as np

from omni_fm.signals.chunk_reader import RunKind
from omni_fm.signals.faults import FAULTS, Fault
from omni_fm.signals.prepared import ALL_CHANNELS, PreparedRecording
from omni_fm.signals.runs import joined_runs

# Maps a stored channel's position and a kind of run to those runs. They are counted from the
# segment's start, in samples at the windows' sampling rate.
ChannelRuns = dict[tuple[int, RunKind], np.ndarray]

_NO_FAULT = len(FAULTS)  # used beside indices into FAULTS, and larger than all of them
_ROUNDING = 1e-6  # allows for rounding errors when two times are compared


def drop_faulty_windows(
    prepared: PreparedRecording,
    window_positions: np.ndarray,
    runs: ChannelRuns,
    dropped: Counter[tuple[int, Fault]],
    faulty: set[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each window without a fault, and a mask of those that are clipped.

    The other windows are counted in ``dropped``. The stored channels that have a fault are added
    to ``faulty``.
    """
    faulty.update(position for position, kind in runs if kind != "clipped")
    fault_table, clipped_table = _examine(prepared, window_positions["start"], runs, faulty)
    if prepared.settings.multichannel:
        window_faults, is_clipped = fault_table.min(axis=1), clipped_table.max(axis=1)
    else:
        # A position that stands for all channels becomes one single-channel window for each.
        channels = window_positions["channel"][:, None]
        is_window = (channels == ALL_CHANNELS) | (channels == np.arange(len(prepared.derivations)))
        rows, columns = np.nonzero(is_window)
        window_positions = window_positions[rows]
        window_positions["channel"] = columns
        window_faults, is_clipped = fault_table[rows, columns], clipped_table[rows, columns]
    has_fault = window_faults != _NO_FAULT
    dropped.update(
        (int(channel), FAULTS[index])
        for channel, index in zip(
            window_positions["channel"][has_fault], window_faults[has_fault], strict=True
        )
    )
    return window_positions[~has_fault], is_clipped[~has_fault]


def _examine(
    prepared: PreparedRecording, starts: np.ndarray, runs: ChannelRuns, faulty: set[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each window's fault, and whether it is clipped, as (n_starts, n_derivations) each.

    A fault is an index into ``FAULTS`` (the lowest, if several apply), or ``_NO_FAULT``.
    """
    faults = np.full((len(starts), len(prepared.derivations)), _NO_FAULT)
    clipped = np.full(faults.shape, False)
    if not runs:
        return faults, clipped
    stops = starts + prepared.settings.samples
    keep = prepared.settings.keep
    drops_stuck_windows = "saturated" in keep and "flat" not in keep
    for column, derivation in enumerate(prepared.derivations):
        for channel in derivation.inputs:
            has_fault = {
                fault: _overlaps(starts, stops, runs[channel.position, fault])
                for fault in FAULTS
                if (channel.position, fault) in runs
            }
            clipped_runs = runs.get((channel.position, "clipped"))
            if clipped_runs is not None:
                clipped[:, column] |= _overlaps(starts, stops, clipped_runs)
                # A window that is stuck at one level from start to end holds no signal.
                if drops_stuck_windows and (is_stuck := _inside(starts, stops, clipped_runs)).any():
                    has_fault["flat"] = has_fault.get("flat", False) | is_stuck
                    faulty.add(channel.position)
            for fault, rows in has_fault.items():
                faults[rows, column] = np.minimum(faults[rows, column], FAULTS.index(fault))
    return faults, clipped


def _overlaps(starts: np.ndarray, stops: np.ndarray, runs: np.ndarray) -> np.ndarray:
    # A window overlaps a run if more runs begin before its end than end by its start.
    n_begun = np.searchsorted(np.sort(runs[:, 0]), stops - _ROUNDING)
    n_ended = np.searchsorted(np.sort(runs[:, 1]), starts + _ROUNDING)
    return n_begun > n_ended


def _inside(starts: np.ndarray, stops: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Mark the windows that lie within one run. Runs that overlap count as one."""
    joined = joined_runs(runs, gap=-_ROUNDING)
    # After resampling, a run's ends may miss those of a window by a fraction of a sample.
    n_begun = np.searchsorted(joined[:, 0], starts + 1 - _ROUNDING)
    n_ended = np.searchsorted(joined[:, 1], stops - 1 + _ROUNDING)
    return n_begun > n_ended
