"""Read EEG and iEEG datasets in the Brain Imaging Data Structure (BIDS).

The columns of the sidecar tables become facts: named values of a subject, a recording or a
channel. The rules in the source's options then translate them to the names and values that all
corpora share (see ``rules.py``).

mne-bids is not used, because it reads the signal through MNE, and expects ``channels.tsv`` to
match the file row for row.

A source is a plugin that lists a corpus's recordings and opens them. Its options come from the
shard spec, the YAML file that says how recordings become windows.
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
from omni_fm_corpora.corpus import filter_included, flag_overrunning_seizures
from omni_fm_corpora.options import BidsOptions
from omni_fm_corpora.rules import apply_event_rules, apply_fact_rules
from omni_fm_corpora.sidecars import (
    dataset_root,
    find_sidecars,
    parse_entities,
    read_channel_facts,
    read_participant_facts,
)

_FILE_PATTERN = re.compile(r"sub-[^_]+_(.*_)?i?eeg\..+")
_FOLDERS_WITHOUT_RAW_DATA = {"derivatives", "sourcedata", "code"}
# An entity is a key-value pair in a file's name, such as `ses-01`.
_FACT_OF_ENTITY = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run"}
_SFREQ_RELATIVE_TOLERANCE = 0.01
_MIN_EPOCH_SAMPLES = 2
# Keeps a rounding error from adding an empty epoch at the end of a file.
_EPOCH_COUNT_TOLERANCE = 1e-6


class Bids:
    """The source ``bids``: the raw recordings of a BIDS dataset, with their sidecars.

    A corpus that stores something outside the standard files subclasses this, and overrides
    ``is_wanted``, ``find_root``, ``add_metadata`` or ``read_events``.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them.

    Parameters
    ----------
    options : BidsOptions
        The keys under ``source`` in the shard spec.
    input : Path
        The dataset's folder, or a folder or a file within it.
    """

    def __init__(self, options: BidsOptions, input: Path) -> None:
        self.options = options
        self.input = input

    def find(self) -> Iterator[Path]:
        """List the recordings that have a BIDS name and match ``source.include``."""
        for path in filter_included(find_recordings(self.input), self.input, self.options.include):
            if _FILE_PATTERN.fullmatch(path.name) and self.is_wanted(path):
                yield path

    def is_wanted(self, path: Path) -> bool:
        """Return whether this source reads a file. By default, it reads only raw data."""
        folders_below_input = path.parts[len(self.input.parts) : -1]
        return not _FOLDERS_WITHOUT_RAW_DATA.intersection(folders_below_input)

    def find_root(self, path: Path) -> Path:
        """Return the top folder of a recording's dataset, where ``participants.tsv`` is."""
        return dataset_root(path)

    def read(self, path: Path) -> Recording:
        """Open one recording, with the facts and events from its sidecars."""
        intracranial = "_ieeg." in path.name
        recording = Recording(open_signal(path), modality="ieeg" if intracranial else "scalp")
        metadata: dict[str, Any] = {}
        for sidecar in find_sidecars(path, "ieeg.json" if intracranial else "eeg.json"):
            metadata |= read_json(sidecar)
        recording.line_frequency = _positive_number(metadata.get("PowerLineFrequency"))
        _warn_if_sfreq_differs(recording, _positive_number(metadata.get("SamplingFrequency")))

        self.add_metadata(recording, self.find_root(path), path)
        recording.channel_facts = self._read_channels(path, recording.warnings)
        self._warn_if_zones_differ(path, recording)
        if str(metadata.get("RecordingType")).lower() == "epoched":
            _separate_epochs(recording, _positive_number(metadata.get("EpochLength")))

        recording.events = self.read_events(path, recording)
        apply_event_rules(self.options.events, recording)
        flag_overrunning_seizures(recording)
        return recording

    def add_metadata(self, recording: Recording, root: Path, path: Path) -> None:
        """Set a recording's dataset and subject, and the facts of the subject and the recording.

        Parameters
        ----------
        recording : Recording
            Modified in place.
        root : Path
            The dataset's top folder.
        path : Path
            The recording's file. Only its name is used, so it need not exist.
        """
        entities = parse_entities(path)
        warnings = recording.warnings
        recording.dataset = root.name
        recording.subject = f"sub-{entities['sub']}"
        recording.subject_facts = read_participant_facts(root, recording.subject, warnings)
        recording.facts = {
            fact: entities[key] for key, fact in _FACT_OF_ENTITY.items() if key in entities
        }
        subject_columns: Facts = {"subject": recording.subject}
        recording_columns = subject_columns | {
            fact: entities.get(key) for key, fact in _FACT_OF_ENTITY.items()
        }
        apply_fact_rules(
            self.options.subjects, [recording.subject_facts], [subject_columns], warnings
        )
        apply_fact_rules(self.options.recordings, [recording.facts], [recording_columns], warnings)

    def read_events(self, path: Path, recording: Recording) -> list[Event]:
        """Read a recording's ``events.tsv``, or else return the annotations in its signal file.

        The two are not combined, because the table usually repeats the annotations.
        """
        tables = find_sidecars(path, "events.tsv")
        if not tables:
            expected_labels = {rule.label for rule in self.options.events if not rule.until}
            if expected_labels:
                recording.warnings.append(
                    "The recording has no events.tsv, so its events "
                    f"({listing(sorted(expected_labels))}) are not known."
                )
            return recording.signal.annotations
        rows = read_table(tables[-1], ["onset"], EVENT_ALIASES)
        if not rows:
            return recording.signal.annotations
        rows_with_onset = [row for row in rows if row.text("onset")]
        if len(rows_with_onset) < len(rows):
            recording.warnings.append(
                f"{len(rows) - len(rows_with_onset)} of the recording's events have no onset."
            )
        return [event_from_row(row) for row in rows_with_onset]

    def _read_channels(self, path: Path, warnings: list[str]) -> dict[str, Facts]:
        """Return each channel's facts, with the channel rules applied."""
        channels = read_channel_facts(path)
        subject = f"sub-{parse_entities(path)['sub']}"
        extra_columns: list[Facts] = [{"subject": subject, "name": name} for name in channels]
        apply_fact_rules(self.options.channels, list(channels.values()), extra_columns, warnings)
        return channels

    def _warn_if_zones_differ(self, path: Path, recording: Recording) -> None:
        """Warn if the recordings of a session disagree on the onset zone or the resection."""
        zones = [zone for zone in ("soz", "resection") if zone in self.options.channels]
        if not zones:
            return
        table_pattern = f"sub-{parse_entities(path)['sub']}_*channels.tsv"
        for table in sorted(path.parent.glob(table_pattern)):
            try:
                other_channels = self._read_channels(table, warnings=[])
            except InputError:
                continue  # the error is reported when that table's recording is read
            for zone in zones:
                conflicting = [
                    name
                    for name, facts in recording.channel_facts.items()
                    if {facts[zone], other_channels.get(name, {}).get(zone)} == {0, 1}
                ]
                if conflicting:
                    recording.warnings.append(
                        f"The recording's {zone} differs from that in {table.name} on "
                        f"{listing(conflicting, 3)}. Each recording keeps its own values."
                    )


