"""Omni-iEEG's annotated HFO candidates: Parquet tables with a waveform in each row.

The candidates of one EDF file make one recording, in which each waveform is a segment of its own.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension import Event, Facts, InputError, Recording, Segment
from omni_fm.signals import ArraySignal, find_files
from omni_fm_corpora.corpus import absolute, included
from omni_fm_corpora.omni_ieeg import SFREQ, OmniIeeg, file_name
from omni_fm_corpora.sidecars import entities

FOLDER = "hfo_annotation"
CHANNEL = "waveform"

_COLUMNS = ["hfo_waveforms", "edf_file", "detector", "artifact", "spike"]


class Waveforms(OmniIeeg):
    def find(self) -> Iterator[Path]:
        """A recording has one subject, so a table of several files is listed as their folder."""
        for path in included(find_files(self.input), self.input, self.options.include):
            if path.suffix.lower() == ".parquet" and FOLDER in absolute(path).parts:
                try:
                    names = list(_origins(path))
                except InputError:
                    names = []  # `read` reports it, and the other tables go on
                yield from [path / f"{name}.edf" for name in names] if len(names) > 1 else [path]

    def root(self, path: Path) -> Path:
        return next(up for up in absolute(path).parents if up.name == FOLDER).parent.parent

    def read(self, path: Path) -> Recording:
        file = path.parent if path.parent.is_file() else path
        origins = _origins(file)
        name = min(origins, default="") if file == path else path.stem
        if "sub" not in entities(Path(name)):
            raise InputError(f"{file} names no subject in its edf_file. Download it again.")
        table = _read(file, filters=[("edf_file", "in", origins[name])])
        waveforms = table["hfo_waveforms"].to_numpy()
        if len({np.shape(waveform) for waveform in waveforms}) != 1 or np.ndim(waveforms[0]) != 1:
            raise InputError(f"{file} has waveforms of unequal lengths. Download it again.")
        seconds = len(waveforms[0]) / SFREQ
        signal = ArraySignal(np.concatenate(waveforms), SFREQ, [CHANNEL])
        signal.segments = [Segment(n * seconds, seconds, n * seconds) for n in range(len(table))]
        recording = Recording(signal, modality="ieeg")
        self.identify(recording, self.root(path), Path(name))
        if file.parent.name in ("train", "test"):
            recording.facts["split"] = file.parent.name
        rows = table.drop_columns("hfo_waveforms").to_pylist()
        for segment, row in zip(signal.segments, rows, strict=True):
            recording.events += _events(file, row, segment.onset + seconds / 2)
        return recording


def _read(path: Path, **which: Any) -> pa.Table:
    try:
        if missing := [name for name in _COLUMNS if name not in pq.read_schema(path).names]:
            raise ValueError(f"it has no column {' or '.join(missing)}")
        return pq.read_table(path, **which)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Download it again, with `git lfs pull` in a clone."
        ) from None


def _origins(path: Path) -> dict[str, list[str]]:
    """Map the name of each recording that a table draws on to its spellings there."""
    origins: dict[str, list[str]] = {}
    for cell in _read(path, columns=["edf_file"])["edf_file"].unique().to_pylist():
        origins.setdefault(file_name(cell or ""), []).append(cell)
    return origins


def _events(path: Path, row: dict[str, Any], middle: float) -> list[Event]:
    # The column `artifact` is 0 for an artifact, and 1 for a real HFO.
    real, spike = row.pop("artifact"), row.pop("spike")
    if real not in (0, 1) or (real and spike not in (0, 1)):
        raise InputError(f"{path} has an artifact or spike that is not 0 or 1. Download it again.")
    facts: Facts = {
        name.lower(): value for name, value in row.items() if isinstance(value, str | float | int)
    }
    facts |= {
        "band": None,
        "detector": row["detector"] and str(row["detector"]).lower(),
        "kind": ("spike-hfo" if spike else "hfo") if real else "artifact",
    }
    labels = ["hfo", *["spike"] * bool(spike)] if real else ["artifact"]
    return [Event(middle, 0.0, label, CHANNEL, dict(facts)) for label in labels]
