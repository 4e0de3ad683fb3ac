"""Attach the user's tables of subjects, recordings, channels and events to the recordings.

The *spec* is the settings with which a command reads its *input*, a file or folder of recordings.
The user names the tables with the spec's ``tables.*`` keys. Each column that does not identify the
row becomes a *fact*: a named value, such as ``age`` or ``soz`` (seizure onset zone), that is stored
with the subject, recording, channel or event, and that can serve as a label in training.

A row of the channel table has a *scope*: it applies to one recording, to all recordings of one
subject, or to all recordings.
"""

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

_KEY_COLUMNS = ("subject", "recording")
_COLUMN_ALIASES = {
    **dict.fromkeys(("participant_id", "participant", "subject_id"), "subject"),
    **dict.fromkeys(("patient", "patient_id"), "subject"),
    **dict.fromkeys(("file", "filename", "file_name", "path"), "recording"),
    "channel_name": "channel",
}

# Where a row of the channel table applies: ("recording", name), ("subject", key) or _EVERYWHERE.
_Scope = tuple[str, str]
_EVERYWHERE: _Scope = ("", "")


def subject_key(name: str) -> str:
    """Return a key that is the same for the usual spellings of a subject's name.

    Spreadsheets drop leading zeros, and people drop the ``sub-`` of BIDS.

    >>> subject_key("sub-007"), subject_key("7")
    ('7', '7')
    """
    name = name.casefold().removeprefix("sub-")
    return re.sub(r"^0+(?=[0-9]+$)", "", name)


def event_rows(path: Path) -> list[Row]:
    """Read the rows of an event table, and accept the usual other names of its columns."""
    return read_table(path, ["onset"], _COLUMN_ALIASES | EVENT_ALIASES)


