"""Give a unique name to each recording that a source plugin finds.

A *source* is a plugin that finds and reads the recordings of a corpus. The name identifies the
recording in all tables and messages. Usually it is the file's path within the input folder,
without the extension, such as ``sub-01/night``.
"""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import RecordingFiles
from omni_fm.signals.formats import suffix
from omni_fm.tables.text import decode

# What a source finds, and later reads: one path, or a name with the files that hold the recording.
SourceItem = Path | RecordingFiles


def name_recordings(items: Iterable[SourceItem], root: Path) -> dict[str, SourceItem]:
    """Return the recordings by name, sorted by name. ``root`` is the input folder."""
    items = list(items)
    paths = [item for item in items if not isinstance(item, RecordingFiles)]
    named: dict[str, SourceItem] = {**_name_files(paths, root)}
    for item in items:
        if not isinstance(item, RecordingFiles):
            continue
        if named.setdefault(item.name, item) != item:
            raise InputError(
                f"The source finds two recordings named {item.name} in {root}. Give a smaller part "
                "of the input, or choose files with source.include."
            )
    return dict(sorted(named.items()))


def _name_files(paths: Iterable[Path], root: Path) -> dict[str, Path]:
    """Name each file by its path without the extension, unless two would then share a name."""
    by_full_name = {printable(Path(os.path.relpath(path, root)).as_posix()): path for path in paths}
    stems = {name: name[: len(name) - len(suffix(path))] for name, path in by_full_name.items()}
    # A stem can also clash with a full name: a.edf is the stem of a.edf.gz.
    uses = Counter(stems.values())
    uses.update(name for name, stem in stems.items() if name != stem)
    named = {}
    for full_name, stem in stems.items():
        named[stem if uses[stem] == 1 else full_name] = by_full_name[full_name]
    return named


def printable(name: str) -> str:
    """Decode a file name that may not be valid UTF-8, as happens on old disks."""
    return decode(os.fsencode(name))
