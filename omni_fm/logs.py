"""The names of a run's files, and its logs: one JSON object per line, each with its ``step``."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omni_fm.storage import write_text

RECIPE = "recipe.yaml"
RESULTS = "results.json"
METRICS = "metrics.jsonl"
VALIDATION = "validation.jsonl"


def append_line(path: Path, values: Mapping[str, float]) -> None:
    finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(finite) + "\n")
    except OSError as error:
        error.filename = str(path)  # a full disk names no file
        raise


def read_log(path: Path) -> list[dict[str, Any]]:
    """Return the whole lines. A kill can leave half of the last one."""
    entries = []
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            entries.append(json.loads(line))
        except ValueError:
            break
    return entries


def cut_after(path: Path, step: int) -> None:
    """Forget the steps that a resumed run is about to take again."""
    write_text(path, "".join(json.dumps(e) + "\n" for e in read_log(path) if e["step"] <= step))
