"""Find and read the recordings that a command is given.

The user gives a path and a *spec*: the settings for reading and preprocessing (see ``spec.py``).
The spec names a *source*, which is the plugin that finds and reads the recordings in that path. It
may also name the user's own tables, which add subjects, events and other values to them.

For each recording, a source finds an *item*: either one path, or a ``RecordingFiles``, which gives
a name and several files that other recordings may share. A recording is *skipped* if it cannot be
used, and *excluded* if it is valid but the spec does not ask for it. The *modality* is "scalp" or
"ieeg".
"""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from omni_fm.shards.recording_names import SourceItem, name_recordings, printable
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.formats import find_recordings, stored_files
from omni_fm.signals.mne_objects import MneSource
from omni_fm.storage import StrPath
from omni_fm.tables.text import require_content
from omni_fm.tables.user_tables import UserTables, subject_key

log = logging.getLogger(__name__)

_MAX_LOGGED_WARNINGS = 20


def log_warnings(recordings_by_warning: Mapping[str, Sequence[str]], full_list: str) -> None:
    """Log the first few warnings. ``full_list`` tells the user where to find all of them."""
    for warning, names in list(recordings_by_warning.items())[:_MAX_LOGGED_WARNINGS]:
        log.warning("%s: %s", listing(names, 2), warning)
    n_unlogged = len(recordings_by_warning) - _MAX_LOGGED_WARNINGS
    if n_unlogged > 0:
        log.warning("There are %d more warnings. %s lists all.", n_unlogged, full_list)


class ExcludedBySpec(Exception):
    """Raised for a valid recording that the spec excludes. This is not an error of the user's."""


