"""Knows which files are recordings, and opens each with its reader."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Signal
from omni_fm.signals.arrays import ARRAY_SUFFIXES, GZIPPED_SUFFIXES, open_array
from omni_fm.signals.edf import EdfSignal
from omni_fm.tables.text import require_content

_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
_MNE_READERS = {
    ".vhdr": "read_raw_brainvision",
    ".set": "read_raw_eeglab",
    ".fif": "read_raw_fif",
    ".fif.gz": "read_raw_fif",
    ".eeg": "read_raw_nihon",
    ".lay": "read_raw_persyst",
    ".data": "read_raw_nicolet",
    ".gdf": "read_raw_gdf",
    ".cnt": "read_raw_cnt",
    ".nxe": "read_raw_eximia",
    ".nedf": "read_raw_nedf",
}
# Given a companion file, the file to open is the one beside it with this suffix.
_COMPANIONS = {
    **dict.fromkeys((".eeg", ".vmrk"), ".vhdr"),
    **dict.fromkeys((".21e", ".pnt", ".log"), ".eeg"),
    ".fdt": ".set",
    ".dat": ".lay",
    ".head": ".data",
}
_NIHON_KOHDEN_MARKS = (b"EEG-", b"QI-4", b"DAE-")
# BIDS keeps pulse, breathing, gaze and stimuli in gzipped tables beside the recordings.
_BIDS_TABLES = ("_physio.tsv.gz", "_physioevents.tsv.gz", "_stim.tsv.gz")


def suffix(path: Path) -> str:
    """Return the extension in lower case. That of a gzipped recording has two parts."""
    double = "".join(path.suffixes[-2:]).lower()
    return double if double in (".fif.gz", *GZIPPED_SUFFIXES) else path.suffix.lower()


def find_files(root: Path) -> Iterator[Path]:
    """List the files in and below a folder, in order. Hidden files and folders are passed over."""
    if not root.is_dir():
        yield root
        return
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        visited.add(os.path.realpath(folder))
        subfolders[:] = sorted(
            name
            for name in subfolders
            if not name.startswith((".", "__MACOSX"))
            and os.path.realpath(os.path.join(folder, name)) not in visited
        )
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def find_recordings(root: Path, *, arrays: bool = False) -> Iterator[Path]:
    """List one file per recording. Bare arrays count only if ``arrays`` is set."""
    if not root.is_dir():
        main = _beside(root, _COMPANIONS.get(suffix(root)))
        yield main or root
        return
    for path in find_files(root):
        kind = suffix(path)
        if kind == ".eeg":
            wanted = not _beside(path, ".vhdr") and _is_nihon_kohden(path)
        elif kind == ".fif":
            wanted = not _continues_another(path)
        elif kind == ".data":
            wanted = _beside(path, ".head") is not None
        elif kind in GZIPPED_SUFFIXES:
            also_unpacked = path.with_suffix("").exists()
            wanted = arrays and not also_unpacked and not path.name.lower().endswith(_BIDS_TABLES)
        else:
            wanted = kind in (*_EDF_SUFFIXES, *_MNE_READERS, *(ARRAY_SUFFIXES if arrays else ()))
        if wanted:
            yield path


def stored_files(path: Path) -> list[Path]:
    """List a recording's file and its companions, as far as they are there."""
    others = [_beside(path, other) for other, main in _COMPANIONS.items() if main == suffix(path)]
    return [file for file in (path, *others) if file and file.is_file()]


def _beside(path: Path, extension: str | None) -> Path | None:
    spellings = (extension, extension.upper()) if extension else ()
    return next((p for p in map(path.with_suffix, spellings) if os.path.lexists(p)), None)


def _continues_another(path: Path) -> bool:
    """A large FIF is saved in pieces, and reading the first reads them all."""
    first = re.sub(r"_split-[0-9]+_", "_split-01_", path.name)
    first = re.sub(r"(?<=raw|eeg)-[0-9]+(?=\.fif$)", "", first)
    return first != path.name and path.with_name(first).exists()


def _is_nihon_kohden(path: Path) -> bool:
    if _beside(path, ".21e") or _beside(path, ".pnt"):
        return True
    try:
        with path.open("rb") as file:
            return file.read(4) in _NIHON_KOHDEN_MARKS
    except OSError:
        return False


def open_signal(path: Path, *, sfreq: float | None = None, variable: str | None = None) -> Signal:
    """Open a recording. ``sfreq`` and ``variable`` apply to bare arrays alone."""
    require_content(path)
    kind = suffix(path)
    if kind in _EDF_SUFFIXES:
        return EdfSignal(path)
    if kind in _MNE_READERS:
        from omni_fm.signals.mne_formats import open_with

        for extension, main in _COMPANIONS.items():
            if main == kind and (companion := _beside(path, extension)):
                require_content(companion)
        return open_with(path, _MNE_READERS[kind])
    if kind not in ARRAY_SUFFIXES:
        known = ", ".join([*_EDF_SUFFIXES, *_MNE_READERS, *ARRAY_SUFFIXES])
        raise InputError(f"{path} is not in a format that omni-fm reads. Export it as: {known}.")
    return open_array(path, sfreq, variable)
