"""Name the files that ``predict`` writes for a folder of recordings.

The output folder holds:

- ``request.json``: the model and the options, which must stay the same in every run.
- ``recordings/``: one subfolder for each recording, with the files of a single prediction.
- ``replaced/``: the earlier subfolders of recordings that have changed since.
- ``recordings.tsv``, ``events.tsv``, ``report.html`` and ``results.json``: the summary.

A subfolder's *label* is a hidden file that says which recording and subject it is for.
"""

import json
import re
from itertools import count
from pathlib import Path
from typing import Any

from omni_fm.prediction.run import REQUEST
from omni_fm.storage import digest

FOLDER_REQUEST = "request.json"
SUBFOLDERS = "recordings"
LABEL = ".recording.json"
RECORDINGS_TABLE = "recordings.tsv"
EVENTS_TABLE = "events.tsv"

_REPLACED = "replaced"
_MAX_NAME_CHARACTERS = 80
# The endings of the outputs that a source could take for recordings.
_RECORDING_LIKE_ENDINGS = ("-annot.fif", ".csv", ".tsv")


def subfolder_of(name: str) -> str:
    """Return the path of a recording's subfolder, relative to the output folder.

    The hash keeps apart names that differ only in letter case or in special characters. The path
    depends on this name alone, so it stays the same when other recordings are added.
    """
    plain_name = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[-_MAX_NAME_CHARACTERS:].strip("_-")
    return f"{SUBFOLDERS}/{plain_name or 'recording'}-{digest(name)[:10]}"


def existing_subfolders(out: Path) -> list[Path]:
    """List the subfolders of the recordings that have been predicted, in this run or earlier."""
    return sorted(path for path in (out / SUBFOLDERS).glob("[!.]*") if path.is_dir())


def read_label(subfolder: Path) -> dict[str, Any]:
    """Return a subfolder's label, which is empty if it is missing or damaged."""
    try:
        return dict(json.loads((subfolder / LABEL).read_bytes()))
    except (OSError, ValueError):
        return {}


def set_aside(out: Path, subfolder: Path) -> Path:
    """Move an outdated subfolder into ``replaced``, and return its new path."""
    candidates = (out / _REPLACED / f"{subfolder.name}-{number}" for number in count(1))
    new_path = next(path for path in candidates if not path.exists())
    new_path.parent.mkdir(exist_ok=True)
    return subfolder.rename(new_path)


def is_prediction_output(path: Path) -> bool:
    """Tell whether a file is an output of this or another prediction, and so is no recording.

    A prediction writes its request before anything else, so an unfinished one is recognised too.
    """
    if not path.name.endswith(_RECORDING_LIKE_ENDINGS):
        return False
    folder = path.parent
    is_summary = (folder / FOLDER_REQUEST).exists() and (folder / SUBFOLDERS).is_dir()
    return is_summary or (folder / REQUEST).exists()
