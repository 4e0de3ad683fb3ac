"""Combine the predictions for many recordings into two tables, a page and ``results.json``.

Everything is read from the recordings' subfolders (see ``folder_layout.py``), so the summary is the
same whichever process or run predicted them. Only a recording that is *done* has numbers. Any other
has None for them, so that it cannot be taken for a recording without events.

A *mismatch* is a sentence on how a recording differs from the model's training data. *Leakage*
means that the model was trained on the recording's subject.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from omni_fm.evaluation.events import union
from omni_fm.extension.errors import InputError, listing
from omni_fm.logs import RESULTS
from omni_fm.prediction import folder_layout as layout
from omni_fm.report.pages import REPORT
from omni_fm.report.prediction_folder import write_folder_page
from omni_fm.runs import WINDOWS
from omni_fm.storage import write_json
from omni_fm.tables.writing import write_sheet

# The values of a recording's status.
DONE = "done"
SKIPPED = "skipped"  # it cannot be used
LEFT_OUT = "left out"  # it is valid, but of another modality than the one asked for
NOT_IN_INPUT = "not in the input"  # an earlier run predicted it

_COLUMNS = [
    *("recording", "subject", "status", "hours", "share_predicted", "events", "events_per_hour"),
    *("share_in_events", "highest_probability", "leakage", "warnings", "reason", "folder"),
]
_EVENT_COLUMNS = ["onset", "duration", "trial_type", "channel", "probability"]
_MAX_NOTED_MISMATCHES = 10
_NEGATIVE_NUMBER = re.compile(r"-(0|[1-9][0-9]*)(\.[0-9]+)?(e[+-]?[0-9]+)?")


class Outcome(NamedTuple):
    """What became of one recording.

    ``reason`` says why it is not done. If it is done, ``reason`` says what is wrong with its file,
    such as that it is cut short, or is None.
    """

    name: str
    subject: str | None
    status: str
    reason: str | None


def write_summary(
    out: Path, title: str, outcomes: Sequence[Outcome], more_notes: Sequence[str]
) -> dict[str, Any]:
    """Write the summary's files, and return the contents of ``results.json``, which comes last."""
    totals = _Totals()
    rows, event_tables = [], []
    for outcome in sorted(outcomes, key=lambda outcome: outcome.name):
        row = _empty_row(outcome)
        if outcome.status == DONE:
            row["folder"] = layout.subfolder_of(outcome.name)
            subfolder = out / row["folder"]
            recording_results = json.loads((subfolder / RESULTS).read_bytes())
            events = _read_events(subfolder / layout.EVENTS_TABLE)
            row |= _measures(recording_results, events, subfolder)
            totals.add(recording_results)
            event_tables.append(events.assign(recording=outcome.name, subject=outcome.subject))
        rows.append(row)
    rows += _rows_of_earlier_runs(out, outcomes)
    events = _most_probable_first(event_tables)

    results = {
        "command": "predict",
        "title": title,
        "classes": totals.classes,
        "threshold": totals.threshold,
        "duration": totals.duration,
        "windows": totals.n_windows,
        "events": dict(totals.events),
        "leakage": any(row["leakage"] for row in rows),
        "mismatches": dict(totals.mismatches.most_common()),
        "recordings": rows,
        "skipped": {row["recording"]: row["reason"] for row in rows if row["status"] == SKIPPED},
        "notes": [*_status_notes(rows), *totals.common_notes(), *more_notes],
        "files": [layout.EVENTS_TABLE, layout.RECORDINGS_TABLE, REPORT],
    }
    write_sheet(out / layout.RECORDINGS_TABLE, _COLUMNS, (list(row.values()) for row in rows))
    event_rows = ([_restored(cell) for cell in row] for row in events.itertuples(index=False))
    write_sheet(out / layout.EVENTS_TABLE, list(events), event_rows)
    write_folder_page(out, results, events)
    write_json(out / RESULTS, results)
    return results


class _Totals:
    """Sums over the ``results.json`` of the recordings that are done."""

    def __init__(self) -> None:
        self.classes: list[str] = []
        self.threshold: float | None = None
        self.n_recordings = 0
        self.n_windows = 0
        self.duration = 0.0
        self.events: Counter[str] = Counter()
        self.mismatches: Counter[str] = Counter()
        self._notes: Counter[str] = Counter()

    def add(self, results: dict[str, Any]) -> None:
        if not self.n_recordings:
            self.classes, self.threshold = results["classes"], results["threshold"]
        self.n_recordings += 1
        self.n_windows += results["windows"]
        self.duration += results["duration"]
        self.events.update(results["events"])
        self.mismatches.update(dict.fromkeys(results.get("mismatches", []), 1))
        self._notes.update(dict.fromkeys(results["notes"], 1))

    def common_notes(self) -> Iterator[str]:
        """Yield the commonest mismatches, and then the notes that every recording has."""
        for mismatch, count in self.mismatches.most_common(_MAX_NOTED_MISMATCHES):
            yield f"{count:,} of {self.n_recordings:,} recordings: {mismatch}"
        n_others = len(self.mismatches) - _MAX_NOTED_MISMATCHES
        if n_others > 0:
            yield f"{RESULTS} lists {n_others:,} more difference(s) from the training data."
        notes = [
            note
            for note in self._notes
            if note not in self.mismatches and not note.startswith("LEAKAGE")
        ]
        notes_of_all = [note for note in notes if self._notes[note] == self.n_recordings]
        yield from (f"Every recording: {note}" for note in notes_of_all)
        if len(notes) > len(notes_of_all):
            yield (
                "Some recordings have further notes on their pages, such as on channels or time "
                "without a prediction. The column warnings counts them."
            )


