"""Read EDF, EDF+ and BDF files, a range of samples at a time.

After its header, such a file is a sequence of *records* of equal duration. Each record holds a
fixed number of samples of each *trace*, which is a channel or, in EDF+, a track of annotations.
An EDF+D file may have gaps between records. A *segment* is a run of records without a gap.

MNE's reader is not used, because it would misread some files without a warning: it reads EDF+D
as if there were no gaps, takes a blank unit as volts, and resamples all channels to one
sampling rate.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Channel, Event, Segment
from omni_fm.signals.edf_header import MAX_SECONDS, Header, Trace, read_header
from omni_fm.tables.text import decode

# A time-stamped annotation list (TAL) of EDF+. Each of its texts ends with the byte \x14.
_ANNOTATION_LIST = re.compile(
    rb"(?P<onset>[+-][0-9]+(?:[.,][0-9]*)?)"
    rb"(?:\x15(?P<duration>[0-9]*(?:[.,][0-9]*)?))?"
    rb"\x14(?P<texts>.*)",
    re.S,
)
# Programs round the start times of records, so a jump of up to this many seconds is not a gap.
_GAP_TOLERANCE = 1e-3
# A digital range below 8 bits is only a way to state the gain. No real converter is so coarse.
_MIN_CONVERTER_STEPS = 254


class EdfSignal:
    """An open EDF, EDF+ or BDF file.

    Like every reader's ``Signal``, it has ``channels``, ``segments``, ``annotations``,
    ``warnings`` and ``read``.

    The header and the annotations are read at once, and samples only on request. Each channel
    keeps the sampling rate and the unit that the header gives it.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._header = read_header(path)
        self._traces = [trace for trace in self._header.traces if not trace.holds_annotations]
        self.warnings = list(self._header.warnings)
        self.channels = [self._make_channel(trace) for trace in self._traces]
        record_times, annotations = _read_annotations(path, self._header)
        self.segments = self._find_segments(record_times)
        # Times in the file count from the header's start time, which is a whole second. The first
        # sample can be a fraction of a second later, and onsets must count from that sample.
        first_sample_time = 0.0 if np.isnan(record_times[0]) else float(record_times[0])
        self.annotations = [
            self._make_event(onset - first_sample_time, duration, text)
            for onset, duration, text in annotations
        ]

    def _make_channel(self, trace: Trace) -> Channel:
        sfreq = trace.samples / self._header.record_seconds
        if not trace.gain:
            self.warnings.append(
                f"The header gives no valid range for the channel {trace.label}, "
                "so that channel is left out."
            )
            return Channel(trace.label, sfreq, trace.unit, bad=True)
        limits = None
        if abs(trace.digital[1] - trace.digital[0]) >= _MIN_CONVERTER_STEPS:
            limits = (min(trace.physical), max(trace.physical))
        return Channel(trace.label, sfreq, trace.unit, limits=limits)

    def _make_event(self, onset: float, duration: float, text: str) -> Event:
        # MNE writes an annotation of one channel as "label@@channel".
        label, _, channel_name = text.rpartition("@@")
        if label and any(channel.name == channel_name for channel in self.channels):
            return Event(onset, duration, label, channel_name)
        return Event(onset, duration, text)

    def _find_segments(self, record_times: np.ndarray) -> list[Segment]:
        """Split the records at gaps. ``record_times`` has each record's start in seconds."""
        header = self._header
        gaps = np.diff(record_times) - header.record_seconds
        # A missing time is NaN, which fails both comparisons.
        times_are_valid = np.all(gaps >= -_GAP_TOLERANCE) and np.ptp(record_times) <= MAX_SECONDS
        if header.discontinuous and not times_are_valid:
            raise InputError(
                f"{self._path} is marked as having gaps (EDF+D), but the times of its records "
                "are missing or out of order. Export the recording again."
            )
        records_after_gap: list[int] = []
        if times_are_valid:
            records_after_gap = (np.flatnonzero(gaps > _GAP_TOLERANCE) + 1).tolist()
        if records_after_gap and not header.discontinuous:
            self.warnings.append(
                "The file is marked as continuous, but the times of its records have gaps. "
                "The file is read with those gaps."
            )
        return [
            Segment(
                onset=float(record_times[start] - record_times[0]) if start else 0.0,
                duration=(stop - start) * header.record_seconds,
                # `stored_at` is the seconds of signal stored before a segment.
                stored_at=start * header.record_seconds,
            )
            for start, stop in pairwise([0, *records_after_gap, header.records])
        ]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return the samples ``start:stop`` in each channel's unit, as (n_channels, n_times).

        ``channels`` are indices into ``self.channels``, and must have the same sampling rate.
        """
        header = self._header
        sample_bytes = header.sample_bytes
        traces = [self._traces[channel] for channel in channels]
        values = np.empty((len(traces), stop - start), np.float32)
        n_filled = 0
        pieces = _split_at_records(start, stop, traces[0].samples)
        for first_record, n_records, first_sample, n_samples in pieces:
            # Map the file anew for each read, so that the pages that were read leave memory.
            offset = header.data_offset + first_record * header.record_bytes
            shape = (n_records, header.record_bytes)
            records = np.asarray(
                np.memmap(self._path, np.uint8, mode="r", offset=offset, shape=shape)
            )
            n_new = n_records * n_samples
            for row, trace in zip(values, traces, strict=True):
                first_byte = trace.offset + first_sample * sample_bytes
                trace_bytes = records[:, first_byte : first_byte + n_samples * sample_bytes]
                destination = row[n_filled : n_filled + n_new].reshape(n_records, n_samples)
                destination[:] = _decode_integers(trace_bytes, sample_bytes)
            n_filled += n_new
        # Convert digital values to the physical unit.
        for row, trace in zip(values, traces, strict=True):
            row *= trace.gain
            row += trace.physical[0] - trace.digital[0] * trace.gain
        return values


def _split_at_records(
    start: int, stop: int, samples_per_record: int
) -> Iterator[tuple[int, int, int, int]]:
    """Split a range of samples into a partial record, whole records, and a partial record.

    Each piece is (first record, number of records, first sample in a record, samples per record).
    """
    while start < stop:
        first_record, first_sample = divmod(start, samples_per_record)
        n_samples = min(samples_per_record - first_sample, stop - start)  # in each record
        is_whole_record = n_samples == samples_per_record
        n_records = (stop - start) // samples_per_record if is_whole_record else 1
        yield first_record, n_records, first_sample, n_samples
        start += n_records * n_samples


def _decode_integers(data: np.ndarray, sample_bytes: int) -> np.ndarray:
    """Decode rows of little-endian signed integers: 16 bits in EDF, and 24 bits in BDF."""
    if sample_bytes == 2:
        return data.view("<i2")
    low = data[:, 0::3]
    middle = data[:, 1::3].astype(np.int32)
    high = data[:, 2::3].view(np.int8).astype(np.int32)  # this byte carries the sign
    return high << 16 | middle << 8 | low


def _read_annotations(
    path: Path, header: Header
) -> tuple[np.ndarray, list[tuple[float, float, str]]]:
    """Return each record's start time (NaN if it has none), and each (onset, duration, text)."""
    record_times = np.full(header.records, np.nan)
    annotations: list[tuple[float, float, str]] = []
    traces = [trace for trace in header.traces if trace.holds_annotations]
    with path.open("rb", buffering=0) as file:
        for trace in traces:
            for record in range(header.records):
                file.seek(header.data_offset + record * header.record_bytes + trace.offset)
                data = file.read(trace.samples * header.sample_bytes).rstrip(b"\0")
                matches = filter(None, map(_ANNOTATION_LIST.match, data.split(b"\0")))
                for position, match in enumerate(matches):
                    onset = _parse_seconds(match["onset"])
                    duration = _parse_seconds(match["duration"])
                    raw_texts = match["texts"].split(b"\x14")
                    # A record's very first list gives its start time, and has an empty first text.
                    if trace is traces[0] and position == 0 and not raw_texts[0]:
                        record_times[record] = onset
                    texts = (decode(raw_text).strip() for raw_text in raw_texts)
                    annotations += [(onset, duration, text) for text in texts if text]
    return record_times, annotations


def _parse_seconds(text: bytes | None) -> float:
    if not text or not text.strip(b".,"):
        return 0.0
    return float(text.replace(b",", b"."))
