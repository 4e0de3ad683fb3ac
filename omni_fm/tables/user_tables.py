"""Joins a user's own tables of subjects, recordings, channels and events to the recordings."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Self

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Event, Facts, Recording
from omni_fm.tables.events import EVENT_ALIASES, check_durations, event_from_row
from omni_fm.tables.paths import TablePaths
from omni_fm.tables.reader import Row, read_table

log = logging.getLogger(__name__)

_KEYS = ("subject", "recording")
_COLUMNS = {
    **dict.fromkeys(("participant_id", "participant", "subject_id"), "subject"),
    **dict.fromkeys(("patient", "patient_id"), "subject"),
    **dict.fromkeys(("file", "filename", "file_name", "path"), "recording"),
    "channel_name": "channel",
}
_NO_SCOPE = ("", "")


def subject_key(name: str) -> str:
    """Spreadsheets drop leading zeros, and people drop the ``sub-``."""
    name = name.casefold().removeprefix("sub-")
    return re.sub(r"^0+(?=[0-9]+$)", "", name)


def event_rows(path: Path) -> list[Row]:
    return read_table(path, ["onset"], _COLUMNS | EVENT_ALIASES)


@dataclass
class UserTables:
    subjects: dict[str, Facts] = field(default_factory=dict)
    recordings: dict[str, Facts] = field(default_factory=dict)
    # By scope: ("recording", name), ("subject", key), or _NO_SCOPE for every recording.
    channels: dict[tuple[str, str], dict[str, Facts]] = field(default_factory=dict)
    events: dict[str, list[Event]] = field(default_factory=dict)

    @classmethod
    def load(cls, paths: TablePaths, folders: Sequence[Path], files: Mapping[str, Path]) -> Self:
        """Read the tables. ``files`` maps each recording's name to its file."""
        tables = cls()
        required = {
            "subjects": (["subject"], {}),
            "recordings": (["recording"], {}),
            "channels": (["channel"], {"name": "channel"}),
            "events": (["onset"], EVENT_ALIASES),
        }
        for kind, (columns, aliases) in required.items():
            if given := getattr(paths, kind):
                path = _locate(kind, given, folders)
                rows = read_table(path, columns, _COLUMNS | aliases)
                if not rows:
                    raise InputError(f"{path} has no rows. Fill it in, or leave tables.{kind} out.")
                getattr(tables, f"_add_{kind}")(rows, _RecordingNames(files))
        return tables

    def _add_subjects(self, rows: list[Row], _: "_RecordingNames") -> None:
        for row in rows:
            key = subject_key(_required(row, "subject"))
            _add_once(self.subjects, key, row.facts(without=["subject"]), row, "subject")

    def _add_recordings(self, rows: list[Row], names: "_RecordingNames") -> None:
        spellings = sorted(filter(None, (row.text("subject") for row in rows)), key=len)
        fullest = {subject_key(subject): subject for subject in spellings}
        for name, row in names.match(rows):
            subject = fullest.get(subject_key(row.cell("subject")))
            facts = row.facts(without=_KEYS) | {"subject": subject}
            _add_once(self.recordings, name, facts, row, "recording")

    def _add_channels(self, rows: list[Row], names: "_RecordingNames") -> None:
        named = names.match([row for row in rows if row.text("recording")])
        scoped = [(("recording", name), row) for name, row in named] + [
            (
                ("subject", subject_key(subject))
                if (subject := row.text("subject"))
                else _NO_SCOPE,
                row,
            )
            for row in rows
            if not row.text("recording")
        ]
        for scope, row in scoped:
            facts = row.facts(without=[*_KEYS, "channel"])
            known = self.channels.setdefault(scope, {})
            _add_once(known, _required(row, "channel"), facts, row, "channel")

    def _add_events(self, rows: list[Row], names: "_RecordingNames") -> None:
        check_durations(rows)
        alone = len(names.files) == 1 and not any(row.text("recording") for row in rows)
        named = [(min(names.files), row) for row in rows] if alone else names.match(rows)
        for name, row in named:
            self.events.setdefault(name, []).append(event_from_row(row, without=_KEYS))

    def for_recordings(self, names: Iterable[str]) -> Self:
        """Keep only what a worker with these recordings can need."""
        wanted = set(names)
        return replace(
            self,
            recordings={name: self.recordings[name] for name in wanted & self.recordings.keys()},
            events={name: self.events[name] for name in wanted & self.events.keys()},
            channels={
                (kind, key): facts
                for (kind, key), facts in self.channels.items()
                if kind != "recording" or key in wanted
            },
        )

    def apply(self, name: str, recording: Recording) -> None:
        """Add the user's facts, which win over the corpus's own."""
        facts = _known(self.recordings.get(name, {}))
        if subject := facts.pop("subject", None):
            recording.subject = str(subject)
        elif recording.subject is None and subject_key(name) in self.subjects:
            recording.subject = name
        key = subject_key(recording.subject or "")
        recording.facts = recording.facts | facts
        recording.subject_facts = recording.subject_facts | _known(self.subjects.get(key, {}))
        recording.channel_facts = dict(recording.channel_facts)
        for scope in (_NO_SCOPE, ("subject", key), ("recording", name)):
            for channel, facts in self.channels.get(scope, {}).items():
                known = recording.channel_facts.get(channel, {})
                recording.channel_facts[channel] = known | _known(facts)
        own = self.events.get(name, [])
        replaced = {event.label.lower() for event in own}
        recording.events = [e for e in recording.events if e.label.lower() not in replaced] + own

    def check_subjects(self, subjects: Iterable[str]) -> None:
        """Say so if the tables name subjects that no recording has."""
        subjects = sorted(set(subjects))
        named = {*self.subjects, *(key for kind, key in self.channels if kind == "subject")}
        unmatched = sorted(named - set(map(subject_key, subjects)))
        if unmatched and len(unmatched) == len(named):
            raise InputError(
                f"No subject in the tables ({listing(unmatched, 3)}) has a recording; the "
                f"recordings' subjects are {listing(subjects, 3)}. Correct the names, or say "
                "whose each recording is, with source.subject or tables.recordings."
            )
        if unmatched:
            log.warning("The tables name subjects without a recording: %s.", listing(unmatched))


