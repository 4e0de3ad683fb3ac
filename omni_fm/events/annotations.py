"""Read the tables of events that ``agreement`` compares.

Each table holds the annotations of one rater, who may be a person or a detector. The tables must
be matched by recording, although each may write the name of a recording in another way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.recordings import Event
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.formats import suffix
from omni_fm.storage import StrPath
from omni_fm.tables.paths import TablePaths
from omni_fm.tables.user_tables import UserTables, event_rows

# Stretches of time, each as (start, end) in seconds.
Spans = list[tuple[float, float]]


@dataclass(frozen=True)
class Annotations:
    """The table at ``path``, with its ``events`` by the name of their recording."""

    path: Path
    events: Mapping[str, Sequence[Event]]

    def labels(self) -> set[str]:
        """Return the labels that occur in the table, in lower case."""
        return {event.label.casefold() for events in self.events.values() for event in events}

    def with_labels(self, labels: set[str]) -> "Annotations":
        """Return only the events that have one of these lower-case labels."""
        selected = {
            recording: [event for event in events if event.label.casefold() in labels]
            for recording, events in self.events.items()
        }
        return Annotations(self.path, selected)


def read_annotations(path: Path, recording_files: Mapping[str, Path]) -> Annotations:
    """Read one table, and assign each of its events to one of the recordings."""
    if not event_rows(path):
        return Annotations(path, {})
    # A relative path is looked for in the current folder.
    tables = UserTables.load(TablePaths(events=str(path)), folders=[Path()], files=recording_files)
    return Annotations(path, tables.events)


def find_recordings(
    tables: Sequence[Path], recordings: StrPath | None, duration: float | None, spec: StrPath | None
) -> tuple[dict[str, Path], dict[str, Spans]]:
    """Return the path of each recording and the time that it covers, both by its name.

    ``recordings`` is a file or a folder, and ``spec`` names the settings for reading it. Without
    ``recordings``, the names come from the tables, and each recording lasts ``duration`` seconds.
    If there is no ``duration`` either, the covered time is unknown, and the second dictionary is
    empty.
    """
    if recordings:
        inputs = open_inputs(recordings, spec, modality=None, overrides=())
        spans = {}
        for name in inputs.files:
            segments = inputs.read(name).signal.segments  # the stretches without a gap
            spans[name] = [(segment.onset, segment.end) for segment in segments]
        return inputs.files, spans
    files = _recordings_named_in(tables)
    if duration:
        return files, {name: [(0, duration)] for name in files}
    return files, {}


def _recordings_named_in(tables: Sequence[Path]) -> dict[str, Path]:
    """Return a path for each recording that the tables name, by its stem.

    A *stem* is a name in lower case without its extension. Spellings such as ``p1/night.edf`` and
    ``night`` mean the same recording, and are merged into the most complete one.
    """
    written_names = {
        row.cell("recording").replace("\\", "/") for path in tables for row in event_rows(path)
    }
    # Longer names come later, so a name with an extension replaces the same name without one.
    names = sorted(filter(None, written_names), key=len) or ["the recording"]
    extensions = {}  # by stem
    for name in names:
        extension = _extension(name)
        extensions[name.casefold().removesuffix(extension)] = extension

    # For "a/b/night", this maps "b/night" and "night" to "a/b/night".
    full_stems = {}
    for stem in extensions:
        for n_folders in range(1, stem.count("/") + 1):
            full_stems[stem.split("/", n_folders)[-1]] = stem

    # An extension that was written with a shorter spelling also belongs to the full stem.
    full_extensions = {
        full_stems.get(stem, stem): extension for stem, extension in extensions.items() if extension
    }
    return {
        stem: Path(stem + full_extensions.get(stem, ""))
        for stem in extensions
        if stem not in full_stems
    }


def _extension(name: str) -> str:
    """Return an extension such as ``.edf``. The ``.2`` of ``night.2`` is part of the name."""
    extension = suffix(Path(name)).casefold()
    return extension if extension[1:].isalpha() else ""


def notes_on_missing_recordings(
    tables: Sequence[Annotations], recording_files: Mapping[str, Path]
) -> list[str]:
    """Return a note for each table that does not mention some of the recordings."""
    notes = []
    for table in tables:
        missing = recording_files.keys() - table.events.keys()
        if missing:
            notes.append(
                f"{table.path} has no event in {listing(sorted(missing), 3)}, which counts as "
                "having found none."
            )
    return notes


def select_labels(
    tables: Sequence[Annotations], requested: Sequence[str]
) -> tuple[list[Annotations], list[str]]:
    """Keep the events with a requested label, or all if none is requested. Also return notes."""
    labels_by_table = [table.labels() for table in tables]
    all_labels = set().union(*labels_by_table)
    selected = {label.casefold() for label in requested} or all_labels
    if unknown_labels := sorted(selected - all_labels):
        raise InputError(f"--label: {unknown('label', unknown_labels[0], all_labels)}")
    for table, labels in zip(tables, labels_by_table, strict=True):
        if labels and not labels & selected:
            raise InputError(
                f"{table.path} has no event labelled {listing(sorted(selected))}, only "
                f"{listing(sorted(labels))}. Give every spelling, as in --label A,B."
            )
    notes = []
    if not requested and len(all_labels) > 1:
        notes.append(
            f"Events with any of the labels {listing(sorted(all_labels))} are counted. Use --label "
            "to choose among them."
        )
    return [table.with_labels(selected) for table in tables], notes
