"""``omni-fm inspect``: describes a recording, a shard set, a model folder or a run."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.logs import METRICS, RECIPE, RESULTS, read_log
from omni_fm.models import hub
from omni_fm.models.config import CONFIG, read_config
from omni_fm.models.places import model_folder
from omni_fm.recipes.layers import Overrides
from omni_fm.recipes.yaml_text import read_yaml
from omni_fm.shards.format import MANIFEST, PARTS
from omni_fm.shards.inputs import open_inputs
from omni_fm.shards.locations import is_url
from omni_fm.signals.selection import select
from omni_fm.storage import StrPath
from omni_fm.tables.text import require_content


def inspect(
    path: StrPath, *, verify: bool = False, plot: StrPath | None = None, overrides: Overrides = ()
) -> dict[str, Any]:
    """Return a description that JSON can hold. Its ``kind`` says what the path is.

    Of a shard set, ``verify`` checks every checksum, and ``plot`` draws some windows into an
    image file. ``overrides`` are keys of a shard spec, for reading a recording.
    """
    given, path = path, Path(path).expanduser()
    if isinstance(given, str) and given.startswith(hub.PREFIXES):
        return _model(model_folder(given))
    if is_url(given) or (path / MANIFEST).exists() or (path / PARTS).is_dir():
        from omni_fm.workflows.inspect_shards import describe_shards

        return describe_shards(given, verify, None if plot is None else Path(plot).expanduser())
    require_content(path)
    if verify or plot:
        raise InputError(f"--verify and --plot are for shard sets, and {path} is not one.")
    if overrides and path.is_dir():
        raise InputError(f"key=value is for reading a recording, and {path} is a folder.")
    if (path / CONFIG).exists():
        return _model(path)
    if (path / RECIPE).exists():
        return _run(path)
    if path.is_dir():
        raise InputError(
            f"{path} is not a shard set, a model folder or a run. Inspect one recording in it, "
            "or list them all with `omni-fm shard INPUT --out DIR --dry-run`."
        )
    return _recording(path, overrides)


def _model(path: Path) -> dict[str, Any]:
    config = read_config(path)
    return {"kind": "model", "path": str(path), **config.model_dump(mode="json", exclude={"seen"})}


def _run(path: Path) -> dict[str, Any]:
    logged, results = read_log(path / METRICS), path / RESULTS
    return {
        "kind": "run",
        "path": str(path),
        "finished": results.exists(),
        "last_logged": logged[-1] if logged else None,
        "checkpoints": sorted(file.name for file in path.glob("checkpoints/[!.]*")),
        "recipe": read_yaml(path / RECIPE),
        "results": json.loads(results.read_bytes()) if results.exists() else None,
    }


def _recording(path: Path, overrides: Overrides) -> dict[str, Any]:
    inputs = open_inputs(path, None, None, overrides)
    recording = inputs.read(next(iter(inputs.files)))
    signal = recording.signal
    warnings = [*signal.warnings, *recording.warnings]
    channels, modality = select(recording, inputs.spec, warnings)
    return {
        "kind": "recording",
        "path": str(path),
        "subject": recording.subject,
        "modality": modality,
        "duration": sum(segment.duration for segment in signal.segments),
        "segments": [{"onset": s.onset, "duration": s.duration} for s in signal.segments],
        "channels": [
            {"name": c.name, "sfreq": c.header.sfreq, "unit": c.unit, "left_out": c.left_out}
            for c in channels
        ],
        "events": dict(Counter(event.label for event in recording.events).most_common()),
        "warnings": warnings,
    }