class _RecordingNames:
    """Finds a recording by its name or its file's, with or without folders and extension."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.files = files
        self._spellings: defaultdict[str, set[str]] = defaultdict(set)
        for name, path in files.items():
            # A table for a whole corpus also serves one of its files.
            parts = (*path.absolute().parent.parts[1:], PurePosixPath(name).name)
            self._spellings[_spelling(name)].add(name)
            for start in range(len(parts)):
                self._spellings[_spelling("/".join(parts[start:]))].add(name)
                self._spellings[_spelling("/".join([*parts[start:-1], path.name]))].add(name)
            self._spellings[_spelling(path.absolute().as_posix())].add(name)

    def match(self, rows: list[Row]) -> list[tuple[str, Row]]:
        matched, unmatched = [], {}
        for row in rows:
            given = _required(row, "recording")
            found = {given} if given in self.files else self._spellings.get(_spelling(given), set())
            if len(found) > 1:
                raise InputError(
                    f"{row.where}: '{given}' could be {listing(sorted(found), 3)}. "
                    "Give its folder too."
                )
            matched += [(name, row) for name in found]
            if not found:
                unmatched[given] = row
        if unmatched:
            where = next(iter(unmatched.values())).where
            problem = f"{where}: the input has no recording named {listing(unmatched, 3)}."
            if not matched:
                raise InputError(f"{problem} Use names such as {listing(self.files, 3)}.")
            log.warning("%s Those rows are not used.", problem)
        return matched


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/").removeprefix("./")


def _locate(kind: str, given: str, folders: Sequence[Path]) -> Path:
    candidates = [folder / Path(given).expanduser() for folder in folders]
    found = {path.resolve(): path for path in candidates if path.exists()}
    if len(found) > 1:
        raise InputError(
            f"tables.{kind} could be {' or '.join(map(str, found))}. Give its full path."
        )
    if not found:
        raise InputError(
            f"tables.{kind}: {given} is not in the current folder, beside the spec or in the "
            "input. Check the path."
        )
    return next(iter(found.values()))


def _required(row: Row, column: str) -> str:
    if not row.cell(column):
        raise InputError(f"{row.where} names no {column}. Give it in a column called {column}.")
    return row.cell(column)


def _add_once(table: dict[str, Facts], key: str, facts: Facts, row: Row, what: str) -> None:
    if table.setdefault(key, facts) != facts:
        raise InputError(
            f"{row.where}: the {what} {row.cell(what)} appears twice, with different values. "
            "Keep one row."
        )


def _known(facts: Facts) -> Facts:
    return {name: value for name, value in facts.items() if value is not None}
