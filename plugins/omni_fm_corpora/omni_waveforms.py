"""Read Omni-iEEG's annotated candidates for high-frequency oscillations (HFOs).

They are Parquet tables in ``derivatives/hfo_annotation``, with one waveform in each row. The
waveforms that were cut from one EDF file make one recording with one channel. Each waveform is a
separate segment (a stretch without gaps), so that no window or filter spans two of them. An event
at the centre of each waveform carries its annotation.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from omni_fm.extension import Event, Facts, InputError, Recording, Segment
from omni_fm.signals import ArraySignal, find_files
from omni_fm_corpora.corpus import absolute_path, filter_included
from omni_fm_corpora.omni_ieeg import DERIVATIVES_SFREQ, OmniIeeg, recording_name
from omni_fm_corpora.sidecars import parse_entities

ANNOTATION_FOLDER = "hfo_annotation"
CHANNEL = "waveform"

_REQUIRED_COLUMNS = ["hfo_waveforms", "edf_file", "detector", "artifact", "spike"]


class OmniWaveforms(OmniIeeg):
    """The source ``omni-ieeg`` with ``source.waveforms=true``: the annotated HFO candidates.

    Sharding calls ``find`` to list the recordings, and then ``read`` for each of them.
    """

    def find(self) -> Iterator[Path]:
        """List one path for each recording.

        A recording must have one subject, but a table may draw on the EDF files of several. Such
        a table is listed as if it were a folder of those files: ``TABLE.parquet/NAME.edf``.
        """
        for path in filter_included(find_files(self.input), self.input, self.options.include):
            is_table = path.suffix.lower() == ".parquet"
            if not is_table or ANNOTATION_FOLDER not in absolute_path(path).parts:
                continue
            try:
                names = list(_edf_cells_by_recording(path))
            except InputError:
                names = []  # `read` reports the error, so that only this table is skipped
            if len(names) > 1:
                yield from (path / f"{name}.edf" for name in names)
            else:
                yield path

    def find_root(self, path: Path) -> Path:
        """Return the folder that holds ``derivatives/hfo_annotation``."""
        folders = absolute_path(path).parents
        annotation_folder = next(folder for folder in folders if folder.name == ANNOTATION_FOLDER)
        return annotation_folder.parent.parent

    def read(self, path: Path) -> Recording:
        """Join the waveforms from one EDF file into a recording. ``path`` comes from ``find``."""
        table_path = path.parent if path.parent.is_file() else path
        edf_cells = _edf_cells_by_recording(table_path)
        # A table that is listed under its own path has at most one recording.
        name = min(edf_cells, default="") if table_path == path else path.stem
        if "sub" not in parse_entities(Path(name)):
            raise InputError(
                f"{table_path} names no subject in its column edf_file. Download it again."
            )
        table = _read_parquet(table_path, filters=[("edf_file", "in", edf_cells[name])])

        waveforms = table["hfo_waveforms"].to_numpy()
        shapes = {np.shape(waveform) for waveform in waveforms}
        if len(shapes) != 1 or np.ndim(waveforms[0]) != 1:
            raise InputError(f"{table_path} has waveforms of unequal lengths. Download it again.")
        duration = len(waveforms[0]) / DERIVATIVES_SFREQ
        onsets = [position * duration for position in range(len(table))]
        signal = ArraySignal(np.concatenate(waveforms), DERIVATIVES_SFREQ, [CHANNEL])
        # `stored_at` is the seconds of signal stored before a segment.
        signal.segments = [Segment(onset, duration, stored_at=onset) for onset in onsets]

        recording = Recording(signal, modality="ieeg")
        self.add_metadata(recording, self.find_root(path), Path(name))
        if table_path.parent.name in ("train", "test"):
            # A recording's facts are named values that are stored with it.
            recording.facts["split"] = table_path.parent.name
        rows = table.drop_columns("hfo_waveforms").to_pylist()
        for onset, row in zip(onsets, rows, strict=True):
            recording.events += _annotation_events(table_path, row, centre=onset + duration / 2)
        return recording


def _read_parquet(path: Path, **read_options: Any) -> pa.Table:
    try:
        columns = pq.read_schema(path).names
        if missing := [name for name in _REQUIRED_COLUMNS if name not in columns]:
            raise ValueError(f"it has no column {' or '.join(missing)}")
        return pq.read_table(path, **read_options)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Download it again, with `git lfs pull` in a clone."
        ) from None


def _edf_cells_by_recording(path: Path) -> dict[str, list[str]]:
    """Map each recording's name to the different ways in which ``edf_file`` writes it."""
    cells: dict[str, list[str]] = {}
    column = _read_parquet(path, columns=["edf_file"])["edf_file"]
    for cell in column.unique().to_pylist():
        cells.setdefault(recording_name(cell or ""), []).append(cell)
    return cells


def _annotation_events(path: Path, row: dict[str, Any], centre: float) -> list[Event]:
    """Return one waveform's events. An HFO with a spike gives an ``hfo`` and a ``spike``."""
    # Despite its name, the column `artifact` is 0 for an artifact and 1 for a real HFO.
    is_real = row.pop("artifact")
    has_spike = row.pop("spike")
    if is_real not in (0, 1) or (is_real and has_spike not in (0, 1)):
        raise InputError(f"{path} has an artifact or spike that is not 0 or 1. Download it again.")
    if not is_real:
        kind, labels = "artifact", ["artifact"]
    elif has_spike:
        kind, labels = "spike-hfo", ["hfo", "spike"]
    else:
        kind, labels = "hfo", ["hfo"]

    facts: Facts = {
        name.lower(): value for name, value in row.items() if isinstance(value, str | float | int)
    }
    detector = row["detector"]
    if detector:
        detector = str(detector).lower()
    facts |= {"band": None, "detector": detector, "kind": kind}
    return [Event(centre, 0.0, label, CHANNEL, dict(facts)) for label in labels]
