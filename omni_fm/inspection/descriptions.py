"""Describe a recording, a model folder or a run, as a dictionary that JSON can hold.

A *run* is the output folder of a command such as ``pretrain`` or ``finetune``. Nothing here loads
weights or imports torch, so that ``inspect`` is quick.
"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from omni_fm.logs import RECIPE, RESULTS, TRAINING_LOG, read_log
from omni_fm.models.config import read_config
from omni_fm.recipes.layers import Overrides
from omni_fm.recipes.yaml_text import read_yaml
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.selection import select_channels


def describe_model(folder: Path) -> dict[str, Any]:
    """Return a model's config, except the field ``seen``, which lists its training subjects."""
    config = read_config(folder).model_dump(mode="json", exclude={"seen"})
    return {"kind": "model", "path": str(folder), **config}


def describe_run(folder: Path) -> dict[str, Any]:
    """Return a run's recipe (its settings) and progress, and its results if it has finished."""
    log_entries = read_log(folder / TRAINING_LOG)
    results_path = folder / RESULTS
    return {
        "kind": "run",
        "path": str(folder),
        "finished": results_path.exists(),
        "last_logged": log_entries[-1] if log_entries else None,
        "checkpoints": sorted(file.name for file in folder.glob("checkpoints/[!.]*")),
        "recipe": read_yaml(folder / RECIPE),
        "results": json.loads(results_path.read_bytes()) if results_path.exists() else None,
    }


def describe_recording(path: Path, overrides: Overrides) -> dict[str, Any]:
    """Return a recording's channels, events and segments (its stretches without a gap).

    ``overrides`` are the user's ``key=value`` settings for reading the file.
    """
    inputs = open_inputs(path, spec=None, modality=None, overrides=overrides)
    recording = inputs.read(next(iter(inputs.files)))
    segments = recording.signal.segments
    warnings = [*recording.signal.warnings, *recording.warnings]
    channels, modality = select_channels(recording, inputs.spec, warnings)
    return {
        "kind": "recording",
        "path": str(path),
        "subject": recording.subject,
        "modality": modality,
        "duration": sum(segment.duration for segment in segments),
        "segments": [
            {"onset": segment.onset, "duration": segment.duration} for segment in segments
        ],
        "channels": [
            {
                "name": channel.name,
                "sfreq": channel.header.sfreq,
                "unit": channel.unit,
                "left_out": channel.left_out,  # why the channel is not used, or None
            }
            for channel in channels
        ],
        "events": dict(Counter(event.label for event in recording.events).most_common()),
        "warnings": warnings,
    }
