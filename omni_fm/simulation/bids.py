"""Writes simulated recordings as a BIDS dataset."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Event, Modality
from omni_fm.storage import atomic, claim, differences, write_json, write_text
from omni_fm.version import __version__

_SETTINGS = "code/simulation.json"


@contextmanager
def dataset(
    root: Path, settings: dict[str, Any], columns: Sequence[str]
) -> Iterator[list[Sequence[object]]]:
    """Yield a list to put each participant's name and ``columns`` in."""
    with claim(root, [_SETTINGS], "simulated cohort"):
        before = (
            json.loads((root / _SETTINGS).read_bytes()) if (root / _SETTINGS).exists() else settings
        )
        if changed := differences(before, settings):
            raise InputError(f"{root} holds another cohort: {changed[0]}. Choose a new folder.")
        write_json(root / _SETTINGS, settings)
        participants: list[Sequence[object]] = []
        yield participants
        _write_table(
            root / "participants.tsv",
            ("participant_id", *columns, "simulated"),
            ((*row, "true") for row in participants),
        )
        write_json(
            root / "dataset_description.json",
            {
                "Name": "Simulated cohort: no signal in it is from a person",
                "BIDSVersion": "1.9.0",
                "GeneratedBy": [{"Name": "omni-fm", "Version": __version__}],
            },
        )


def write_recording(
    subject: Path,
    modality: Modality,
    signals: np.ndarray,
    sfreq: int,
    line_frequency: int,
    channels: Mapping[str, Any],
    events: Iterable[Event],
) -> None:
    """``channels`` has columns of facts, the first of which is ``name``."""
    kind = "ieeg" if modality == "ieeg" else "eeg"
    stem = subject / kind / f"{subject.name}_task-monitoring"
    limit = float(np.ceil(1.2 * np.abs(signals).max()))
    traces = [
        edfio.EdfSignal(
            signal, sfreq, label=channel, physical_dimension="uV", physical_range=(-limit, limit)
        )
        for signal, channel in zip(signals, channels["name"], strict=True)
    ]
    with atomic(Path(f"{stem}_{kind}.edf")) as temporary:
        edfio.Edf(traces).write(temporary)
    write_json(
        Path(f"{stem}_{kind}.json"),
        {
            "TaskName": "monitoring",
            "SamplingFrequency": sfreq,
            "PowerLineFrequency": line_frequency,
            "SoftwareFilters": "n/a",
            "iEEGReference" if kind == "ieeg" else "EEGReference": "none (simulated)",
        },
    )
    common = ("SEEG" if kind == "ieeg" else "EEG", "uV", None, None, "good")
    _write_table(
        Path(f"{stem}_channels.tsv"),
        ("name", "type", "units", "low_cutoff", "high_cutoff", "status", *list(channels)[1:]),
        ((name, *common, *facts) for name, *facts in zip(*channels.values(), strict=True)),
    )
    _write_table(
        Path(f"{stem}_events.tsv"),
        ("onset", "duration", "trial_type", "channel"),
        ((f"{e.onset:.4f}", f"{e.duration:.4f}", e.label, e.channel) for e in events),
    )


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = (
        "\t".join("n/a" if cell is None else str(cell) for cell in row) for row in (header, *rows)
    )
    write_text(path, "\n".join(lines) + "\n")
