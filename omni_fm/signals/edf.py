"""Reads EDF, EDF+ and BDF a stretch at a time, each channel at its own rate.

MNE reads EDF+D as if it had no gaps, takes a blank unit as volts, and brings all channels to
one rate. Each of those is a silent misread here.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Channel, Event, Segment
from omni_fm.signals.edf_header import MAX_SECONDS, Header, Trace, read_header
from omni_fm.tables.text import decode

# A time-stamped annotation list: an onset, perhaps a duration, and texts that each end in \x14.
_LIST = re.compile(rb"([+-][0-9]+(?:[.,][0-9]*)?)(?:\x15([0-9]*(?:[.,][0-9]*)?))?\x14(.*)", re.S)
# Writers round the records' time stamps, so a smaller step than this is no gap.
_STAMP_TOLERANCE = 1e-3


class EdfSignal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._header = header = read_header(path)
        self._traces = [trace for trace in header.traces if not trace.holds_annotations]
        self.warnings = list(header.warnings)
        self.channels = [self._describe(trace) for trace in self._traces]
        stamps, notes = _read_annotations(path, header)
        self.segments = self._segments(stamps)
        # The first stamp is the fraction of a second between the header's time and the signal.
        start = 0.0 if np.isnan(stamps[0]) else float(stamps[0])
        self.annotations = [
            self._event(onset - start, length, text) for onset, length, text in notes
        ]

    def _describe(self, trace: Trace) -> Channel:
        sfreq = trace.samples / self._header.record_seconds
        if not trace.gain:
            self.warnings.append(f"The header gives {trace.label} no range, so it is left out.")
            return Channel(trace.label, sfreq, trace.unit, bad=True)
        # A range of fewer than 8 bits is a way to state the gain, and no converter's range.
        real = abs(trace.digital[1] - trace.digital[0]) >= 254
        limits = (min(trace.physical), max(trace.physical)) if real else None
        return Channel(trace.label, sfreq, trace.unit, limits=limits)

    def _event(self, onset: float, duration: float, text: str) -> Event:
        label, _, channel = text.rpartition("@@")  # how MNE writes an annotation's channel
        if label and any(channel == known.name for known in self.channels):
            return Event(onset, duration, label, channel)
        return Event(onset, duration, text)

    def _segments(self, stamps: np.ndarray) -> list[Segment]:
        header, seconds = self._header, self._header.record_seconds
        gaps = np.diff(stamps) - seconds
        in_order = bool(np.all(gaps >= -_STAMP_TOLERANCE)) and np.ptp(stamps) <= MAX_SECONDS
        if header.discontinuous and not in_order:
            raise InputError(
                f"{self._path} is marked as having gaps (EDF+D), but the times of its records "
                "are missing or out of order. Export the recording again."
            )
        firsts = [0, *(np.flatnonzero(gaps > _STAMP_TOLERANCE) + 1).tolist()] if in_order else [0]
        if len(firsts) > 1 and not header.discontinuous:
            self.warnings.append(
                "The file is marked as continuous, but its records' times have gaps. "
                "The times are followed."
            )
        return [
            Segment(
                onset=float(stamps[first] - stamps[0]) if first else 0.0,
                duration=(end - first) * seconds,
                stored_at=first * seconds,
            )
            for first, end in zip(firsts, [*firsts[1:], header.records], strict=True)
        ]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        header, width = self._header, self._header.sample_bytes
        traces = [self._traces[channel] for channel in channels]
        values = np.empty((len(traces), stop - start), np.float32)
        filled = 0
        for record, records, first, samples in _rectangles(start, stop, traces[0].samples):
            # A map of its own for each read, so that pages already read leave memory.
            offset = header.data_offset + record * header.record_bytes
            shape = (records, header.record_bytes)
            stored = np.asarray(np.memmap(self._path, np.uint8, "r", offset, shape))
            for row, trace in zip(values, traces, strict=True):
                at = trace.offset + first * width
                target = row[filled : filled + records * samples].reshape(records, samples)
                target[:] = _integers(stored[:, at : at + samples * width], width)
            filled += records * samples
        for row, trace in zip(values, traces, strict=True):
            row *= trace.gain
            row += trace.physical[0] - trace.digital[0] * trace.gain
        return values


def _rectangles(start: int, stop: int, per_record: int) -> Iterator[tuple[int, int, int, int]]:
    """Cover a range of samples: (first record, records, first sample in each, samples in each)."""
    while start < stop:
        record, first = divmod(start, per_record)
        samples = min(per_record - first, stop - start)
        records = (stop - start) // per_record if samples == per_record else 1
        yield record, records, first, samples
        start += records * samples


def _integers(stored: np.ndarray, width: int) -> np.ndarray:
    if width == 2:
        return stored.view("<i2")
    high = stored[:, 2::3].view(np.int8).astype(np.int32)
    return high << 16 | stored[:, 1::3].astype(np.int32) << 8 | stored[:, 0::3]


def _read_annotations(
    path: Path, header: Header
) -> tuple[np.ndarray, list[tuple[float, float, str]]]:
    """Return each record's time stamp (NaN if it has none), and (onset, duration, text) notes."""
    stamps = np.full(header.records, np.nan)
    notes: list[tuple[float, float, str]] = []
    traces = [trace for trace in header.traces if trace.holds_annotations]
    with path.open("rb", buffering=0) as file:
        for trace in traces:
            for record in range(header.records):
                file.seek(header.data_offset + record * header.record_bytes + trace.offset)
                data = file.read(trace.samples * header.sample_bytes).rstrip(b"\0")
                lists = filter(None, map(_LIST.match, data.split(b"\0")))
                for position, match in enumerate(lists):
                    onset, duration = _seconds(match[1]), _seconds(match[2])
                    if trace is traces[0] and position == 0 and match[3][:1] in (b"\x14", b""):
                        stamps[record] = onset
                    texts = (decode(text).strip() for text in match[3].split(b"\x14"))
                    notes += [(onset, duration, text) for text in texts if text]
    return stamps, notes


def _seconds(text: bytes | None) -> float:
    return float(text.replace(b",", b".")) if text and text.strip(b".,") else 0.0
