"""Read and check the header of an EDF or BDF file (Kemp et al., 1992; Kemp and Olivan, 2003).

The header has 256 bytes about the whole file, and then 256 bytes for each of its signals, which
are called *traces* here. The data follow as *records* of equal duration, and each record holds a
fixed number of samples of each trace.

The patient and recording fields are never decoded, so they cannot reach any output.
"""

import math
from dataclasses import dataclass
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.tables.text import decode

# A header that claims more than this is treated as damaged.
MAX_SFREQ = 1e6
MAX_SECONDS = 366 * 86400

_FILE_HEADER_BYTES = 256
_TRACE_HEADER_BYTES = 256

# Where the fields about the whole file are.
_VERSION = slice(0, 8)
_HEADER_SIZE = slice(184, 192)
_CONTINUITY = slice(195, 197)  # the end of "EDF+C" (continuous) or "EDF+D" (discontinuous)
_RECORD_COUNT = slice(236, 244)
_RECORD_SECONDS = slice(244, 252)
_TRACE_COUNT = slice(252, 256)

# The fields about each trace, in order, with their sizes in bytes.
_TRACE_FIELD_BYTES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "number of samples": 8,
    "reserved": 32,
}


@dataclass(frozen=True)
class Trace:
    """One signal of the file: a channel, or a track of annotations.

    Attributes
    ----------
    label : str
        The signal's name.
    unit : str
        The physical unit, which may be empty.
    samples : int
        The number of its samples in each record.
    offset : int
        The position of its first byte within a record.
    physical, digital : tuple of float
        The minimum and maximum in ``unit``, and the stored integers that stand for them.
    """

    label: str
    unit: str
    samples: int
    offset: int
    physical: tuple[float, float]
    digital: tuple[float, float]

    @property
    def holds_annotations(self) -> bool:
        return self.label.lower() in ("edf annotations", "bdf annotations")

    @property
    def gain(self) -> float:
        """Physical units per digital step, or 0 where the header gives no valid range."""
        steps = self.digital[1] - self.digital[0]
        gain = (self.physical[1] - self.physical[0]) / steps if steps else 0.0
        return gain if math.isfinite(gain) else 0.0


@dataclass(frozen=True)
class Header:
    """The layout of an EDF or BDF file.

    Attributes
    ----------
    traces : list of Trace
        The signals, in the order in which each record stores them.
    sample_bytes : int
        The size of a sample: 2 in EDF, and 3 in BDF.
    data_offset : int
        The position of the first record in the file, in bytes.
    record_bytes : int
        The size of a record.
    record_seconds : float
        The duration of a record.
    records : int
        The number of records to read. It is never more than the file really holds.
    discontinuous : bool
        Whether the file is marked as having gaps between records (EDF+D).
    warnings : list of str
        Holds a message if the header's record count does not match the file's size.
    """

    traces: list[Trace]
    sample_bytes: int
    data_offset: int
    record_bytes: int
    record_seconds: float
    records: int
    discontinuous: bool
    warnings: list[str]


def read_header(path: Path) -> Header:
    """Read a file's header. Raise an ``InputError`` if it is damaged or describes no channel."""
    with path.open("rb") as file:
        file_header = file.read(_FILE_HEADER_BYTES)
        is_bdf = file_header.startswith(b"\xffBIOSEMI")
        is_edf = _parse_text(file_header[_VERSION]) == "0"
        if len(file_header) < _FILE_HEADER_BYTES or not (is_bdf or is_edf):
            raise _damaged(path, "it does not begin with an EDF or BDF header")
        n_traces = _parse_integer(path, file_header[_TRACE_COUNT], "number of signals")
        trace_headers = file.read(_TRACE_HEADER_BYTES * max(n_traces, 0))
    if n_traces < 1 or len(trace_headers) < _TRACE_HEADER_BYTES * n_traces:
        raise _damaged(path, f"its header claims {n_traces:,} signals, which the file cannot hold")
    data_offset = _FILE_HEADER_BYTES + _TRACE_HEADER_BYTES * n_traces
    stated_size = _parse_integer(path, file_header[_HEADER_SIZE], "header size")
    if stated_size != data_offset:
        raise _damaged(
            path, f"a header of {n_traces} signals cannot have the {stated_size:,} bytes stated"
        )

    sample_bytes = 3 if is_bdf else 2
    traces = _parse_traces(path, trace_headers, n_traces, sample_bytes)
    if all(trace.holds_annotations for trace in traces):
        raise InputError(f"{path} holds annotations only. Give the file that holds the signals.")
    record_seconds = _parse_number(file_header[_RECORD_SECONDS])
    max_samples = max(trace.samples for trace in traces if not trace.holds_annotations)
    if not (record_seconds > 0 and 0 < max_samples / record_seconds <= MAX_SFREQ):
        stated_seconds = _parse_text(file_header[_RECORD_SECONDS])
        raise _damaged(
            path, f"its header claims {max_samples:,} samples in records of '{stated_seconds}' s"
        )
    record_bytes = sample_bytes * sum(trace.samples for trace in traces)
    n_claimed = _parse_integer(path, file_header[_RECORD_COUNT], "number of records")
    n_records, warnings = _count_records(path, n_claimed, data_offset, record_bytes, record_seconds)
    return Header(
        traces=traces,
        sample_bytes=sample_bytes,
        data_offset=data_offset,
        record_bytes=record_bytes,
        record_seconds=record_seconds,
        records=n_records,
        discontinuous=file_header[_CONTINUITY] == b"+D",
        warnings=warnings,
    )


