"""EEG and iEEG in the Brain Imaging Data Structure.

mne-bids is not used, because it reads the signal through MNE, and expects ``channels.tsv`` to
match the file row for row.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omni_fm.extension import Event, Facts, InputError, Recording, Segment, listing
from omni_fm.signals import (
    EVENT_ALIASES,
    event_from_row,
    find_recordings,
    open_signal,
    read_json,
    read_table,
)
from omni_fm_corpora.corpus import included, report_overruns
from omni_fm_corpora.options import BidsOptions
from omni_fm_corpora.rules import apply_events, apply_facts
from omni_fm_corpora.sidecars import channel_facts, dataset_root, entities, participant, sidecars

_NAME = re.compile(r"sub-[^_]+_(.*_)?i?eeg\..+")
_NOT_RAW = {"derivatives", "sourcedata", "code"}
_ENTITIES = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}


class Bids:
    """A corpus that keeps something outside BIDS's own files replaces the method that finds it."""

    def __init__(self, options: BidsOptions, input: Path) -> None:
        self.options, self.input = options, input

    def find(self) -> Iterator[Path]:
        for path in included(find_recordings(self.input), self.input, self.options.include):
            if _NAME.fullmatch(path.name) and self.wanted(path):
                yield path

    def wanted(self, path: Path) -> bool:
        return not _NOT_RAW.intersection(path.parts[len(self.input.parts) : -1])

    def root(self, path: Path) -> Path:
        return dataset_root(path)

    def read(self, path: Path) -> Recording:
        intracranial = "_ieeg." in path.name
        recording = Recording(open_signal(path), modality="ieeg" if intracranial else "scalp")
        about: dict[str, Any] = {}
        for sidecar in sidecars(path, "ieeg.json" if intracranial else "eeg.json"):
            about |= read_json(sidecar)
        recording.line_frequency = _positive(about.get("PowerLineFrequency"))
        _compare_rates(recording, _positive(about.get("SamplingFrequency")))
        self.identify(recording, self.root(path), path)
        recording.channel_facts = self._channels(path, recording.warnings)
        self._compare_zones(path, recording)
        if str(about.get("RecordingType")).lower() == "epoched":
            _separate_epochs(recording, _positive(about.get("EpochLength")))
        recording.events = self.events(path, recording)
        apply_events(self.options.events, recording)
        return report_overruns(recording)

    def identify(self, recording: Recording, root: Path, name: Path) -> None:
        """Fill in what follows from a file's name: the subject, with its facts, and the state."""
        named, warnings = entities(name), recording.warnings
        recording.dataset, recording.subject = root.name, f"sub-{named['sub']}"
        recording.subject_facts = participant(root, recording.subject, warnings)
        recording.facts = {fact: named[key] for key, fact in _ENTITIES.items() if key in named}
        who: Facts = {"subject": recording.subject}
        which = who | {fact: named.get(key) for key, fact in _ENTITIES.items()}
        apply_facts(self.options.subjects, [recording.subject_facts], [who], warnings)
        apply_facts(self.options.recordings, [recording.facts], [which], warnings)

    def events(self, path: Path, recording: Recording) -> list[Event]:
        """An events table replaces the file's own annotations, which it usually repeats."""
        tables = sidecars(path, "events.tsv")
        if not tables and (lost := {r.label for r in self.options.events if not r.until}):
            recording.warnings.append(
                f"It has no events.tsv, so its events ({listing(sorted(lost))}) are not known."
            )
        rows = read_table(tables[-1], ["onset"], EVENT_ALIASES) if tables else []
        timed = [row for row in rows if row.text("onset")]
        if len(timed) < len(rows):
            recording.warnings.append(f"{len(rows) - len(timed)} of its events have no onset.")
        return [event_from_row(row) for row in timed] if rows else recording.signal.annotations

    def _channels(self, path: Path, warnings: list[str]) -> dict[str, Facts]:
        channels, subject = channel_facts(path), f"sub-{entities(path)['sub']}"
        keys: list[Facts] = [{"subject": subject, "name": name} for name in channels]
        apply_facts(self.options.channels, list(channels.values()), keys, warnings)
        return channels

    def _compare_zones(self, path: Path, recording: Recording) -> None:
        """The recordings of one session should agree on the onset zone and the resection."""
        zones = [zone for zone in ("soz", "resection") if zone in self.options.channels]
        session = f"sub-{entities(path)['sub']}_*channels.tsv"
        for table in sorted(path.parent.glob(session)) if zones else []:
            try:
                other = self._channels(table, [])
            except InputError:
                continue  # its own recording reports it
            for zone in zones:
                if differing := [
                    name
                    for name, facts in recording.channel_facts.items()
                    if {facts[zone], other.get(name, {}).get(zone)} == {0, 1}
                ]:
                    recording.warnings.append(
                        f"Its {zone} differs from that in {table.name} on "
                        f"{listing(differing, 3)}. Each recording keeps its own."
                    )


def _positive(value: object) -> float | None:
    try:
        number = float(str(value).lower().removesuffix("hz"))
    except ValueError:
        return None
    return number if 0 < number < float("inf") else None


def _compare_rates(recording: Recording, stated: float | None) -> None:
    rates = {channel.sfreq for channel in recording.signal.channels}
    if stated and all(abs(rate / stated - 1) > 0.01 for rate in rates):
        recording.warnings.append(
            f"Its sidecar says {stated:g} Hz, but the file says {max(rates):g} Hz, which is used."
        )


def _separate_epochs(recording: Recording, length: float | None) -> None:
    """Epochs are stored end to end, but did not follow each other. No window may join two."""
    signal = recording.signal
    if len(signal.segments) != 1:
        return  # the file marks its own breaks
    total = signal.segments[0].duration
    if length is None or length * min(channel.sfreq for channel in signal.channels) < 2:
        recording.warnings.append(
            "Its sidecar says that it is epoched, but not how, so a window may join two epochs. "
            "Give EpochLength there, in seconds."
        )
        return
    onsets = [number * length for number in range(math.ceil(total / length - 1e-6))]
    signal.segments = [Segment(onset, min(length, total - onset), onset) for onset in onsets]
