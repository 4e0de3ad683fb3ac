"""Describe one recording without cutting it into windows.

A *shard set* is a folder of stored windows, with tables of subjects, recordings, channels and
events. A *description* holds one recording's rows in those tables. The rows have the columns that
omni-fm fills in, and *facts*: any other values that the corpus or the user's tables state, such as
a subject's age or whether a channel is in the seizure onset zone.

A ``PreparedRecording`` is a recording with the user's settings applied. Its *inputs* are the
channels as the file stores them, and its *derivations* are the channels after the montage. Its
*centre events* are the events on which windows are centred, and its *survey* is a few excerpts.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Facts, Signal
from omni_fm.shards.columns import FLOAT, TEXT, make_table
from omni_fm.signals.fingerprints import fingerprint
from omni_fm.signals.formats import stored_files
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.storage import digest

Rows = list[dict[str, Any]]

KEY_COLUMNS = dict.fromkeys(("dataset", "subject", "recording"), TEXT)
EVENT_COLUMNS = KEY_COLUMNS | {"onset": FLOAT, "duration": FLOAT, "label": TEXT, "channel": TEXT}

_SPLIT_BY_SPELLING = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "val", "valid", "dev"), "validation"),
    **dict.fromkeys(("test", "testing", "eval"), "test"),
}
# The columns that omni-fm fills in. A fact of the same name is stored as stated_NAME.
# A channel's `left_out` is the reason why it is not used, or null if it is used. Its `stored_sfreq`
# is the sampling rate in the original file.
_RESERVED_COLUMNS = {
    *("dataset", "subject", "recording", "channel", "onset", "duration", "event"),
    *("sfreq", "modality", "identified", "notch", "segments", "windows", "left_out", "unit"),
    *("checksum", "sketch", "window", "stored_sfreq", "unit_known", "contacts"),
    *("missing", "saturated", "flat"),
}
_RESERVED_EVENT_COLUMNS = _RESERVED_COLUMNS | {"label"}

# A checksum covers only evenly spaced excerpts of a large recording. Otherwise, adding one
# recording to a shard set would have to read all the others in full.
_N_EXCERPTS = 64
_EXCERPT_BYTES = 2**16
_EXCERPT_SAMPLES = 2**14
_CHECKSUM_DIGITS = 32


@dataclass(frozen=True)
class Description:
    """All that a shard set stores about one recording, apart from its windows.

    Attributes
    ----------
    subject, recording : dict
        Its row in the table of subjects, and in the table of recordings.
    channels : list of dict
        Its rows in the table of channels.
    events : pyarrow.Table or None
        Its events, if it has any. They are an Arrow table because a corpus can have millions.
    settings : dict
        The preprocessing that applies to it.
    warnings : list of str
    identity : dict
        Digests of everything that decides its windows. A later run compares them, to check that
        the stored windows are still right. The keys are stored too, and are used in messages.
    """

    subject: dict[str, Any]
    recording: dict[str, Any]
    channels: Rows
    events: pa.Table | None
    settings: dict[str, Any]
    warnings: list[str]
    identity: dict[str, str]


def describe(name: str, checksum: str | None, prepared: PreparedRecording) -> Description:
    """Describe the recording called ``name``.

    ``checksum`` comes from ``file_checksum`` or ``signal_checksum``.
    """
    recording = prepared.recording
    settings = prepared.settings
    # A recording whose subject is unknown counts as a subject of its own.
    subject_keys = {"dataset": recording.dataset, "subject": recording.subject or name}
    keys = subject_keys | {"recording": name}

    stated_split = recording.facts.get("split") or recording.subject_facts.get("split")
    computed = {
        "modality": settings.modality,
        "sfreq": settings.sfreq,
        "window": settings.samples / settings.sfreq,
        "duration": prepared.duration,
        "segments": len(recording.signal.segments),
        "notch": prepared.notch,
        "checksum": checksum,
        # A fingerprint of the signal that survives a change of format, unit or sampling rate.
        "sketch": " ".join(fingerprint(recording.signal, prepared.used_inputs)),
        "split": _standard_split(stated_split),
    }
    recording_row = keys | computed | _fact_columns(recording.facts)
    recording_row["split"] = computed["split"]  # the fact may have another spelling

    subject_facts = _fact_columns(recording.subject_facts)
    if "split" in subject_facts:
        subject_facts["split"] = _standard_split(subject_facts["split"])

    events = _event_rows(prepared, keys)
    return Description(
        subject=subject_keys | {"identified": recording.subject is not None} | subject_facts,
        recording=recording_row,
        channels=[keys | row for row in _channel_rows(prepared)],
        events=make_table(events, EVENT_COLUMNS) if events else None,
        settings=settings.model_dump(mode="json"),
        warnings=prepared.warnings,
        identity=_identity(checksum, prepared),
    )


def recordings_by_warning(descriptions: Mapping[str, Description]) -> dict[str, list[str]]:
    """Map each warning to the names of the recordings that have it."""
    recordings: dict[str, list[str]] = {}
    for name, description in descriptions.items():
        for warning in description.warnings:
            recordings.setdefault(warning, []).append(name)
    return recordings


def _standard_split(value: object) -> str | None:
    if value is None:
        return None
    spelling = str(value).lower()
    if spelling not in _SPLIT_BY_SPELLING:
        raise InputError(f"The recording's split is '{value}'. Write train, validation or test.")
    return _SPLIT_BY_SPELLING[spelling]


def _fact_columns(facts: Facts, reserved: set[str] = _RESERVED_COLUMNS) -> dict[str, Any]:
    """Return the facts, with ``stated_`` before each name that omni-fm uses for a column."""
    return {f"stated_{name}" if name in reserved else name: fact for name, fact in facts.items()}


def _event_rows(prepared: PreparedRecording, keys: Mapping[str, Any]) -> Rows:
    # The events that windows are centred on get numbers, by which windows refer to them.
    event_numbers = {position: number for number, position in enumerate(prepared.centre_events)}
    rows = []
    for position, event in enumerate(prepared.events):
        row: dict[str, Any] = {
            **keys,
            "onset": event.onset,
            "duration": event.duration,
            "label": event.label,
            "channel": event.channel,
        }
        if position in event_numbers:
            row["event"] = event_numbers[position]
        rows.append(row | _fact_columns(event.facts, _RESERVED_EVENT_COLUMNS))
    return rows


def _channel_rows(prepared: PreparedRecording) -> Rows:
    """List the channels of the montage, and then the stored channels that are not used."""
    used: Rows = [
        {
            "channel": derivation.name,
            "left_out": None,
            "contacts": "|".join(channel.name for channel in derivation.inputs),
            "stored_sfreq": min(channel.header.sfreq for channel in derivation.inputs),
            "unit": derivation.inputs[0].unit,
            "unit_known": all(channel.unit for channel in derivation.inputs),
            **_fact_columns(derivation.facts),
        }
        for derivation in prepared.derivations
    ]
    unused: Rows = [
        {
            "channel": channel.name,
            "left_out": channel.left_out,
            "stored_sfreq": channel.header.sfreq,
            "unit": channel.unit,
            "unit_known": channel.unit is not None,
            **_fact_columns(channel.facts),
        }
        for channel in prepared.inputs
        if channel.left_out
    ]
    return used + unused


def file_checksum(path: Path) -> str | None:
    """Return a checksum of the file that holds a recording's signal, or None if there is none."""
    files = stored_files(path)
    if not files:
        return None
    # The largest file holds the signal. A header beside it changes when the files are renamed.
    largest = sorted(files, key=lambda file: file.stat().st_size)[-1]
    size = largest.stat().st_size
    hasher = hashlib.sha256()
    with largest.open("rb") as file:
        for start in range(0, size, max(_EXCERPT_BYTES, size // _N_EXCERPTS)):
            file.seek(start)
            hasher.update(file.read(_EXCERPT_BYTES))
    return hasher.hexdigest()[:_CHECKSUM_DIGITS]


def signal_checksum(signal: Signal) -> str:
    """Return a checksum of a recording's samples, for when its files hold other recordings too."""
    hasher = hashlib.sha256()
    # `stored_at` is the seconds of signal stored before a segment.
    seconds = max((segment.stored_at + segment.duration for segment in signal.segments), default=0)
    for position, channel in enumerate(signal.channels):
        n_samples = round(seconds * channel.sfreq)
        for start in range(0, n_samples, max(_EXCERPT_SAMPLES, n_samples // _N_EXCERPTS)):
            excerpt = signal.read([position], start, min(start + _EXCERPT_SAMPLES, n_samples))
            hasher.update(excerpt.astype("<f4").tobytes())
    return hasher.hexdigest()[:_CHECKSUM_DIGITS]


def _identity(checksum: str | None, prepared: PreparedRecording) -> dict[str, str]:
    """Compute ``Description.identity``: a hash of each thing that decides the windows."""
    channel_names = prepared.channel_names
    channel_positions = [channel.position for channel in prepared.used_inputs]
    excerpts = hashlib.sha256(prepared.survey.excerpts.tobytes()).hexdigest()
    segments = [(segment.onset, segment.duration) for segment in prepared.recording.signal.segments]
    centre_events = [prepared.events[position] for position in prepared.centre_events]
    centres = [(event.onset, event.duration, event.channel) for event in centre_events]
    return {
        "the channels in use": digest([channel_names, channel_positions]),
        "the unit": digest([channel.to_microvolts for channel in prepared.used_inputs]),
        "the modality": prepared.settings.modality,
        "the signal": digest([checksum, excerpts, segments]),
        "the line frequency": digest(prepared.notch),
        "the events to centre on": digest(centres),
    }
