"""Writes predicted events for other tools: BIDS, MNE and SzCORE."""

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from omni_fm.evaluation.events import merged
from omni_fm.extension.recordings import Segment
from omni_fm.signals.prepared import Prepared
from omni_fm.storage import atomic, write_json
from omni_fm.tables.writing import write_sheet

# SzCORE needs a date. A recording's own could identify a patient, so this is EDF+'s for none.
_NO_DATE = "1985-01-01 00:00:00"
_SZCORE = [
    "onset",
    "duration",
    "eventType",
    "confidence",
    "channels",
    "dateTime",
    "recordingDuration",
]


def write_bids(path: Path, events: pd.DataFrame) -> None:
    write_sheet(path, list(events), events.itertuples(index=False))
    described = {
        "trial_type": "The class that a model gave. No person has reviewed it.",
        "channel": "The channel, after the model's montage. n/a is all of them.",
        "probability": "The highest probability of that class within the event.",
    }
    write_json(path.with_suffix(".json"), {k: {"Description": v} for k, v in described.items()})


def write_annotations(path: Path, events: pd.DataFrame, prepared: Prepared) -> None:
    """They are on the clock and the channels of MNE's ``Raw``, which has no gaps and no montage."""
    stored = [channel.name for channel in prepared.recording.signal.channels]
    contacts = {
        derivation.name: [own.header.name for own in derivation.inputs]
        for derivation in prepared.derivations
        if all(stored.count(own.header.name) == 1 for own in derivation.inputs)
    }
    annotations = mne.Annotations(
        _without_gaps(events["onset"].to_numpy(), prepared.recording.signal.segments),
        events["duration"].to_numpy(),
        events["trial_type"].tolist(),
        ch_names=[contacts.get(name, []) for name in events["channel"]],
    )
    with atomic(path) as temporary:
        named = temporary.with_name(f"{temporary.name}-annot.fif")  # MNE goes by the ending
        annotations.save(named, overwrite=True, verbose="error")
        named.replace(temporary)


def _without_gaps(onsets: np.ndarray, segments: Sequence[Segment]) -> np.ndarray:
    starts, stored = np.array([(s.onset, s.stored_at) for s in segments]).T
    within = (np.searchsorted(starts, onsets + 1e-6) - 1).clip(min=0)
    return onsets - starts[within] + stored[within]


def write_szcore(path: Path, seizures: pd.DataFrame, seconds: float) -> None:
    """A seizure is one row whatever its channels, and a recording without any is one of `bckg`."""
    spans = seizures.assign(end=seizures["onset"] + seizures["duration"], trial_type="sz")
    joined = merged(spans[["trial_type", "onset", "end", "probability"]], ["trial_type"])
    rows: list[tuple[float, float, str, float | None]] = [
        (row.onset, round(row.end - row.onset, 6), "sz", row.probability)
        for row in joined.itertuples()
    ]
    rows = rows or [(0.0, seconds, "bckg", None)]
    write_sheet(path, _SZCORE, ((*row, None, _NO_DATE, seconds) for row in rows))
