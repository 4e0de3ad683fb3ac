"""Write predicted events in the formats of other tools: BIDS, MNE and the SzCORE benchmark.

``events`` always has the columns ``onset``, ``duration``, ``trial_type``, ``channel`` and
``probability``.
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

# SzCORE needs a date. The recording's could identify a patient, so this is EDF+'s for "unknown".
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
}


def write_bids(path: Path, events: pd.DataFrame) -> None:
    """Write a BIDS events file, and the JSON sidecar that explains its columns."""
    write_sheet(path, list(events), events.itertuples(index=False))
    sidecar = {column: {"Description": text} for column, text in _COLUMN_DESCRIPTIONS.items()}
    write_json(path.with_suffix(".json"), sidecar)


def write_annotations(path: Path, events: pd.DataFrame, prepared: PreparedRecording) -> None:
    """Write annotations for the recording as MNE reads it: without gaps, and without a montage."""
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
    """Write a row for each seizure, whatever its channels, or one row of background if none."""
    spans = seizures.assign(end=seizures["onset"] + seizures["duration"], trial_type="sz")
    joined = merged(spans[["trial_type", "onset", "end", "probability"]], ["trial_type"])
    rows: list[tuple[float, float, str, float | None]] = [
        (seizure.onset, round(seizure.end - seizure.onset, 6), "sz", seizure.probability)
        for seizure in joined.itertuples()
    ]
    if not rows:
        rows.append((0.0, recording_seconds, "bckg", None))
    write_sheet(
        path, _SZCORE_COLUMNS, ((*row, None, _UNKNOWN_DATE, recording_seconds) for row in rows)
    )


def _without_gaps(onsets: np.ndarray, segments: Sequence[Segment]) -> np.ndarray:
    """Turn times on the recording's clock into seconds of stored signal."""
    clock_starts = np.array([segment.onset for segment in segments])
    stored_starts = np.array([segment.stored_at for segment in segments])
    segment_of_onset = (np.searchsorted(clock_starts, onsets + 1e-6) - 1).clip(min=0)
    return onsets - clock_starts[segment_of_onset] + stored_starts[segment_of_onset]
