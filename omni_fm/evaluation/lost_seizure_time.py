"""Measure how much of the true seizures is missing from the shard sets, in dropped windows.

A window is *dropped* if it has a *fault*: a stretch that is missing, saturated or flat. A shard set
counts such windows, but does not list them. So they are found by comparing the stored windows with
the *grid*: all the windows that fit in the recording. A *span* is a row (onset, end) in seconds.
"""

import numpy as np
import pandas as pd

from omni_fm.evaluation.labelling import LabelledWindows
from omni_fm.shards.settings import distinct_preprocessing, shard_set_of_recordings
from omni_fm.signals.coverage import covered_length
from omni_fm.signals.faults import FAULTS

_KEYS = ["dataset", "recording"]
_ROUNDING = 1e-4  # seconds


def lost_seizure_time_notes(labelled: LabelledWindows, tested: np.ndarray) -> list[str]:
    """Say how much of the seizures in the ``tested`` recordings no stored window covers.

    ``tested`` is a mask over the table of recordings. The list is empty if nothing is lost.
    """
    if labelled.labels.seizures is None:
        return []
    recordings = labelled.cohort.recordings
    numbered = recordings.loc[tested, _KEYS].reset_index(names="number")
    seizures = labelled.labels.seizures.events[[*_KEYS, "onset", "duration", "channel"]]
    seizures = seizures[seizures["duration"] > 0].merge(numbered, on=_KEYS)
    seizures["lost"] = _lost_seconds(labelled, seizures)
    affected = seizures[seizures["lost"] > _ROUNDING]
    if affected.empty:
        return []

    affected_recordings = recordings.iloc[affected["number"].unique()]
    counts = affected_recordings[list(FAULTS)].sum()
    # A shard set does not say where a recording's gaps are, so those count as lost too.
    bound = "up to " if (affected_recordings["segments"] > 1).any() else ""
    share = affected["lost"].sum() / seizures["duration"].sum()
    worst_share = (affected["lost"] / affected["duration"]).max()
    if counts["saturated"]:
        remedy = "Shard again with keep=saturated to score clipped windows."
    elif counts["flat"] and _keeps_clipped_windows(labelled, tested):
        remedy = "Shard again with keep=flat,saturated to score dead channels too."
    elif counts["flat"]:
        remedy = (
            "Shard again with keep=saturated to score clipped windows, or with "
            "keep=flat,saturated to score dead channels too."
        )
    else:
        remedy = "Windows with missing samples cannot be kept. Check the export."
    return [
        f"Dropped windows take {bound}{_percent(share)} of the seizure time in the test "
        f"recordings, as a mean over the channels. {len(affected):,} of {len(seizures):,} "
        f"seizures lose time, and the worst loses {_percent(worst_share)}. {remedy}"
    ]


def _keeps_clipped_windows(labelled: LabelledWindows, tested: np.ndarray) -> bool:
    all_settings = distinct_preprocessing(labelled.cohort.shards, tested)
    return all("saturated" in settings.keep for settings in all_settings)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "less than 0.1%"


def _lost_seconds(labelled: LabelledWindows, seizures: pd.DataFrame) -> np.ndarray:
    """Return the seconds that each seizure has lost, as a mean over the channels that it is on.

    The column ``number`` of ``seizures`` is a position in the table of recordings.
    """
    shards, recordings = labelled.cohort.shards, labelled.cohort.recordings
    lost = np.zeros(len(seizures))
    is_examined = recordings[list(FAULTS)].to_numpy().any(axis=1)
    is_examined &= np.isin(np.arange(len(recordings)), seizures["number"])
    rows = np.flatnonzero(is_examined[labelled.recording_of_window])
    windows = shards.index[["channel", "onset"]].iloc[rows]
    used_channels = shards.channels[shards.channels["left_out"].isna()]
    channels_by_recording = used_channels.groupby(_KEYS)["channel"]
    set_numbers = shard_set_of_recordings(shards)
    for number, stored in windows.groupby(labelled.recording_of_window[rows]):
        recording = recordings.iloc[number]
        settings = next(
            values
            for values in shards.manifests[set_numbers[number]]["preprocessing"]
            if values["modality"] == recording["modality"]
        )
        if settings["centre_on"]:  # such windows lie on no grid
            continue
        positions = np.flatnonzero(seizures["number"] == number)
        onsets_by_channel: dict[str | None, pd.Series]
        if settings["multichannel"]:
            onsets_by_channel = {None: stored["onset"]}
        else:
            # A channel that has lost all its windows is only in the table of channels.
            names = channels_by_recording.get_group(tuple(recording[_KEYS]))
            onsets_by_channel = {name: stored["onset"][stored["channel"] == name] for name in names}
        grid = _grid(recording, settings["stride"])
        lost[positions] = _mean_uncovered(
            seizures.iloc[positions], grid, onsets_by_channel, recording["window"]
        )
    return lost


def _grid(recording: pd.Series, stride: float) -> np.ndarray:
    """Return the spans of a recording's grid. If the recording has gaps, return all of time."""
    if recording["segments"] > 1:
        return np.array([[0.0, 1e9]])
    sfreq, window = recording["sfreq"], recording["window"]
    steps = np.arange(int(recording["duration"] / stride) + 1)
    onsets = np.rint(steps * (stride * sfreq)) / sfreq
    onsets = onsets[onsets + window <= recording["duration"] + _ROUNDING]
    return np.column_stack([onsets, onsets + window])


def _mean_uncovered(
    seizures: pd.DataFrame,
    grid: np.ndarray,
    onsets_by_channel: dict[str | None, pd.Series],
    window_seconds: float,
) -> np.ndarray:
    """Return the seconds of each seizure that the grid covers and the stored windows do not."""
    starts = seizures["onset"].to_numpy()
    ends = starts + seizures["duration"].to_numpy()
    possible = covered_length(grid, starts, ends)
    lost, n_channels = np.zeros(len(seizures)), np.zeros(len(seizures))
    for channel, onsets in onsets_by_channel.items():
        is_on_channel = seizures["channel"].isna() | (seizures["channel"] == channel)
        counts = is_on_channel.to_numpy() | (channel is None)
        stored = covered_length(np.column_stack([onsets, onsets + window_seconds]), starts, ends)
        lost += np.where(counts, possible - stored, 0).clip(min=0)
        n_channels += counts
    return lost / n_channels.clip(min=1)
