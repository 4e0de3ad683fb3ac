"""Write predicted events in the formats of other tools: BIDS, MNE and the SzCORE benchmark.

``events`` always has the columns ``onset``, ``duration``, ``trial_type``, ``channel``,
``probability`` and ``clipped``. ``trial_type`` is the BIDS name for the class, and ``channel`` is
empty for an event on all channels. A ``PreparedRecording`` is an open recording with its
preprocessing settings.
"""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from omni_fm.evaluation.events import merged
from omni_fm.extension.recordings import Segment
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.storage import atomic, write_json
from omni_fm.tables.writing import write_sheet

# SzCORE needs a date. The real one could identify a patient, so write the date that EDF+ uses for
# "unknown".
_UNKNOWN_DATE = "1985-01-01 00:00:00"
_SZCORE_COLUMNS = [
    "onset",
    "duration",
    "eventType",
    "confidence",
    "channels",
    "dateTime",
    "recordingDuration",
]
_COLUMN_DESCRIPTIONS = {
    "trial_type": "The class that a model gave. No person has reviewed it.",
    "channel": "The channel, after the model's montage. n/a is all of them.",
    "probability": "The highest probability of that class within the event.",
    "clipped": "The share of the event's time, from 0 to 1, that lies in windows whose signal was "
    "partly clipped: on the event's channel, or on any channel if it has none. Above 0, the model "
    "saw a distorted signal.",
    "leading_channels": "The channels with the highest scores in the event, the highest first.",
}


def write_bids(path: Path, events: pd.DataFrame) -> None:
    """Write a BIDS events file, and the JSON sidecar that explains its columns."""
    write_sheet(path, list(events), events.itertuples(index=False))
    sidecar = {
        column: {"Description": text}
        for column, text in _COLUMN_DESCRIPTIONS.items()
        if column in events
    }
    write_json(path.with_suffix(".json"), sidecar)


def write_annotations(path: Path, events: pd.DataFrame, prepared: PreparedRecording) -> None:
    """Write annotations that fit the recording as MNE reads it.

    MNE sees neither gaps nor the montage. So the gaps are removed from the onsets, and an event on
    a derivation such as ``A1-A2`` is put on the stored channels that the derivation is made from.
    """
    file_channels = [channel.name for channel in prepared.recording.signal.channels]
    contacts_by_channel = {}
    for derivation in prepared.derivations:
        contacts = [channel.header.name for channel in derivation.inputs]
        # MNE renames channels that share a name, so an annotation could not refer to those.
        if all(file_channels.count(name) == 1 for name in contacts):
            contacts_by_channel[derivation.name] = contacts
    annotations = mne.Annotations(
        _without_gaps(events["onset"].to_numpy(), prepared.recording.signal.segments),
        events["duration"].to_numpy(),
        events["trial_type"].tolist(),
        ch_names=[contacts_by_channel.get(name, []) for name in events["channel"]],
    )
    with atomic(path) as temporary:
        with_suffix = temporary.with_name(f"{temporary.name}-annot.fif")  # MNE needs this ending
        annotations.save(with_suffix, overwrite=True, verbose="error")
        with_suffix.replace(temporary)


def write_szcore(path: Path, seizures: pd.DataFrame, recording_seconds: float) -> None:
    """Write one row for each seizure, or one row of background (``bckg``) if there is none.

    Seizures that overlap in time are joined, even if they are on different channels.
    """
    spans = seizures.assign(end=seizures["onset"] + seizures["duration"], trial_type="sz")
    joined = merged(spans[["trial_type", "onset", "end", "probability"]], ["trial_type"])
    rows: list[tuple[float, float, str, float | None]] = [
        (seizure.onset, round(seizure.end - seizure.onset, 6), "sz", seizure.probability)
        for seizure in joined.itertuples()
    ]
    if not rows:
        rows.append((0.0, recording_seconds, "bckg", None))
    channels = None  # written as n/a
    full_rows = ((*row, channels, _UNKNOWN_DATE, recording_seconds) for row in rows)
    write_sheet(path, _SZCORE_COLUMNS, full_rows)


def _without_gaps(onsets: np.ndarray, segments: Sequence[Segment]) -> np.ndarray:
    """Turn times that count the gaps between segments into times that do not."""
    clock_starts = np.array([segment.onset for segment in segments])
    # `stored_at` is the seconds of signal stored before a segment.
    stored_starts = np.array([segment.stored_at for segment in segments])
    # Find the last segment that starts at or before each onset. The 1e-6 s allows for rounding.
    segment_of_onset = (np.searchsorted(clock_starts, onsets + 1e-6) - 1).clip(min=0)
    return onsets - clock_starts[segment_of_onset] + stored_starts[segment_of_onset]
