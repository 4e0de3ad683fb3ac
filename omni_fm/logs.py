"""Name the files of a run's folder, and read and write its logs.

A log has one JSON object on each line, and each object has the training ``step`` that it is about.
"""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omni_fm.storage import write_text

RECIPE = "recipe.yaml"
RESULTS = "results.json"
TRAINING_LOG = "metrics.jsonl"
VALIDATION_LOG = "validation.jsonl"


def append_line(path: Path, values: Mapping[str, float]) -> None:
    """Add an entry to a log. JSON has no NaN or infinity, so those are written as null."""
    entry = {name: value if math.isfinite(value) else None for name, value in values.items()}
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(entry) + "\n")
    except OSError as error:
        error.filename = str(path)  # the error for a full disk comes without a file name
        raise


def read_log(path: Path) -> list[dict[str, Any]]:
    """Return a log's entries, or none if there is no log."""
    if not path.exists():
        return []
    entries = []
    for line in path.read_bytes().splitlines():
        try:
            entries.append(json.loads(line))
        except ValueError:  # a process that was killed can leave half of its last line
            break
    return entries


def truncate_log(path: Path, step: int) -> None:
    """Remove a log's entries after ``step``, because a resumed run takes those steps again."""
    kept_entries = [entry for entry in read_log(path) if entry["step"] <= step]
    write_text(path, "".join(json.dumps(entry) + "\n" for entry in kept_entries))