@dataclass(frozen=True)
class Inputs:
    """The recordings of a command, which are found and named, but not read yet.

    Attributes
    ----------
    root : Path
        The folder that the recordings' names are relative to.
    spec : ShardSpec
    source : Source
        The plugin that reads the recordings.
    source_items : mapping
        For each recording's name, what ``source.read`` needs to read it.
    tables : UserTables
        The user's tables of subjects, recordings, channels and events.
    """

    root: Path
    spec: ShardSpec
    source: Source
    source_items: Mapping[str, SourceItem]
    tables: UserTables

    @cached_property
    def files(self) -> dict[str, Path]:
        """For each recording's name, the path that messages and the user's tables use for it."""
        return _recording_paths(self.source_items, self.root)

    @property
    def folder_name(self) -> str:
        """The name of the folder that holds the recordings, without the folders above it."""
        return printable(self.root.resolve().name) or "root"

    def subset(self, names: Iterable[str]) -> Self:
        """Return the inputs that hold only the recordings with these names."""
        items = {name: self.source_items[name] for name in names}
        return replace(self, source_items=items, tables=self.tables.for_recordings(items))

    def sizes(self) -> dict[str, int]:
        """Return each recording's bytes. Recordings that share a file get equal shares of it."""
        files_by_name = {
            name: item.files if isinstance(item, RecordingFiles) else stored_files(item)
            for name, item in self.source_items.items()
        }
        recordings_per_file = Counter(file for files in files_by_name.values() for file in files)
        return {
            name: sum(file.stat().st_size // recordings_per_file[file] for file in files)
            for name, files in files_by_name.items()
        }

    def single_name(self) -> str:
        """Return the recording's name, for a command that takes exactly one recording."""
        if len(self.files) > 1:
            raise InputError(
                f"{self.root} holds several recordings ({listing(self.files, 3)}). Give one."
            )
        return next(iter(self.files))

    def read(self, name: str) -> Recording:
        """Open a recording, apply the user's tables to it, and set the name of its dataset."""
        recording = self.source.read(self.source_items[name])
        self.tables.apply(name, recording)
        # `omni-fm detect` writes the short checksum of the file into its events' column
        # detected_in. An event's facts are the extra columns of its row.
        events = self.tables.events.get(name, [])
        detected_in = {event.facts.get("detected_in") for event in events} - {None}
        if detected_in and detected_in != {self.short_checksum(name)}:
            recording.warnings.append(
                "The recording's events were detected in a file with other contents. If that is "
                "not a copy of this recording, run `omni-fm detect` again."
            )
        folder = self.root.resolve()
        # The dataset's name is published with a model, so it must not be the name of a subject.
        if subject_key(printable(folder.name)) == subject_key(recording.subject or ""):
            folder = folder.parent
        default_dataset = printable(folder.name) or "root"
        recording.dataset = self.spec.dataset or recording.dataset or default_dataset
        return recording

    def checksum(self, name: str) -> str | None:
        """Return a checksum by which a copy of the recording can be recognised."""
        item = self.source_items[name]
        if isinstance(item, RecordingFiles):
            # Recordings with equal checksums count as one person's, and this recording's files
            # may hold other people's too. So the signal is hashed, and not the files.
            return signal_checksum(self.source.read(item).signal)
        return file_checksum(item)

    def short_checksum(self, name: str) -> str:
        """Return a short checksum. Its prefix keeps a spreadsheet from reading it as a number."""
        checksum = self.checksum(name) or ""
        return f"file-{checksum[:8]}"

    def read_unless_excluded(self, name: str) -> Recording:
        """Open a recording, or raise ``ExcludedBySpec`` if the spec asks for another modality."""
        recording = self.read(name)
        modality = self.spec.modality
        if modality and recording.modality and recording.modality != modality:
            raise ExcludedBySpec(
                f"The recording is {recording.modality}, and the modality asked for is {modality}."
            )
        return recording

    def skip_reason(self, error: Exception) -> str:
        """Say why a recording is skipped. Local paths are removed, because the text gets shared."""
        if not isinstance(error, InputError | OSError):
            return f"Reading the recording failed with {error!r}. Export the recording again."
        root_spellings = (self.root.resolve(), self.root.absolute(), self.root)
        any_root = "|".join(re.escape(f"{root}{os.sep}") for root in root_spellings)
        # Only at the start of a path: the root in/ must not match within begin/.
        return re.sub(rf"(?<![\w./\\-])({any_root})", "", str(error))

    def none_usable_error(self, *reasons: Mapping[str, str]) -> InputError:
        """Return the error for when every recording was skipped or excluded.

        Each of ``reasons`` maps names of recordings to reasons. The error gives the first reason.
        """
        unusable = [pair for by_name in reasons for pair in sorted(by_name.items())]
        name, reason = unusable[0]
        path = self.files[name]
        relative_path = os.path.relpath(path, self.root)
        if reason.startswith(relative_path):
            message = f"{path}{reason.removeprefix(relative_path)}"
        else:
            message = f"{path}: {reason}"
        if len(unusable) > 1:
            message += f" None of the other {len(unusable) - 1:,} recording(s) can be used either."
        return InputError(message)


class _MneInputs(Inputs):
    """One MNE object in memory, which has no file to take a checksum of."""

    source: MneSource

    def checksum(self, name: str) -> str:
        """Return the checksum that the source computes from the object in memory."""
        return self.source.checksum


def _ignore_nothing(path: Path) -> bool:
    return False


def open_path_or_mne(
    data: object,
    spec: StrPath | None,
    modality: Modality | None,
    overrides: layers.Overrides,
    is_ignored: Callable[[Path], bool] = _ignore_nothing,
) -> Inputs:
    """Do as ``open_inputs`` does, but also accept an MNE ``Raw`` or ``Epochs`` for the path."""
    if isinstance(data, str | os.PathLike):
        return open_inputs(data, spec, modality, overrides, is_ignored)
    source = MneSource(data)
    values = _load_spec_values(spec, modality, overrides)
    if "source" in values:
        raise InputError(f"The {source.name} is read already. Leave out the keys of source.")
    settings = validate(ShardSpec, values | {"source": source.name}, _spec_name(spec))
    files = {source.name: Path(source.name)}
    table_folders = [Path()]
    if spec:
        table_folders.append(Path(spec).parent)
    tables = UserTables.load(settings.tables, table_folders, files)
    return _MneInputs(Path("mne"), settings, source, files, tables)


def open_inputs(
    path: StrPath,
    spec: StrPath | None,
    modality: Modality | None,
    overrides: layers.Overrides,
    is_ignored: Callable[[Path], bool] = _ignore_nothing,
) -> Inputs:
    """Load the spec and the user's tables, and find the recordings in a file or folder.

    Parameters
    ----------
    path : path-like
        A recording, or a folder of recordings.
    spec : path-like or None
        The name of a shipped spec, or a YAML file.
    modality : {"scalp", "ieeg"} or None
        Overrides the spec's ``modality``.
    overrides : mapping or sequence of str
        Overrides other keys of the spec.
    is_ignored : callable
        Tells whether a file in the folder is no recording, such as an output of the command.

    Returns
    -------
    Inputs
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The input is a {type(path).__name__}. Save it, and give its path.")
    path = Path(path).expanduser()
    values = _load_spec_values(spec, modality, overrides)
    require_content(path)
    if not path.is_dir():
        is_ignored = _ignore_nothing  # the user has asked for this very file
    source_values = values.get("source") or {}
    if isinstance(source_values, dict) and "name" not in source_values:
        values["source"] = {"name": _default_source(path, is_ignored), **source_values}
    settings = validate(ShardSpec, values, _spec_name(spec))
    source_choice = registry.resolve("source", settings.source, _spec_name(spec))
    settings = settings.model_copy(update={"source": source_choice})

    source: Source = registry.build("source", source_choice, path)
    root = path if path.is_dir() else path.parent
    found = (
        item for item in source.find() if isinstance(item, RecordingFiles) or not is_ignored(item)
    )
    items = name_recordings(found, root)
    if not items:
        raise InputError(
            f"The source {source_choice.name} finds no recording in {path}. Check the path, and "
            "that the data were downloaded. A public corpus may need its --spec, and NumPy, MAT "
            "or text files need source.sfreq=HZ."
        )
    table_folders = [Path(), root]
    if spec:
        table_folders.append(Path(spec).parent)
    tables = UserTables.load(settings.tables, table_folders, _recording_paths(items, root))
    return Inputs(root, settings, source, items, tables)


def _load_spec_values(
    spec: StrPath | None, modality: Modality | None, overrides: layers.Overrides
) -> dict[str, Any]:
    values = layers.load("shards", spec, overrides)
    if modality:
        values["modality"] = modality
    return values


def _spec_name(spec: StrPath | None) -> str:
    return "the spec" if spec is None else str(spec)


def _default_source(path: Path, is_ignored: Callable[[Path], bool]) -> str:
    """Choose the source ``bids`` for a BIDS dataset or a part of one, and else ``files``."""
    has_bids_name = [
        re.fullmatch(r"sub-.+_i?eeg\..+", file.name) is not None
        for file in find_recordings(path)
        if not is_ignored(file)
    ]
    is_bids_root = (path / "dataset_description.json").exists()
    if any(has_bids_name) and (is_bids_root or all(has_bids_name)):
        return "bids"
    return "files"


def _recording_paths(items: Mapping[str, SourceItem], root: Path) -> dict[str, Path]:
    """Return each recording's path. For a ``RecordingFiles``, use the made-up path root/name."""
    return {
        name: root / name if isinstance(item, RecordingFiles) else item
        for name, item in items.items()
    }
