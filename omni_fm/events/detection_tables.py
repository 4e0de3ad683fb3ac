"""Build and write the output of ``detect``: a table of events, and a JSON summary beside it.

A *job* searches some channels of one recording, and gives a ``JobResult``. Jobs finish in any
order, so everything is sorted here. The output then does not depend on the number of worker
processes.

``Inputs`` holds the recordings and the *shard spec*, which is the settings for reading and
preprocessing them. A ``Choice`` is the name of a detector with its options.
"""

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.events.detectors import JobResult
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice
from omni_fm.shards.inputs import Inputs
from omni_fm.signals.runs import joined_runs
from omni_fm.storage import write_json
from omni_fm.tables.writing import write_sheet
from omni_fm.version import __version__

# `montage` and `detected_in` (a short checksum of the recording) let other commands warn when the
# table is used with another montage or another file.
EVENT_COLUMNS = [
    "onset",
    "duration",
    "channel",
    "detector",
    "label",
    "recording",
    "montage",
    "detected_in",
]
# The keys of the shard spec that can change what is detected.
_PREPROCESSING_KEYS = {"montage", "notch", "highpass", "channels", "exclude", "keep", "unit"}
# The files that `detect` wrote are recognised by how they begin.
_TABLE_START = "\t".join(EVENT_COLUMNS) + "\n"
_SUMMARY_START = '{\n "omni_fm_v'

Rows = list[dict[str, Any]]


def event_table(results: Sequence[JobResult], inputs: Inputs) -> Rows:
    """Return one row for each event, sorted by recording and onset."""
    # For each (recording, channel, label), the events of each detector, as rows of (onset, end).
    grouped: dict[tuple[str, str, str], dict[str, np.ndarray]] = {}
    for result in results:
        for detector, label, detection in result.channels:
            key = (result.recording, detection.channel, label)
            grouped.setdefault(key, {})[detector] = detection.events

    recordings = {result.recording for result in results}
    checksums = {recording: inputs.short_checksum(recording) for recording in recordings}
    rows = [
        {
            "onset": round(onset, 6),
            "duration": round(end - onset, 6),
            "channel": channel,
            "detector": detectors,
            "label": label,
            "recording": recording,
            "montage": inputs.spec.montage,
            "detected_in": checksums[recording],
        }
        for (recording, channel, label), events_by_detector in grouped.items()
        for onset, end, detectors in _merge_detectors(events_by_detector)
    ]
    return sorted(rows, key=itemgetter("recording", *EVENT_COLUMNS))


def _merge_detectors(
    events_by_detector: Mapping[str, np.ndarray],
) -> Iterator[tuple[float, float, str]]:
    """Join the overlapping events of several detectors, so that none counts twice.

    Yield each joined event's onset, its end, and the detectors that found it, as in "mni+ste".
    """
    joined_events = joined_runs(np.vstack(list(events_by_detector.values())), gap=0)
    found_by: list[set[str]] = [set() for _ in joined_events]
    for detector, events in events_by_detector.items():
        # An event belongs to the last joined event that starts at or before its onset.
        for row in np.searchsorted(joined_events[:, 0], events[:, 0], "right") - 1:
            found_by[row].add(detector)
    for (onset, end), detectors in zip(joined_events.tolist(), found_by, strict=True):
        yield onset, end, "+".join(sorted(detectors))


def summarise_detection(
    results: Sequence[JobResult], choices: Sequence[Choice], inputs: Inputs
) -> dict[str, Any]:
    """Return the settings, the event rate of each channel, and the warnings."""
    return {
        "omni_fm_version": __version__,  # first, because `_SUMMARY_START` expects it there
        "detectors": [choice.model_dump() for choice in choices],
        "preprocessing": inputs.spec.model_dump(mode="json", include=_PREPROCESSING_KEYS),
        "channels": _channel_table(results),
        "warnings": _recordings_by_warning(results),
    }


def _channel_table(results: Sequence[JobResult]) -> Rows:
    rows = []
    for result in results:
        for detector, _, detection in result.channels:
            n_events = len(detection.events)
            minutes = detection.seconds / 60  # the time that was searched
            rows.append(
                {
                    "recording": result.recording,
                    "channel": detection.channel,
                    "detector": detector,
                    "events": n_events,
                    "minutes": minutes,
                    "per_minute": n_events / minutes if minutes else None,
                }
            )
    return sorted(rows, key=itemgetter("recording", "channel", "detector"))


def _recordings_by_warning(results: Sequence[JobResult]) -> dict[str, list[str]]:
    pairs = {(warning, result.recording) for result in results for warning in result.warnings}
    recordings: dict[str, list[str]] = {}
    for warning, recording in sorted(pairs):
        recordings.setdefault(warning, []).append(recording)
    return recordings


def require_replaceable(out: Path) -> None:
    """Refuse to overwrite any file that ``detect`` did not write, such as a user's annotations."""
    if out.suffix != ".tsv" or out.is_dir():
        raise InputError(f"--out is {out}, but it should be a file that ends in .tsv.")
    expected_starts = {out: _TABLE_START, out.with_suffix(".json"): _SUMMARY_START}
    for path, expected_start in expected_starts.items():
        if not path.exists() or not path.stat().st_size:
            continue
        with path.open(encoding="utf-8", errors="replace") as file:
            start = file.read(len(expected_start))
        if start != expected_start:
            raise InputError(
                f"{path} already exists, and does not look like the output of detect. Choose a "
                "new --out."
            )


def write_detection(out: Path, events: Rows, summary: dict[str, Any]) -> None:
    """Write the events to ``out``, and the summary to a ``.json`` file of the same name."""
    write_sheet(out, EVENT_COLUMNS, ([event[key] for key in EVENT_COLUMNS] for event in events))
    write_json(out.with_suffix(".json"), summary)
