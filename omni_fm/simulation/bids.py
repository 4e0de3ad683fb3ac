"""Write simulated recordings as a BIDS dataset: EDF files with their JSON and TSV sidecars."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import edfio
import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Event, Modality
from omni_fm.storage import atomic, differences, lock_output_folder, write_json, write_text
from omni_fm.version import __version__

_SETTINGS_FILE = "code/simulation.json"
_HEADROOM = 1.2  # the EDF range is wider than the signal, so that no sample looks clipped


@contextmanager
def create_dataset(
    root: Path, settings: dict[str, Any], columns: Sequence[str]
) -> Iterator[list[Sequence[object]]]:
    """Lock the dataset's folder, and write its top-level files at the end of the ``with`` block.

    Parameters
    ----------
    root : Path
        A folder that is new, is empty, or holds a dataset simulated with the same ``settings``.
    settings : dict
        The simulator's arguments, which are saved with the dataset.
    columns : sequence of str
        The columns of ``participants.tsv`` that follow ``participant_id``.

    Yields
    ------
    list
        Append a row for each subject: the name, and then the values of ``columns``.
    """
    settings_path = root / _SETTINGS_FILE
    with lock_output_folder(root, [_SETTINGS_FILE], "simulated cohort"):
        if settings_path.exists():
            previous_settings = json.loads(settings_path.read_bytes())
            if changes := differences(previous_settings, settings):
                raise InputError(f"{root} holds another cohort: {changes[0]}. Choose a new folder.")
        write_json(settings_path, settings)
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
    subject_folder: Path,
    modality: Modality,
    signals: np.ndarray,
    sfreq: int,
    line_frequency: int,
    channel_columns: Mapping[str, Any],
    events: Iterable[Event],
) -> None:
    """Write one subject's EDF file, with its JSON sidecar, ``channels.tsv`` and ``events.tsv``.

    Parameters
    ----------
    subject_folder : Path
        A folder such as ``sub-scalp01`` in the dataset.
    modality : {"scalp", "ieeg"}
        Scalp or intracranial EEG.
    signals : ndarray, shape (n_channels, n_times)
        Signal in µV.
    sfreq, line_frequency : int
        The sampling rate and the mains frequency, in Hz.
    channel_columns : mapping of str to sequence
        Columns for ``channels.tsv``, each with a value for every channel. The first is ``name``.
    events : iterable of Event
        The rows of ``events.tsv``.
    """
    if modality == "ieeg":
        datatype, channel_type, reference_key = "ieeg", "SEEG", "iEEGReference"
    else:
        datatype, channel_type, reference_key = "eeg", "EEG", "EEGReference"
    stem = subject_folder / datatype / f"{subject_folder.name}_task-monitoring"
    limit = float(np.ceil(_HEADROOM * np.abs(signals).max()))
    edf_signals = [
        edfio.EdfSignal(
            signal, sfreq, label=channel, physical_dimension="uV", physical_range=(-limit, limit)
        )
        for signal, channel in zip(signals, channel_columns["name"], strict=True)
    ]
    with atomic(Path(f"{stem}_{datatype}.edf")) as temporary:
        edfio.Edf(edf_signals).write(temporary)
    write_json(
        Path(f"{stem}_{datatype}.json"),
        {
            "TaskName": "monitoring",
            "SamplingFrequency": sfreq,
            "PowerLineFrequency": line_frequency,
            "SoftwareFilters": "n/a",
            reference_key: "none (simulated)",
        },
    )
    constant_columns = {
        "type": channel_type,
        "units": "uV",
        "low_cutoff": None,
        "high_cutoff": None,
        "status": "good",
    }
    channel_rows = zip(*channel_columns.values(), strict=True)
    _write_table(
        Path(f"{stem}_channels.tsv"),
        ("name", *constant_columns, *list(channel_columns)[1:]),
        ((name, *constant_columns.values(), *values) for name, *values in channel_rows),
    )
    _write_table(
        Path(f"{stem}_events.tsv"),
        ("onset", "duration", "trial_type", "channel"),
        (
            (f"{event.onset:.4f}", f"{event.duration:.4f}", event.label, event.channel)
            for event in events
        ),
    )


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = []
    for row in (header, *rows):
        cells = ["n/a" if cell is None else str(cell) for cell in row]
        lines.append("\t".join(cells))
    write_text(path, "\n".join(lines) + "\n")
