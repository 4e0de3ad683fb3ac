"""``omni-fm agreement``: Cohen's and Fleiss' κ between tables of annotations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from omni_fm.evaluation.kappa import cohen, fleiss
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.options import Names, Options, validate
from omni_fm.extension.recordings import Event
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.formats import suffix
from omni_fm.signals.runs import joined_runs
from omni_fm.storage import StrPath
from omni_fm.tables.paths import TablePaths
from omni_fm.tables.user_tables import UserTables, event_rows

MOST_TABLES = 50

_Marks = Mapping[str, list[Event]]  # of one table, by recording
_Ratings = tuple[np.ndarray, np.ndarray]  # (items, tables), and how often each item counts
_Spans = list[tuple[float, float]]


class _Settings(Options):
    duration: float | None = Field(gt=0, le=1e9)
    resolution: float = Field(ge=1e-3)
    label: Names


def agreement(
    tables: Sequence[StrPath],
    *,
    recordings: StrPath | None = None,
    duration: float | None = None,
    resolution: float = 1.0,
    label: str | Sequence[str] | None = None,
    spec: StrPath | None = None,
) -> dict[str, Any]:
    """Compare tables of events, and return ``fleiss`` and the ``pairs`` with Cohen's κ.

    Given the ``recordings``, or the ``duration`` of each, an item is a stretch of ``resolution``
    seconds, which a table marks or not. Else the tables list the same events, and an item is an
    event with its label.
    """
    given = {"duration": duration, "resolution": resolution, "label": label or []}
    settings = validate(_Settings, given, "agreement")
    paths = [Path(path).expanduser() for path in tables]
    if not 2 <= len(paths) <= MOST_TABLES or (recordings and duration):
        raise InputError(
            f"Give 2 to {MOST_TABLES} tables, and no more than one of --recordings and --duration."
        )
    if missing := [path for path in paths if not path.is_file()]:
        raise InputError(f"{missing[0]} is not a file. Check the path.")
    files, spans = _recordings(paths, recordings, duration, spec)
    marks = [
        UserTables.load(TablePaths(events=str(p)), [Path()], files).events if event_rows(p) else {}
        for p in paths
    ]
    notes = [
        f"{path} has no event in {listing(sorted(lacking), 3)}, which counts as having found none."
        for path, own in zip(paths, marks, strict=True)
        if (lacking := files.keys() - own.keys())
    ]
    if spans:
        marks = _labelled(paths, marks, settings.label, notes)
        parts = [_in_time(name, own, marks, settings.resolution) for name, own in spans.items()]
    elif not all(marks):
        raise InputError("A table has no events, so give --recordings PATH or --duration SECONDS.")
    elif settings.label or resolution != 1:
        raise InputError("--label and --resolution need --recordings or --duration. Give one.")
    else:
        parts = _by_event(paths, marks)
    ratings, counts = (np.concatenate(own) for own in zip(*parts, strict=True))
    pairs = [
        {"first": str(paths[a]), "second": str(paths[b])} | _cohens(a, b, (ratings, counts), parts)
        for a, b in itertools.combinations(range(len(paths)), 2)
    ]
    return {
        "items": int(counts.sum()),
        "unit": f"stretches of {resolution:g} s" if spans else "events",
        "pairs": pairs,
        "fleiss": fleiss(ratings, counts),
        "notes": notes,
    }


def _recordings(
    tables: list[Path], recordings: StrPath | None, duration: float | None, spec: StrPath | None
) -> tuple[dict[str, Path], dict[str, _Spans]]:
    if recordings:
        inputs = open_inputs(recordings, spec, None, ())
        signals = ((name, inputs.read(name).signal) for name in inputs.files)
        return inputs.files, {n: [(s.onset, s.end) for s in own.segments] for n, own in signals}
    # One table may write a recording with its folder or its extension, and another without.
    cells = {
        row.cell("recording").replace("\\", "/") for path in tables for row in event_rows(path)
    }
    named = sorted(filter(None, cells), key=len) or ["the recording"]
    stems = {name.casefold().removesuffix(_extension(name)): _extension(name) for name in named}
    tails = {stem.split("/", n)[-1]: stem for stem in stems for n in range(1, stem.count("/") + 1)}
    endings = {tails.get(stem, stem): ending for stem, ending in stems.items() if ending}
    files = {stem: Path(stem + endings.get(stem, "")) for stem in stems if stem not in tails}
    return files, {name: [(0, duration)] for name in files} if duration else {}


def _extension(name: str) -> str:
    return ending if (ending := suffix(Path(name)).casefold())[1:].isalpha() else ""


def _labelled(
    paths: list[Path], marks: list[Any], wanted: list[str], notes: list[str]
) -> list[Any]:
    labels = [{e.label.casefold() for events in own.values() for e in events} for own in marks]
    found = set().union(*labels)
    chosen = {name.casefold() for name in wanted} or found
    if strange := sorted(chosen - found):
        raise InputError(f"--label: {unknown('label', strange[0], found)}")
    for path, own in zip(paths, labels, strict=True):
        if own and not own & chosen:
            raise InputError(
                f"{path} has no event labelled {listing(sorted(chosen))}, only "
                f"{listing(sorted(own))}. Give every spelling, as in --label A,B."
            )
    if not wanted and len(found) > 1:
        notes.append(f"All of {listing(sorted(found))} count as a mark. Choose with --label.")
    return [
        {name: [e for e in events if e.label.casefold() in chosen] for name, events in own.items()}
        for own in marks
    ]


def _in_time(name: str, spans: _Spans, marks: Sequence[_Marks], resolution: float) -> _Ratings:
    """Stretches between two borders are all rated alike, and so are one item with a count."""

    def stretches(times: _Spans) -> np.ndarray:
        firsts = [math.floor(start / resolution + 1e-9) for start, _ in times]
        ends = [math.ceil(end / resolution - 1e-9) for _, end in times]
        rows = [(first, max(end, first + 1)) for first, end in zip(firsts, ends, strict=True)]
        return joined_runs(np.array(rows, float).reshape(-1, 2), 1)

    events = [[(e.onset, e.onset + e.duration) for e in own.get(name, [])] for own in marks]
    if late := [start for own in events for start, _ in own if not 0 <= start <= spans[-1][1]]:
        raise InputError(
            f"An event of {name} is at {late[0]:g} s, outside its {spans[-1][1]:g} s. Give onsets "
            "in seconds, and check --duration or --recordings."
        )
    runs = [stretches(own).ravel() for own in (spans, *events)]
    borders = np.unique(np.concatenate(runs))
    inside = np.stack([np.searchsorted(own, borders[:-1], "right") % 2 for own in runs], axis=1)
    recorded = inside[:, 0] == 1
    return inside[recorded, 1:], np.diff(borders)[recorded]


def _by_event(paths: list[Path], marks: Sequence[_Marks]) -> list[_Ratings]:
    columns = []
    for path, own in zip(paths, marks, strict=True):
        rows = [
            (name, (e.channel or "").casefold(), round(e.onset, 3), e.label.casefold())
            for name, events in own.items()
            for e in events
        ]
        table = pd.DataFrame(rows, columns=["recording", "channel", "onset", "label"])
        column = table.drop_duplicates().set_index(["recording", "channel", "onset"])["label"]
        if column.index.has_duplicates:
            onset = column.index[column.index.duplicated()][0][2]
            raise InputError(f"{path} gives the event at {onset:g} s two labels. Keep one row.")
        columns.append(column)
    labels = pd.concat(columns, axis=1)
    if labels.isna().any(axis=None):
        row, table_number = np.argwhere(labels.isna().to_numpy())[0]
        name, channel, onset = labels.index[row]
        raise InputError(
            f"{paths[table_number]} lacks the event at {onset:g} s of {name} {channel}".rstrip()
            + ". To compare labels, list the same events in all. To compare where marks are, give "
            "--recordings PATH or --duration SECONDS."
        )
    codes = pd.factorize(labels.to_numpy().ravel())[0].reshape(labels.shape)
    return [(codes[own], np.ones(len(own))) for own in labels.groupby(level=0).indices.values()]


def _cohens(a: int, b: int, pooled: _Ratings, parts: list[_Ratings]) -> dict[str, float | None]:
    """Give κ over all items and, as Falach et al. do, its mean and SD over the recordings."""
    overall, *each = (cohen(own[:, a], own[:, b], counts) for own, counts in (pooled, *parts))
    known = [value for value in each if value is not None]
    if len(parts) == 1:
        return {"cohen": overall}
    return {
        "cohen": overall,
        "mean_of_recordings": float(np.mean(known)) if known else None,
        "sd": float(np.std(known, ddof=1)) if len(known) > 1 else None,
    }
