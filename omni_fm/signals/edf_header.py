"""The header of an EDF or BDF file (Kemp et al., 1992; Kemp and Olivan, 2003).

The patient and recording fields are never decoded, so they cannot reach any output.
"""

import math
from dataclasses import dataclass
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.tables.text import decode

MAX_SFREQ = 1e6
MAX_SECONDS = 366 * 86400

_FIELD_WIDTHS = {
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
    """One of the file's signals. ``offset`` is its first byte within a record."""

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
        """Physical units per digital step, or 0 where the header gives no calibration."""
        steps = self.digital[1] - self.digital[0]
        gain = (self.physical[1] - self.physical[0]) / steps if steps else 0.0
        return gain if math.isfinite(gain) else 0.0


@dataclass(frozen=True)
class Header:
    traces: list[Trace]
    sample_bytes: int
    data_offset: int
    record_bytes: int
    record_seconds: float
    records: int
    discontinuous: bool
    warnings: list[str]


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(256)
        if len(fixed) < 256 or not (fixed.startswith(b"\xffBIOSEMI") or _text(fixed[:8]) == "0"):
            raise _damaged(path, "it does not begin with an EDF or BDF header")
        count = _whole(path, fixed[252:256], "number of signals")
        per_trace = file.read(256 * max(count, 0))
    if count < 1 or len(per_trace) < 256 * count:
        raise _damaged(path, f"its header claims {count:,} signals, which the file cannot hold")
    data_offset = 256 * (count + 1)
    if (stated := _whole(path, fixed[184:192], "header size")) != data_offset:
        raise _damaged(path, f"a header of {count} signals cannot have the {stated:,} bytes stated")

    sample_bytes = 3 if fixed[0] == 0xFF else 2
    traces = _traces(path, per_trace, count, sample_bytes)
    if all(trace.holds_annotations for trace in traces):
        raise InputError(f"{path} holds annotations only. Give the file that holds the signals.")
    seconds = _number(fixed[244:252])
    most = max(trace.samples for trace in traces if not trace.holds_annotations)
    if not (seconds > 0 and 0 < most / seconds <= MAX_SFREQ):
        raise _damaged(
            path, f"its header claims {most:,} samples in records of '{_text(fixed[244:252])}' s"
        )
    record_bytes = sample_bytes * sum(trace.samples for trace in traces)
    claimed = _whole(path, fixed[236:244], "number of records")
    records, warnings = _count_records(path, claimed, data_offset, record_bytes, seconds)
    return Header(
        traces=traces,
        sample_bytes=sample_bytes,
        data_offset=data_offset,
        record_bytes=record_bytes,
        record_seconds=seconds,
        records=records,
        discontinuous=fixed[195:197] == b"+D",
        warnings=warnings,
    )


def _traces(path: Path, data: bytes, count: int, sample_bytes: int) -> list[Trace]:
    fields, position = {}, 0
    for name, width in _FIELD_WIDTHS.items():
        fields[name] = [
            data[at : at + width] for at in range(position, position + width * count, width)
        ]
        position += width * count
    traces, offset = [], 0
    for i in range(count):
        samples = _whole(path, fields["number of samples"][i], "number of samples")
        if samples < 0:
            raise _damaged(path, f"its header claims {samples} samples in a record")
        low, high, digital_low, digital_high = (
            _number(fields[f"{scale} {end}"][i])
            for scale in ("physical", "digital")
            for end in ("minimum", "maximum")
        )
        label, unit = _text(fields["label"][i]), _text(fields["unit"][i])
        traces.append(Trace(label, unit, samples, offset, (low, high), (digital_low, digital_high)))
        offset += samples * sample_bytes
    return traces


def _count_records(
    path: Path, claimed: int, data_offset: int, record_bytes: int, seconds: float
) -> tuple[int, list[str]]:
    present, spare = divmod(path.stat().st_size - data_offset, record_bytes)
    if present == 0:
        raise _damaged(path, f"it does not hold one whole record of {record_bytes:,} bytes")
    if max(claimed, present) * seconds > MAX_SECONDS or claimed < -1:
        raise _damaged(
            path,
            f"its header claims {claimed:,} records of {seconds:g} s, "
            "and a recording may last 366 days at most",
        )
    held = f"{present:,} whole records ({present * seconds:g} s)"
    if claimed == present:
        return present, []
    if claimed <= 0:
        rest = f" The {spare:,} bytes after them are not a whole record." if spare else ""
        return present, [f"The header gives no record count. Its {held} are read.{rest}"]
    if claimed > present:
        missing = f"{claimed - present:,} of {claimed:,} records"
        lost = (claimed - present) * seconds
        return present, [f"The file is cut short: {missing} ({lost:g} s) are missing."]
    return claimed, [f"The file holds {held}, but its header counts {claimed:,}. Those are read."]


def _text(field: bytes) -> str:
    return decode(field.split(b"\0")[0].strip()).strip()


def _number(field: bytes) -> float:
    try:
        return float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan


def _whole(path: Path, field: bytes, name: str) -> int:
    value = _number(field)
    if not value.is_integer():
        raise _damaged(path, f"the {name} in its header is not a whole number")
    return int(value)


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Export or copy the recording again.")