def _empty_row(outcome: Outcome) -> dict[str, Any]:
    return dict.fromkeys(_COLUMNS) | {
        "recording": outcome.name,
        "subject": outcome.subject,
        "status": outcome.status,
        "reason": outcome.reason,
    }


def _rows_of_earlier_runs(out: Path, outcomes: Sequence[Outcome]) -> Iterator[dict[str, Any]]:
    """Yield a row for each subfolder whose recording the input no longer has."""
    current_subfolders = {out / layout.subfolder_of(outcome.name) for outcome in outcomes}
    reason = "An earlier run predicted this recording. Those results are kept, but not counted."
    for subfolder in layout.existing_subfolders(out):
        label = layout.read_label(subfolder)
        if label and subfolder not in current_subfolders:
            outcome = Outcome(label["recording"], label["subject"], NOT_IN_INPUT, reason)
            yield _empty_row(outcome) | {"folder": subfolder.relative_to(out).as_posix()}


def _status_notes(rows: Sequence[dict[str, Any]]) -> Iterator[str]:
    """Name the recordings with leakage, those that are not in the totals, and faulty files."""
    if leaked := [row["recording"] for row in rows if row["leakage"]]:
        yield (
            f"LEAKAGE: the model was trained on the subject of {len(leaked):,} recording(s) "
            f"({listing(leaked, 3)}). Those do not show how the model does on a new subject."
        )
    for status, explanation in [
        (SKIPPED, "could not be used, and may hold events"),
        (LEFT_OUT, "are of the other modality, and are left out"),
        (NOT_IN_INPUT, "of an earlier run are no longer in the input, and are not counted"),
    ]:
        if names := [row["recording"] for row in rows if row["status"] == status]:
            yield f"{len(names):,} recording(s) {explanation}: {listing(names, 3)}."
    if faulty := [row["recording"] for row in rows if row["status"] == DONE and row["reason"]]:
        yield (
            f"{len(faulty):,} recording(s) are predicted although their files have a fault, which "
            f"the table of recordings names: {listing(faulty, 3)}."
        )


def _read_events(path: Path) -> pd.DataFrame:
    """Read a recording's events as text, so that every cell is carried over as it is."""
    try:
        events = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
        # This raises an error if a column is missing, or if a number has become other text.
        events[_EVENT_COLUMNS].astype(dict.fromkeys(("onset", "duration", "probability"), float))
    except (ValueError, KeyError):
        raise InputError(
            f"{path} is no longer as predict wrote it. Move the file away, and repeat the command."
        ) from None
    return events


def _restored(cell: object) -> object:
    """Turn a negative number back into a number. As text, it would be escaped like a formula."""
    if isinstance(cell, str) and _NEGATIVE_NUMBER.fullmatch(cell):
        return json.loads(cell)
    return cell


def _most_probable_first(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the recordings' events. Among equally probable ones, the longest comes first."""
    no_events = pd.DataFrame(columns=["recording", "subject", *_EVENT_COLUMNS], dtype=str)
    events = pd.concat([no_events, *tables], ignore_index=True)
    return events.sort_values(
        ["probability", "duration"], key=lambda column: -column.astype(float), kind="stable"
    )


def _measures(results: dict[str, Any], events: pd.DataFrame, subfolder: Path) -> dict[str, Any]:
    """Return the numbers in the row of a recording that is done."""
    seconds = results["duration"]
    seconds_in_events = _covered_seconds(events[["onset", "duration"]].astype(float))
    return {
        "hours": round(seconds / 3600, 6),
        "share_predicted": round(_covered_seconds(_window_spans(subfolder)) / seconds, 6),
        "events": len(events),
        "events_per_hour": round(len(events) * 3600 / seconds, 6),
        "share_in_events": round(seconds_in_events / seconds, 6),
        "highest_probability": max(map(float, events["probability"]), default=None),
        "leakage": results["leakage"],
        "warnings": len({*results["notes"], *results.get("mismatches", [])}),
    }


def _window_spans(subfolder: Path) -> pd.DataFrame:
    """Return the ``onset`` and ``duration`` of the windows, without repeats for each channel."""
    with (subfolder / WINDOWS).open("rb") as file:
        batches = pq.ParquetFile(file).iter_batches(columns=["onset", "duration"])
        return pd.concat(batch.to_pandas().drop_duplicates() for batch in batches)


def _covered_seconds(spans: pd.DataFrame) -> float:
    """Return the time that lies in at least one of the spans, which may overlap."""
    spans = spans.sort_values("onset")
    intervals = np.column_stack([spans["onset"], spans["onset"] + spans["duration"]])
    return float(np.diff(union(intervals)).sum())