@dataclass
class UserTables:
    """The content of the user's tables, matched to the input's recordings.

    Attributes
    ----------
    subjects : dict
        The facts of each subject, by ``subject_key``.
    recordings : dict
        The facts of each recording, by its name.
    channels : dict
        The facts of each channel, first by the scope in which they apply, then by channel name.
    events : dict
        The events of each recording, by its name.
    """

    subjects: dict[str, Facts] = field(default_factory=dict)
    recordings: dict[str, Facts] = field(default_factory=dict)
    channels: dict[_Scope, dict[str, Facts]] = field(default_factory=dict)
    events: dict[str, list[Event]] = field(default_factory=dict)

    @classmethod
    def load(cls, paths: TablePaths, folders: Sequence[Path], files: Mapping[str, Path]) -> Self:
        """Read the tables that ``paths`` names.

        A relative path is looked for in ``folders``. ``files`` maps the name of each recording
        in the input to its file.
        """
        tables = cls()
        if paths.subjects:
            rows = _read_user_table("subjects", paths.subjects, folders, "subject", aliases={})
            tables._add_subjects(rows)
        if paths.recordings:
            rows = _read_user_table(
                "recordings", paths.recordings, folders, "recording", aliases={}
            )
            tables._add_recordings(rows, _RecordingMatcher(files))
        if paths.channels:
            aliases = {"name": "channel"}  # as in the channels.tsv of BIDS
            rows = _read_user_table("channels", paths.channels, folders, "channel", aliases)
            tables._add_channels(rows, _RecordingMatcher(files))
        if paths.events:
            rows = _read_user_table("events", paths.events, folders, "onset", EVENT_ALIASES)
            tables._add_events(rows, _RecordingMatcher(files))
        return tables

    def _add_subjects(self, rows: list[Row]) -> None:
        for row in rows:
            key = subject_key(_required_cell(row, "subject"))
            _add_once(self.subjects, key, row.facts(without=["subject"]), row, "subject")

    def _add_recordings(self, rows: list[Row], matcher: "_RecordingMatcher") -> None:
        # A subject may be written as both 007 and 7. Use the longest spelling for all its rows.
        spellings = [subject for row in rows if (subject := row.text("subject"))]
        longest_spellings = {
            subject_key(spelling): spelling for spelling in sorted(spellings, key=len)
        }
        for name, row in matcher.match(rows):
            subject = longest_spellings.get(subject_key(row.cell("subject")))
            facts = row.facts(without=_KEY_COLUMNS) | {"subject": subject}
            _add_once(self.recordings, name, facts, row, "recording")

    def _add_channels(self, rows: list[Row], matcher: "_RecordingMatcher") -> None:
        rows_with_recording = [row for row in rows if row.text("recording")]
        scoped_rows: list[tuple[_Scope, Row]] = [
            (("recording", name), row) for name, row in matcher.match(rows_with_recording)
        ]
        for row in rows:
            if not row.text("recording"):
                subject = row.text("subject")
                scope = ("subject", subject_key(subject)) if subject else _EVERYWHERE
                scoped_rows.append((scope, row))
        for scope, row in scoped_rows:
            facts = row.facts(without=[*_KEY_COLUMNS, "channel"])
            facts_by_channel = self.channels.setdefault(scope, {})
            _add_once(facts_by_channel, _required_cell(row, "channel"), facts, row, "channel")

    def _add_events(self, rows: list[Row], matcher: "_RecordingMatcher") -> None:
        check_durations(rows)
        # If the input has only one recording, the table does not have to name it.
        if len(matcher.files) == 1 and not any(row.text("recording") for row in rows):
            (single_name,) = matcher.files
            matched = [(single_name, row) for row in rows]
        else:
            matched = matcher.match(rows)
        for name, row in matched:
            self.events.setdefault(name, []).append(event_from_row(row, without=_KEY_COLUMNS))

    def for_recordings(self, names: Iterable[str]) -> Self:
        """Return a copy without the rows of other recordings, to send to a worker process."""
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
        """Add the user's facts and events to the recording called ``name``, in place.

        The user's facts override those of the corpus, and the user's events replace the
        recording's events that have the same label.
        """
        recording_facts = _without_missing(self.recordings.get(name, {}))
        if subject := recording_facts.pop("subject", None):
            recording.subject = str(subject)
        elif recording.subject is None and subject_key(name) in self.subjects:
            recording.subject = name  # the subject table lists the recording's name as a subject
        recording.facts = recording.facts | recording_facts

        key = subject_key(recording.subject or "")
        subject_facts = _without_missing(self.subjects.get(key, {}))
        recording.subject_facts = recording.subject_facts | subject_facts

        recording.channel_facts = dict(recording.channel_facts)
        # The narrowest scope comes last, so that it overrides the wider ones.
        for scope in (_EVERYWHERE, ("subject", key), ("recording", name)):
            for channel, facts in self.channels.get(scope, {}).items():
                earlier_facts = recording.channel_facts.get(channel, {})
                recording.channel_facts[channel] = earlier_facts | _without_missing(facts)

        user_events = self.events.get(name, [])
        user_labels = {event.label.lower() for event in user_events}
        kept_events = [
            event for event in recording.events if event.label.lower() not in user_labels
        ]
        recording.events = kept_events + user_events

    def check_subjects(self, subjects: Iterable[str]) -> None:
        """Compare the subjects in the tables with ``subjects``, which have recordings.

        Warn if some in the tables have no recording. Raise an ``InputError`` if none has one.
        """
        subjects = sorted(set(subjects))
        in_tables = {*self.subjects, *(key for kind, key in self.channels if kind == "subject")}
        unmatched = sorted(in_tables - set(map(subject_key, subjects)))
        if unmatched and len(unmatched) == len(in_tables):
            raise InputError(
                f"No subject in the tables ({listing(unmatched, 3)}) has a recording; the "
                f"recordings' subjects are {listing(subjects, 3)}. Correct the names, or give "
                "each recording's subject with source.subject or tables.recordings."
            )
        if unmatched:
            log.warning("The tables name subjects without a recording: %s.", listing(unmatched))