def _positive_number(value: object) -> float | None:
    """Parse a sidecar's value such as ``60`` or ``"60 Hz"``. None unless finite and positive."""
    try:
        number = float(str(value).lower().removesuffix("hz"))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


def _warn_if_sfreq_differs(recording: Recording, sidecar_sfreq: float | None) -> None:
    if sidecar_sfreq is None:
        return
    sfreqs = {channel.sfreq for channel in recording.signal.channels}
    if all(abs(sfreq / sidecar_sfreq - 1) > _SFREQ_RELATIVE_TOLERANCE for sfreq in sfreqs):
        recording.warnings.append(
            f"The sidecar says {sidecar_sfreq:g} Hz, but the signal file says {max(sfreqs):g} Hz. "
            "The signal file's sampling rate is used."
        )


def _separate_epochs(recording: Recording, epoch_seconds: float | None) -> None:
    """Make each epoch a segment (a stretch without gaps), so that no window spans two epochs."""
    signal = recording.signal
    if len(signal.segments) != 1:
        return  # the file already marks the breaks between its epochs
    sfreqs = [channel.sfreq for channel in signal.channels]
    if epoch_seconds is None or epoch_seconds * min(sfreqs) < _MIN_EPOCH_SAMPLES:
        recording.warnings.append(
            "The sidecar says that the recording is epoched, but gives no usable epoch length, so "
            "a window may join two epochs. Give EpochLength there, in seconds."
        )
        return
    total_seconds = signal.segments[0].duration
    n_epochs = math.ceil(total_seconds / epoch_seconds - _EPOCH_COUNT_TOLERANCE)
    onsets = [epoch * epoch_seconds for epoch in range(n_epochs)]
    signal.segments = [
        # `stored_at` is the seconds of signal stored before a segment.
        Segment(onset=onset, duration=min(epoch_seconds, total_seconds - onset), stored_at=onset)
        for onset in onsets
    ]
