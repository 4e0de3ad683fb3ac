"""Turns a path and a spec into named recordings, ready to be cut into windows."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Modality, Recording, RecordingFiles, Source
from omni_fm.recipes import layers
from omni_fm.shards.description import file_checksum, signal_checksum
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.formats import find_recordings, stored_files, suffix
from omni_fm.signals.mne_objects import MneSource
from omni_fm.storage import StrPath
from omni_fm.tables.text import decode, require_content
from omni_fm.tables.user_tables import UserTables, subject_key

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20


def log_warnings(alike: Mapping[str, Sequence[str]], all_in: str) -> None:
    """Log the first few warnings, each with the recordings that have it."""
    for warning, names in list(alike.items())[:_MOST_WARNINGS]:
        log.warning("%s: %s", listing(names, 2), warning)
    if (more := len(alike) - _MOST_WARNINGS) > 0:
        log.warning("There are %d more warnings. %s lists all.", more, all_in)


class LeftOut(Exception):
    """A sound recording that the spec does not ask for."""


@dataclass(frozen=True)
class Inputs:
    root: Path  # the folder that names are relative to
    spec: ShardSpec
    source: Source
    found: Mapping[str, Path | RecordingFiles]  # what the source found, by the recording's name
    tables: UserTables

    @cached_property
    def files(self) -> dict[str, Path]:
        """The path by which messages and users' tables know each recording."""
        return _paths(self.found, self.root)

    def only(self, names: Iterable[str]) -> Self:
        found = {name: self.found[name] for name in names}
        return replace(self, found=found, tables=self.tables.for_recordings(found))

    def sizes(self) -> dict[str, int]:
        """Return each recording's bytes. Recordings that share a file get equal parts of it."""
        stored = {
            name: item.files if isinstance(item, RecordingFiles) else stored_files(item)
            for name, item in self.found.items()
        }
        sharers = Counter(file for files in stored.values() for file in files)
        return {
            name: sum(file.stat().st_size // sharers[file] for file in files)
            for name, files in stored.items()
        }

    def only_name(self) -> str:
        """Return the name of the one recording that a command takes."""
        if len(self.files) > 1:
            raise InputError(
                f"{self.root} holds several recordings ({listing(self.files, 3)}). Give one."
            )
        return next(iter(self.files))

    def read(self, name: str) -> Recording:
        recording = self.source.read(self.found[name])
        self.tables.apply(name, recording)
        stated = {e.facts.get("detected_in") for e in self.tables.events.get(name, [])} - {None}
        if stated and stated != {self.mark_of(name)}:
            recording.warnings.append(
                "Its events were detected in a file with other contents. If that is not a copy of "
                "this recording, run `omni-fm detect` again."
            )
        folder = self.root.resolve()
        # Model cards show the dataset, so it is not named after one subject's own folder.
        if subject_key(_printable(folder.name)) == subject_key(recording.subject or ""):
            folder = folder.parent
        named = _printable(folder.name) or "root"
        recording.dataset = self.spec.dataset or recording.dataset or named
        return recording

    def checksum(self, name: str) -> str | None:
        item = self.found[name]
        if isinstance(item, RecordingFiles):
            # Equal checksums mean one person, so a shared file's checksum would join strangers.
            return signal_checksum(self.source.read(item).signal)
        return file_checksum(item)

    def mark_of(self, name: str) -> str:
        """Tell a file from another of its name, in a way that no spreadsheet takes for a number."""
        return f"file-{(self.checksum(name) or '')[:8]}"

    def read_if_asked_for(self, name: str) -> Recording:
        recording, wanted = self.read(name), self.spec.modality
        if wanted and recording.modality and recording.modality != wanted:
            raise LeftOut(f"It is {recording.modality}, and the modality asked for is {wanted}.")
        return recording

    def reason(self, error: Exception) -> str:
        """Say why a recording is skipped. This travels, so it does not tell where the input is."""
        if not isinstance(error, InputError | OSError):
            return f"Reading it failed with {error!r}. Export the recording again."
        root = self.root
        spellings = (re.escape(f"{own}{os.sep}") for own in (root.resolve(), root.absolute(), root))
        return re.sub(rf"(?<![\w./\\-])({'|'.join(spellings)})", "", str(error))

    def none_usable(self, *reasons: Mapping[str, str]) -> InputError:
        """Tell of the first of the recordings, all of which were skipped or left out."""
        (name, reason), *others = (pair for own in reasons for pair in sorted(own.items()))
        path = self.files[name]
        own = os.path.relpath(path, self.root)
        message = reason.removeprefix(own) if reason.startswith(own) else f": {reason}"
        rest = f" None of the other {len(others):,} recording(s) can be used either."
        return InputError(f"{path}{message}{rest * bool(others)}")


class _InMemory(Inputs):
    source: MneSource

    def checksum(self, name: str) -> str:
        return self.source.checksum


def _values(spec: StrPath | None, modality: Modality | None, overrides: layers.Overrides) -> Any:
    return layers.load("shards", spec, overrides) | ({"modality": modality} if modality else {})


def open_path_or_mne(
    given: object, spec: StrPath | None, modality: Modality | None, overrides: layers.Overrides
) -> Inputs:
    """Take a path, or one of MNE's ``Raw`` and ``Epochs``."""
    if isinstance(given, str | os.PathLike):
        return open_inputs(given, spec, modality, overrides)
    source, values = MneSource(given), _values(spec, modality, overrides)
    if "source" in values:
        raise InputError(f"The {source.name} is read already. Leave out the keys of source.")
    where = "the spec" if spec is None else str(spec)
    settings = validate(ShardSpec, values | {"source": source.name}, where)
    files = {source.name: Path(source.name)}
    folders = [Path(), *([Path(spec).parent] if spec else [])]
    tables = UserTables.load(settings.tables, folders, files)
    return _InMemory(Path("mne"), settings, source, files, tables)


def open_inputs(
    path: StrPath, spec: StrPath | None, modality: Modality | None, overrides: layers.Overrides
) -> Inputs:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The input is a {type(path).__name__}. Save it, and give its path.")
    path, values = Path(path).expanduser(), _values(spec, modality, overrides)
    require_content(path)
    source = values.get("source") or {}
    if isinstance(source, dict) and "name" not in source:
        values["source"] = {"name": _usual_source(path), **source}
    where = "the spec" if spec is None else str(spec)
    settings = validate(ShardSpec, values, where)
    chosen = registry.resolve("source", settings.source, where)
    settings = settings.model_copy(update={"source": chosen})

    reader: Source = registry.build("source", chosen, path)
    root = path if path.is_dir() else path.parent
    found = _named(reader.find(), root)
    if not found:
        raise InputError(
            f"The source {chosen.name} finds no recording in {path}. Check the path, and that the "
            "data were downloaded. A public corpus may need its --spec, and NumPy, MAT or text "
            "files need source.sfreq=HZ."
        )
    folders = [Path(), root, *([Path(spec).parent] if spec else [])]
    tables = UserTables.load(settings.tables, folders, _paths(found, root))
    return Inputs(root, settings, reader, found, tables)


def _usual_source(path: Path) -> str:
    in_bids = [
        re.fullmatch(r"sub-.+_i?eeg\..+", file.name) is not None for file in find_recordings(path)
    ]
    described = (path / "dataset_description.json").exists()
    return "bids" if any(in_bids) and (described or all(in_bids)) else "files"


def _named(found: Iterable[Path | RecordingFiles], root: Path) -> dict[str, Path | RecordingFiles]:
    """Return the recordings by name, in order."""
    items = list(found)
    named: dict[str, Path | RecordingFiles] = {}
    named |= _named_files((item for item in items if not isinstance(item, RecordingFiles)), root)
    for item in items:
        if isinstance(item, RecordingFiles) and named.setdefault(item.name, item) != item:
            raise InputError(
                f"The source finds two recordings named {item.name} in {root}. Give a smaller part "
                "of the input, or choose files with source.include."
            )
    return dict(sorted(named.items()))


def _paths(found: Mapping[str, Path | RecordingFiles], root: Path) -> dict[str, Path]:
    """A recording without a file of its own is known by its name within the input."""
    return {
        name: root / name if isinstance(item, RecordingFiles) else item
        for name, item in found.items()
    }


def _named_files(paths: Iterable[Path], root: Path) -> dict[str, Path]:
    """Name each file by its path without the extension, unless two would then share a name."""
    full = {_printable(Path(os.path.relpath(path, root)).as_posix()): path for path in paths}
    stems = {name: name[: len(name) - len(suffix(path))] for name, path in full.items()}
    uses = Counter([*stems.values(), *(name for name in full if name != stems[name])])
    return {stem if uses[stem] == 1 else name: full[name] for name, stem in stems.items()}


def _printable(name: str) -> str:
    """A name from an old disk may not be valid UTF-8."""
    return decode(os.fsencode(name))