class _RecordingMatcher:
    """Finds a recording by its name or its file's name, with or without folders and extension."""

    def __init__(self, files: Mapping[str, Path]) -> None:
        self.files = files
        self._names_by_spelling: defaultdict[str, set[str]] = defaultdict(set)
        for name, path in files.items():
            spellings = [name, path.absolute().as_posix()]
            # Folders above the input count too, so that a table that was written for a whole
            # corpus still works when the input is one file of that corpus.
            folders = path.absolute().parent.parts[1:]
            stem = PurePosixPath(name).name
            for start in range(len(folders) + 1):
                spellings.append("/".join([*folders[start:], stem]))
                spellings.append("/".join([*folders[start:], path.name]))
            for spelling in spellings:
                self._names_by_spelling[_normalise_path(spelling)].add(name)

    def match(self, rows: list[Row]) -> list[tuple[str, Row]]:
        """Pair each row with the name of its recording.

        Rows that match no recording are dropped with a warning. It is an error if no row matches,
        or if a row matches several recordings.
        """
        matched: list[tuple[str, Row]] = []
        unmatched: dict[str, Row] = {}
        for row in rows:
            cell = _required_cell(row, "recording")
            if cell in self.files:
                candidates = {cell}
            else:
                candidates = self._names_by_spelling.get(_normalise_path(cell), set())
            if len(candidates) > 1:
                raise InputError(
                    f"{row.where}: '{cell}' could be {listing(sorted(candidates), 3)}. "
                    "Give its folder too."
                )
            if candidates:
                (name,) = candidates
                matched.append((name, row))
            else:
                unmatched[cell] = row
        if unmatched:
            where = next(iter(unmatched.values())).where
            problem = f"{where}: the input has no recording named {listing(unmatched, 3)}."
            if not matched:
                raise InputError(f"{problem} Use names such as {listing(self.files, 3)}.")
            log.warning("%s Those rows are not used.", problem)
        return matched


def _normalise_path(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/").removeprefix("./")


def _read_user_table(
    kind: str,
    user_path: str,
    folders: Sequence[Path],
    required_column: str,
    aliases: Mapping[str, str],
) -> list[Row]:
    """Read the table that the key ``tables.<kind>`` names, which must have rows."""
    path = _find_table(kind, user_path, folders)
    rows = read_table(path, [required_column], {**_COLUMN_ALIASES, **aliases})
    if not rows:
        raise InputError(f"{path} has no rows. Fill it in, or leave tables.{kind} out.")
    return rows


def _find_table(kind: str, user_path: str, folders: Sequence[Path]) -> Path:
    candidates = [folder / Path(user_path).expanduser() for folder in folders]
    # Several candidates may be the same file, so count them by their resolved paths.
    existing = {path.resolve(): path for path in candidates if path.exists()}
    if len(existing) > 1:
        raise InputError(
            f"tables.{kind} could be {' or '.join(map(str, existing))}. Give its full path."
        )
    if not existing:
        raise InputError(
            f"tables.{kind}: {user_path} is not in the current folder, beside the spec or in the "
            "input. Check the path."
        )
    return next(iter(existing.values()))


def _required_cell(row: Row, column: str) -> str:
    if not row.cell(column):
        raise InputError(f"{row.where} names no {column}. Give it in a column called {column}.")
    return row.cell(column)


def _add_once(table: dict[str, Facts], key: str, facts: Facts, row: Row, key_column: str) -> None:
    """Store the facts under the key. A repeated row is accepted only if its facts are the same."""
    if table.setdefault(key, facts) != facts:
        raise InputError(
            f"{row.where}: the {key_column} {row.cell(key_column)} appears twice, with different "
            "values. Keep one row."
        )


def _without_missing(facts: Facts) -> Facts:
    return {name: value for name, value in facts.items() if value is not None}
