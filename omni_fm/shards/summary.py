"""Report what a run of ``omni-fm shard`` has done: log its warnings, and build its summary.

The *spec* is the user's settings, and its ``exclude`` lists patterns of channels to leave out. An
``Outcome`` says what happened to each recording. A usable recording has a *description* (its rows
for the tables of subjects, recordings and channels) and an *entry* (its counts of stored and
dropped windows). The others were *skipped* as unusable, or *excluded* by the spec.
"""

import logging
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import listing
from omni_fm.shards.description import Description, recordings_by_warning
from omni_fm.shards.inputs import log_warnings
from omni_fm.shards.parts import Outcome
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.channel_names import matches_pattern

log = logging.getLogger(__name__)


def log_outcome_warnings(spec: ShardSpec, outcome: Outcome) -> None:
    """Log the recordings' warnings, and the patterns in ``spec.exclude`` that match no channel."""
    descriptions = dict(sorted(outcome.descriptions.items()))
    log_warnings(recordings_by_warning(descriptions), "`omni-fm inspect --json`")
    unused_channels = {
        name for description in descriptions.values() for name in _unused_channels(description)
    }
    unmatched_patterns = [
        pattern
        for pattern in spec.exclude
        if not any(matches_pattern(name, pattern) for name in unused_channels)
    ]
    if unmatched_patterns:
        log.warning("exclude: no recording has a channel named %s.", listing(unmatched_patterns))


def summarise(out: Path, outcome: Outcome) -> dict[str, Any]:
    """Build the dictionary that ``omni_fm.shard`` returns. That function documents the keys."""
    dropped: dict[str, int] = {}
    for entry in outcome.entries.values():
        # A fault is the reason for dropping: missing, saturated or flat. A dry run counts none.
        for _channel, fault, count in entry.get("dropped", []):
            dropped[fault] = dropped.get(fault, 0) + count
    return {
        "path": str(out),
        "windows": sum(entry["windows"] for entry in outcome.entries.values()),
        "dropped": dropped,
        "recordings": {
            name: _summarise_recording(description, outcome.entries[name]["windows"])
            for name, description in sorted(outcome.descriptions.items())
        },
        # `left_out` maps each excluded recording to the reason.
        "left_out": dict(sorted(outcome.excluded.items())),
        "skipped": dict(sorted(outcome.skipped.items())),
    }


def _summarise_recording(description: Description, n_windows: int) -> dict[str, Any]:
    subject = description.subject
    return {
        "subject": subject["subject"] if subject["identified"] else None,
        "modality": description.recording["modality"],
        "windows": n_windows,
        "channels": [row["channel"] for row in description.channels if not row["left_out"]],
        "left_out": _unused_channels(description),
        "warnings": description.warnings,
    }


def _unused_channels(description: Description) -> dict[str, str]:
    """Map each channel that is not used to the reason."""
    return {row["channel"]: row["left_out"] for row in description.channels if row["left_out"]}
