"""EEG and iEEG in the Brain Imaging Data Structure.

Sidecars are found by BIDS's inheritance principle. mne-bids is not used, because it reads the
signal through MNE, and expects ``channels.tsv`` to match the file row for row.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omni_fm.extension import Event, Facts, InputError, Recording, Signal
from omni_fm.signals import (
    EVENT_COLUMNS,
    event_from_row,
    find_recordings,
    open_signal,
    read_json,
    read_table,
)
from omni_fm_corpora import BidsOptions
from omni_fm_corpora.files import included

_NAME = re.compile(r"sub-[^_]+_(.*_)?i?eeg\..+")
_NOT_RAW = {"derivatives", "sourcedata", "code"}
_ENTITIES = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}


def entities(path: Path) -> dict[str, str]:
    """Return the key-value pairs in a file's name."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1] if "-" in part)


def dataset_root(path: Path) -> Path:
    """Return the folder above the subject's, or the file's own if it lies in none."""
    path = Path(os.path.abspath(path))
    own = next((folder for folder in path.parents[:3] if folder.name.startswith("sub-")), None)
    return own.parent if own else path.parent


def sidecars(path: Path, ending: str) -> list[Path]:
    """List the sidecars that apply to a recording, from the most general to its own."""
    path, root, own = Path(os.path.abspath(path)), dataset_root(path), entities(path).items()
    return [
        sidecar
        for folder in reversed(path.parents[: path.parents.index(root) + 1])
        for sidecar in sorted(folder.glob(f"*{ending}"), key=lambda file: len(entities(file)))
        if sidecar.name.split("_")[-1] == ending
        and not sidecar.name.startswith(".")
        and entities(sidecar).items() <= own
    ]


class Bids:
    def __init__(self, options: BidsOptions, input: Path) -> None:
        self.options, self.input = options, input

    def find(self) -> Iterator[Path]:
        for path in included(find_recordings(self.input), self.input, self.options.include):
            folders = path.parts[len(self.input.parts) : -1]
            if _NAME.fullmatch(path.name) and not _NOT_RAW.intersection(folders):
                yield path

    def read(self, path: Path) -> Recording:
        signal = open_signal(path)
        named, root = entities(path), dataset_root(path)
        intracranial = "_ieeg." in path.name
        about: dict[str, Any] = {}
        for sidecar in sidecars(path, "ieeg.json" if intracranial else "eeg.json"):
            about |= read_json(sidecar)
        recording = Recording(
            signal,
            dataset=root.name,
            subject=f"sub-{named['sub']}",
            modality="ieeg" if intracranial else "scalp",
            line_frequency=_positive(about.get("PowerLineFrequency")),
            facts={fact: named[key] for key, fact in _ENTITIES.items() if key in named},
            channel_facts=_channels(path),
        )
        recording.subject_facts = _participant(root, recording)
        recording.events = _events(path, recording)
        _compare_rates(signal, _positive(about.get("SamplingFrequency")), recording)
        return recording


def _positive(value: object) -> float | None:
    try:
        number = float(str(value).lower().removesuffix("hz"))
    except ValueError:
        return None
    return number if 0 < number < float("inf") else None


def _compare_rates(signal: Signal, stated: float | None, recording: Recording) -> None:
    rates = {channel.sfreq for channel in signal.channels}
    if stated and all(abs(rate / stated - 1) > 0.01 for rate in rates):
        recording.warnings.append(
            f"Its sidecar says {stated:g} Hz, but the file says {max(rates):g} Hz, which is used."
        )


def _participant(root: Path, recording: Recording) -> Facts:
    path = root / "participants.tsv"
    if not os.path.lexists(path):
        return {}
    rows = read_table(path, ["participant_id"])
    own = [
        row.facts(without=["participant_id"])
        for row in rows
        if f"sub-{row.cell('participant_id').lower().removeprefix('sub-')}"
        == str(recording.subject).lower()
    ]
    if rows and not own:
        recording.warnings.append(f"participants.tsv has no row for {recording.subject}.")
    if any(facts != own[0] for facts in own):
        raise InputError(f"{path} has different rows for {recording.subject}. Keep one.")
    return own[0] if own else {}


def _channels(path: Path) -> dict[str, Facts]:
    facts: dict[str, Facts] = {}
    for table in sidecars(path, "channels.tsv")[-1:]:
        for row in read_table(table, ["name"]):
            name, copies = row.cell("name"), 1
            while name in facts:  # as the file's own duplicates are named
                copies += 1
                name = f"{row.cell('name')}#{copies}"
            facts[name] = row.facts(without=["name"])
    return facts


def _events(path: Path, recording: Recording) -> list[Event]:
    """An events table replaces the file's own annotations, which it usually repeats."""
    tables = sidecars(path, "events.tsv")
    rows = read_table(tables[-1], ["onset"], EVENT_COLUMNS) if tables else []
    timed = [row for row in rows if row.text("onset")]
    if len(timed) < len(rows):
        recording.warnings.append(f"{len(rows) - len(timed)} of its events have no onset.")
    return [event_from_row(row) for row in timed] if rows else recording.signal.annotations
