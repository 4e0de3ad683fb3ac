"""What is known of one recording without cutting it: its rows of the tables, and its identity."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Facts, Signal
from omni_fm.shards.columns import REAL, TEXT, table
from omni_fm.signals.fingerprints import fingerprint
from omni_fm.signals.formats import stored_files
from omni_fm.signals.prepared import Prepared
from omni_fm.storage import digest

Rows = list[dict[str, Any]]

KEY_COLUMNS = dict.fromkeys(("dataset", "subject", "recording"), TEXT)
EVENT_COLUMNS = KEY_COLUMNS | {"onset": REAL, "duration": REAL, "label": TEXT, "channel": TEXT}

_SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("validation", "val", "valid", "dev"), "validation"),
    **dict.fromkeys(("test", "testing", "eval"), "test"),
}
# The columns that omni-fm fills in. A fact of the same name is stored as stated_NAME.
_OWN_COLUMNS = {
    *("dataset", "subject", "recording", "channel", "onset", "duration", "label", "event"),
    *("sfreq", "modality", "identified", "notch", "segments", "windows", "left_out", "unit"),
    *("checksum", "sketch", "window", "stored_sfreq", "unit_known", "contacts"),
    *("missing", "saturated", "flat"),
}
_PIECES, _PIECE_BYTES, _PIECE_SAMPLES = 64, 2**16, 2**14


@dataclass(frozen=True)
class Description:
    subject: dict[str, Any]
    recording: dict[str, Any]
    channels: Rows
    events: pa.Table | None  # a corpus can have millions
    settings: dict[str, Any]
    warnings: list[str]
    # Digests of what decides the windows, each under the words that name it in a message.
    identity: dict[str, str]


def describe(name: str, checksum: str | None, prepared: Prepared) -> Description:
    recording, settings = prepared.recording, prepared.settings
    segments = recording.signal.segments
    who = {"dataset": recording.dataset, "subject": recording.subject or name}
    keys = who | {"recording": name}
    own = {
        "modality": settings.modality,
        "sfreq": settings.sfreq,
        "window": settings.samples / settings.sfreq,
        "duration": prepared.duration,
        "segments": len(segments),
        "notch": prepared.notch,
        "checksum": checksum,
        "sketch": " ".join(fingerprint(recording.signal, prepared.needed)),
        "split": _split(recording.facts.get("split") or recording.subject_facts.get("split")),
    }
    subject = _facts(recording.subject_facts, reserved=_OWN_COLUMNS - {"label"})
    if "split" in subject:
        subject["split"] = _split(subject["split"])
    numbers = {position: number for number, position in enumerate(prepared.centres)}
    events = [
        keys
        | {"onset": e.onset, "duration": e.duration, "label": e.label, "channel": e.channel}
        | ({"event": numbers[position]} if position in numbers else {})
        | _facts(e.facts)
        for position, e in enumerate(prepared.events)
    ]
    return Description(
        subject=who | {"identified": recording.subject is not None} | subject,
        recording=keys | own | _facts(recording.facts, _OWN_COLUMNS - {"label"}) | own,
        channels=[keys | row for row in _channels(prepared)],
        events=table(events, EVENT_COLUMNS) if events else None,
        settings=settings.model_dump(mode="json"),
        warnings=prepared.warnings,
        identity=_identity(checksum, prepared),
    )


def warnings_of(described: Mapping[str, Description]) -> dict[str, list[str]]:
    """Map each warning to the recordings that have it."""
    alike: dict[str, list[str]] = {}
    for name, description in described.items():
        for warning in description.warnings:
            alike.setdefault(warning, []).append(name)
    return alike


def _split(value: object) -> str | None:
    if value is None:
        return None
    if str(value).lower() not in _SPLITS:
        raise InputError(f"Its split is '{value}'. Write train, validation or test.")
    return _SPLITS[str(value).lower()]


def _facts(facts: Facts, reserved: set[str] = _OWN_COLUMNS) -> dict[str, Any]:
    return {f"stated_{name}" if name in reserved else name: fact for name, fact in facts.items()}


def _channels(prepared: Prepared) -> Rows:
    reserved = _OWN_COLUMNS - {"label"}
    rows: Rows = [
        {
            "channel": derivation.name,
            "left_out": None,
            "contacts": "|".join(channel.name for channel in derivation.inputs),
            "stored_sfreq": min(channel.header.sfreq for channel in derivation.inputs),
            "unit": derivation.inputs[0].unit,
            "unit_known": all(channel.unit for channel in derivation.inputs),
        }
        | _facts(derivation.facts, reserved)
        for derivation in prepared.derivations
    ]
    return rows + [
        {
            "channel": channel.name,
            "left_out": channel.left_out,
            "stored_sfreq": channel.header.sfreq,
            "unit": channel.unit,
            "unit_known": channel.unit is not None,
        }
        | _facts(channel.facts, reserved)
        for channel in prepared.inputs
        if channel.left_out
    ]


def file_checksum(path: Path) -> str | None:
    """Samples of a large file stand for it, so that adding a recording does not read them all."""
    content, files = hashlib.sha256(), stored_files(path)
    # The largest holds the signal. A header beside it changes when the files are renamed.
    for largest in sorted(files, key=lambda file: file.stat().st_size)[-1:]:
        size = largest.stat().st_size
        with largest.open("rb") as file:
            for start in range(0, size, max(_PIECE_BYTES, size // _PIECES)):
                file.seek(start)
                content.update(file.read(_PIECE_BYTES))
    return content.hexdigest()[:32] if files else None


def signal_checksum(signal: Signal) -> str:
    """Digest a recording whose files may hold others too. Samples stand for a long one."""
    content = hashlib.sha256()
    seconds = max((segment.stored_at + segment.duration for segment in signal.segments), default=0)
    for position, channel in enumerate(signal.channels):
        total = round(seconds * channel.sfreq)
        for start in range(0, total, max(_PIECE_SAMPLES, total // _PIECES)):
            piece = signal.read([position], start, min(start + _PIECE_SAMPLES, total))
            content.update(piece.astype("<f4").tobytes())
    return content.hexdigest()[:32]


def _identity(checksum: str | None, prepared: Prepared) -> dict[str, str]:
    excerpts = hashlib.sha256(prepared.survey.excerpts.tobytes()).hexdigest()
    centres = [prepared.events[position] for position in prepared.centres]
    segments = [(s.onset, s.duration) for s in prepared.recording.signal.segments]
    return {
        "the channels in use": digest(
            [[d.name for d in prepared.derivations], [c.position for c in prepared.needed]]
        ),
        "the unit": digest([channel.to_microvolts for channel in prepared.needed]),
        "the modality": prepared.settings.modality,
        "the signal": digest([checksum, excerpts, segments]),
        "the line frequency": digest(prepared.notch),
        "the events to centre on": digest([(e.onset, e.duration, e.channel) for e in centres]),
    }
