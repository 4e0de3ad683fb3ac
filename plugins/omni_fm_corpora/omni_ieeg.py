"""Omni-iEEG: BIDS, with splits, anatomy, detected HFOs and annotated ones in ``derivatives``."""

import glob
import os
import re
from pathlib import Path, PureWindowsPath

from omni_fm.extension import Event, Facts, InputError, Recording, Source, listing
from omni_fm.signals import read_table
from omni_fm_corpora.bids import Bids
from omni_fm_corpora.corpus import is_blank
from omni_fm_corpora.options import OmniOptions
from omni_fm_corpora.parsed import rows_by, the_row
from omni_fm_corpora.sidecars import subject_key

# The rate of all that is in `derivatives`, whatever the recording's own.
SFREQ = 1000.0
SPLITS = Path("derivatives", "datasplit")

# The words by which the table of a task with a split of its own is known.
_TASKS = {"sleep": "sleep|awake", "ictal": "(?<!inter)ictal"}


def source(options: OmniOptions, input: Path) -> Source:
    if not options.waveforms:
        return OmniIeeg(options, input)
    from omni_fm_corpora.omni_waveforms import Waveforms

    return Waveforms(options, input)


def file_name(cell: str) -> str:
    """The tables name a recording with or without its folders and extension."""
    return re.sub(r"\.edf$", "", PureWindowsPath(cell).name, flags=re.I)


def _file_key(cell: str) -> str:
    return file_name(cell).lower()


class OmniIeeg(Bids):
    def read(self, path: Path) -> Recording:
        recording = super().read(path)
        _add_anatomy(recording, self.root(path) / SPLITS / "anatomical_mapping.csv")
        return recording

    def identify(self, recording: Recording, root: Path, name: Path) -> None:
        super().identify(recording, root, name)
        _add_split(recording, root / SPLITS / "final_split.csv", name.name)
        for table in sorted((root / SPLITS).rglob("[!.]*.csv")):
            places = reversed(table.relative_to(root / SPLITS).parts)
            tasks = (t for place in places for t in _TASKS if re.search(_TASKS[t], place, re.I))
            if task := next(tasks, None):
                _add_task(recording, task, table, name.name)

    def events(self, path: Path, recording: Recording) -> list[Event]:
        events = list(super().events(path, recording))
        folder = self.root(path) / "derivatives" / "hfo"
        named = sorted(folder.rglob(f"{glob.escape(path.stem)}.csv"))
        tables = [table for table in named if not is_blank(table)]
        # Without this, a recording that was not searched would pass for one without HFOs.
        recording.facts["hfo_searched"] = bool(tables)
        for table in tables:
            for row in read_table(table, ["name", "start", "end", "detector"]):
                start, end = row.number("start"), row.number("end")
                if start is None or end is None or end < start or not row.cell("name"):
                    raise InputError(f"{row.where}: give a name, a start, and an end after it.")
                facts: Facts = {"band": None, **row.facts(without=["name", "start", "end"])}
                facts["detector"] = row.cell("detector").lower() or None
                onset, duration = start / SFREQ, (end - start) / SFREQ
                events.append(Event(onset, duration, "hfo", row.cell("name"), facts))
        return events


def _add_split(recording: Recording, table: Path, name: str) -> None:
    if not os.path.lexists(table):
        recording.warnings.append(f"{SPLITS / table.name} is missing, so it has no split.")
        return
    subject = str(recording.subject)
    rows = rows_by(table, "patient_name", "edf_name", "split", key=subject_key)
    rows_of_subject = rows.get(subject_key(subject), [])
    own = [row for row in rows_of_subject if _file_key(row.cell("edf_name")) == _file_key(name)]
    if row := the_row(own, name):
        recording.facts |= row.facts(without=["patient_name", "edf_name", "dataset", "outcome"])
    splits = {row.cell("split").lower() for row in rows_of_subject if row.text("split")}
    recording.subject_facts["split"] = min(splits) if len(splits) == 1 else None
    if len(splits) != 1:
        recording.warnings.append(f"{table.name} puts {subject} in {len(splits)} splits.")


def _add_task(recording: Recording, task: str, table: Path, name: str) -> None:
    rows = rows_by(table, "edf_file", "label", "split", key=_file_key)
    if row := the_row(rows.get(_file_key(name)), name):
        recording.facts[f"{task}_label"] = row.facts()["label"]
        recording.facts[f"{task}_split"] = row.cell("split").lower() or None


def _add_anatomy(recording: Recording, table: Path) -> None:
    present = os.path.lexists(table)
    rows = rows_by(table, "label", "subcategory", "proposal_2") if present else {}
    strange = set()
    for facts in recording.channel_facts.values():
        label = str(facts.get("anatomy") or "")
        row = the_row(rows.get(label.lower()), label) if label else None
        if label and not row:
            strange.add(label)
        for fact, column in (("lobe", "subcategory"), ("region", "proposal_2")):
            facts[fact] = row.text(column) if row and row.facts()[column] != -1 else None
    if strange:
        cause = f"does not list {listing(sorted(strange), 3)}" if present else "is missing"
        recording.warnings.append(f"{table.name} {cause}, so some lobes and regions are not known.")
