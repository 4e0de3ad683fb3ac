"""Read the whole recordings of Omni-iEEG.

The corpus is a BIDS dataset with more tables in its ``derivatives`` folder. Their columns become
facts, which are the named values of a subject, a recording or a channel.

- ``datasplit/final_split.csv``: the official split into training and test subjects
- ``datasplit/anatomical_mapping.csv``: the lobe and the region of each anatomical label
- other tables in ``datasplit``: the labels and splits of the ictal and the sleep task
- ``hfo/``: for each recording, the high-frequency oscillations (HFOs) that detectors found
"""

import glob
import os
import re
from pathlib import Path, PureWindowsPath

from omni_fm.extension import Event, Facts, InputError, Recording, listing
from omni_fm.signals import Row, read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_missing_or_blank
from omni_fm_corpora.file_cache import read_grouped_rows, unique_row
from omni_fm_corpora.sidecars import subject_key

# Everything in `derivatives` has this sampling rate, even if the recording has another.
DERIVATIVES_SFREQ = 1000.0
SPLIT_FOLDER = Path("derivatives", "datasplit")

# Two tasks have tables of their own, which are recognised by these patterns in their paths.
_TASK_PATTERNS = {"sleep": "sleep|awake", "ictal": "(?<!inter)ictal"}
_UNMAPPED = -1  # in anatomical_mapping.csv, for a label without a lobe or a region


class OmniIeeg(Bids):
    """The source ``omni-ieeg``: BIDS recordings with their splits, anatomy and detected HFOs.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them. The base
    class's ``read`` calls ``add_metadata`` and ``read_events``.
    """

    def read(self, path: Path) -> Recording:
        """Open one recording, and add the lobe and the region of each channel."""
        recording = super().read(path)
        _add_anatomy(recording, self.find_root(path) / SPLIT_FOLDER / "anatomical_mapping.csv")
        return recording

    def add_metadata(self, recording: Recording, root: Path, path: Path) -> None:
        """Add the BIDS facts, the official split, and each task's label and split."""
        super().add_metadata(recording, root, path)
        split_folder = root / SPLIT_FOLDER
        _add_split(recording, split_folder / "final_split.csv", path.name)
        for table in sorted(split_folder.rglob("[!.]*.csv")):
            if task := _task_of_table(table.relative_to(split_folder)):
                _add_task_facts(recording, task, table, path.name)

    def read_events(self, path: Path, recording: Recording) -> list[Event]:
        """Return the BIDS events, followed by the detected HFOs."""
        events = list(super().read_events(path, recording))
        hfo_folder = self.find_root(path) / "derivatives" / "hfo"
        tables = sorted(hfo_folder.rglob(f"{glob.escape(path.stem)}.csv"))
        tables = [table for table in tables if not is_missing_or_blank(table)]
        # Without this, a recording that was never searched would look like one without HFOs.
        recording.facts["hfo_searched"] = bool(tables)
        for table in tables:
            rows = read_table(table, ["name", "start", "end", "detector"])
            events += [_hfo_event(row) for row in rows]
        return events


def recording_name(cell: str) -> str:
    """Remove the folders and the extension, which the tables give only for some recordings."""
    # PureWindowsPath accepts both kinds of slash.
    return re.sub(r"\.edf$", "", PureWindowsPath(cell).name, flags=re.IGNORECASE)


def _recording_key(cell: str) -> str:
    return recording_name(cell).lower()


def _hfo_event(row: Row) -> Event:
    """Convert a row with a channel's ``name``, and a ``start`` and an ``end`` in samples."""
    start, end = row.number("start"), row.number("end")
    if start is None or end is None or end < start or not row.cell("name"):
        raise InputError(f"{row.where}: give a name, a start, and an end after it.")
    facts: Facts = {"band": None, **row.facts(without=["name", "start", "end"])}
    facts["detector"] = row.cell("detector").lower() or None
    onset = start / DERIVATIVES_SFREQ
    duration = (end - start) / DERIVATIVES_SFREQ
    return Event(onset, duration, "hfo", row.cell("name"), facts)


def _task_of_table(relative_path: Path) -> str | None:
    """Recognise a table's task from its name, or else from the nearest folder that names one."""
    for name in reversed(relative_path.parts):
        for task, pattern in _TASK_PATTERNS.items():
            if re.search(pattern, name, re.IGNORECASE):
                return task
    return None


def _add_split(recording: Recording, table: Path, file_name: str) -> None:
    """Add the recording's row of ``final_split.csv``, and the split of its subject."""
    if not os.path.lexists(table):
        recording.warnings.append(
            f"{SPLIT_FOLDER / table.name} is missing, so the recording has no split."
        )
        return
    subject = str(recording.subject)
    rows_by_subject = read_grouped_rows(table, "patient_name", "edf_name", "split", key=subject_key)
    subject_rows = rows_by_subject.get(subject_key(subject), [])
    key = _recording_key(file_name)
    recording_rows = [row for row in subject_rows if _recording_key(row.cell("edf_name")) == key]
    if row := unique_row(recording_rows, file_name):
        recording.facts |= row.facts(without=["patient_name", "edf_name", "dataset", "outcome"])

    splits = {row.cell("split").lower() for row in subject_rows if row.text("split")}
    if len(splits) == 1:
        recording.subject_facts["split"] = splits.pop()
    else:
        recording.subject_facts["split"] = None
        recording.warnings.append(f"{table.name} puts {subject} in {len(splits)} splits.")


def _add_task_facts(recording: Recording, task: str, table: Path, file_name: str) -> None:
    rows_by_recording = read_grouped_rows(table, "edf_file", "label", "split", key=_recording_key)
    if row := unique_row(rows_by_recording.get(_recording_key(file_name)), file_name):
        recording.facts[f"{task}_label"] = row.facts()["label"]
        recording.facts[f"{task}_split"] = row.cell("split").lower() or None


def _add_anatomy(recording: Recording, table: Path) -> None:
    """Look up each channel's ``lobe`` and ``region`` from its anatomical label."""
    table_exists = os.path.lexists(table)
    rows_by_label: dict[str, list[Row]] = {}
    if table_exists:
        rows_by_label = read_grouped_rows(table, "label", "subcategory", "proposal_2")
    unlisted_labels = set()
    for facts in recording.channel_facts.values():
        label = str(facts.get("anatomy") or "")
        row = unique_row(rows_by_label.get(label.lower()), label) if label else None
        if label and not row:
            unlisted_labels.add(label)
        for fact, column in (("lobe", "subcategory"), ("region", "proposal_2")):
            if row and row.facts()[column] != _UNMAPPED:
                facts[fact] = row.text(column)
            else:
                facts[fact] = None
    if unlisted_labels:
        if table_exists:
            cause = f"does not list {listing(sorted(unlisted_labels), 3)}"
        else:
            cause = "is missing"
        recording.warnings.append(f"{table.name} {cause}, so some lobes and regions are not known.")