def _parse_traces(path: Path, data: bytes, n_traces: int, sample_bytes: int) -> list[Trace]:
    # The header stores the labels of all traces, then all their transducers, and so on.
    fields_by_trace: list[dict[str, bytes]] = [{} for _ in range(n_traces)]
    position = 0
    for name, size in _TRACE_FIELD_BYTES.items():
        for fields in fields_by_trace:
            fields[name] = data[position : position + size]
            position += size

    traces = []
    offset = 0
    for fields in fields_by_trace:
        n_samples = _parse_integer(path, fields["number of samples"], "number of samples")
        if n_samples < 0:
            raise _damaged(path, f"its header claims {n_samples} samples in a record")
        trace = Trace(
            label=_parse_text(fields["label"]),
            unit=_parse_text(fields["unit"]),
            samples=n_samples,
            offset=offset,
            physical=(
                _parse_number(fields["physical minimum"]),
                _parse_number(fields["physical maximum"]),
            ),
            digital=(
                _parse_number(fields["digital minimum"]),
                _parse_number(fields["digital maximum"]),
            ),
        )
        traces.append(trace)
        offset += n_samples * sample_bytes
    return traces


def _count_records(
    path: Path, n_claimed: int, data_offset: int, record_bytes: int, record_seconds: float
) -> tuple[int, list[str]]:
    """Return how many records to read, and a warning if the header and the file's size differ."""
    n_present, spare_bytes = divmod(path.stat().st_size - data_offset, record_bytes)
    if n_present == 0:
        raise _damaged(path, f"it does not hold one whole record of {record_bytes:,} bytes")
    # The standard allows a count of -1, for a file that is still being recorded.
    if max(n_claimed, n_present) * record_seconds > MAX_SECONDS or n_claimed < -1:
        raise _damaged(
            path,
            f"its header claims {n_claimed:,} records of {record_seconds:g} s, "
            "and a recording may last 366 days at most",
        )
    if n_claimed == n_present:
        return n_present, []

    content = f"{n_present:,} whole records ({n_present * record_seconds:g} s)"
    if n_claimed <= 0:
        warning = f"The header gives no record count. The file's {content} are read."
        if spare_bytes:
            warning += f" The {spare_bytes:,} bytes after them are not a whole record."
        return n_present, [warning]
    if n_claimed > n_present:
        n_missing = n_claimed - n_present
        warning = (
            f"The file is cut short: {n_missing:,} of {n_claimed:,} records "
            f"({n_missing * record_seconds:g} s) are missing."
        )
        return n_present, [warning]
    warning = (
        f"The file holds {content}, but its header counts {n_claimed:,}. "
        f"Only the first {n_claimed:,} are read."
    )
    return n_claimed, [warning]


def _parse_text(field: bytes) -> str:
    # Some programs end a field with a zero byte, and do not clear the bytes after it.
    return decode(field.split(b"\0")[0].strip()).strip()


def _parse_number(field: bytes) -> float:
    """Return the field's value, or NaN if it is not a number. A decimal comma is accepted."""
    try:
        return float(_parse_text(field).replace(",", "."))
    except ValueError:
        return math.nan


def _parse_integer(path: Path, field: bytes, name: str) -> int:
    value = _parse_number(field)
    if not value.is_integer():
        raise _damaged(path, f"the {name} in its header is not a whole number")
    return int(value)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Export or copy the recording again.")
