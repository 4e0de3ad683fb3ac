"""Read recordings through MNE: BrainVision, EEGLAB, FIF, Nihon Kohden, Persyst and others.

MNE presents a recording as one continuous array, even if acquisition paused or data were cut out.
This module finds those breaks and splits the recording into *segments* at them, so that no window
and no filter crosses a break.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Channel, Event, Segment
from omni_fm.signals.edf_header import MAX_SECONDS, MAX_SFREQ
from omni_fm.tables.sidecars import read_lines

MAX_CHANNELS = 9999  # the most that EDF can hold

# The annotations with which the formats mark a pause in acquisition, or data that were cut out.
_BREAK_LABEL = re.compile(r"((bad|edge)[ _])?boundary|new segment.*|bad_acq_skip", re.I)
_CHANNEL_COUNT = re.compile(rb"(?:NumberOfChannels|WaveformCount|num_channels) *= *([0-9]+)", re.I)
_HEADER_SEARCH_BYTES = 2**20
_CLOCK_JITTER_SECONDS = 0.05  # a smaller jump in Persyst's clock is not a pause


class MneSignal:
    """An MNE ``Raw``, in the form that omni-fm's other readers return (a ``Signal``).

    A ``Signal`` has ``channels``, ``segments``, ``annotations``, ``warnings`` and ``read``.

    Parameters
    ----------
    raw : mne.io.BaseRaw
        The recording. Its data do not have to be loaded.
    origin : Path or str
        What messages call the recording.
    trust_eeg_type : bool
        Whether the channel type "eeg" really means scalp EEG. MNE also gives that type to every
        channel of a format that stores no types.
    pauses : iterable of int
        The samples at which a new segment starts, in addition to those that annotations mark.
    """

    def __init__(
        self,
        raw: mne.io.BaseRaw,
        origin: Path | str,
        trust_eeg_type: bool,
        pauses: Iterable[int] = (),
    ) -> None:
        self._raw = raw
        self._origin = origin
        sfreq = float(raw.info["sfreq"])
        if not (0 < sfreq <= MAX_SFREQ and raw.n_times / sfreq <= MAX_SECONDS):
            raise InputError(
                f"{origin} is damaged: its header claims {raw.n_times:,} samples at {sfreq:g} Hz. "
                "Export or copy the recording again."
            )
        self.warnings: list[str] = []
        self.channels = describe_channels(raw, trust_eeg_type)
        # An annotation gives one event for each of its channels. None means all channels.
        self.annotations = [
            Event(
                onset=float(annotation["onset"] - raw.first_time),
                duration=float(annotation["duration"]),
                label=str(annotation["description"]),
                channel=channel_name,
            )
            for annotation in raw.annotations
            for channel_name in annotation.get("ch_names") or [None]
        ]
        breaks = _annotated_breaks(self.annotations, sfreq) | set(pauses)
        # Ignore a break at sample 1: some programs mark the start on both of the first two samples.
        inner_breaks = [sample for sample in breaks if 1 < sample < raw.n_times]
        borders = sorted({0, int(raw.n_times), *inner_breaks})
        self.segments = [
            # `stored_at` is the seconds of signal stored before a segment.
            Segment(onset=start / sfreq, duration=(stop - start) / sfreq, stored_at=start / sfreq)
            for start, stop in pairwise(borders)
        ]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return (n_channels, n_times) in MNE's units, which are volts for EEG."""
        with _as_input_errors(self._origin):
            return self._raw.get_data(list(channels), start, stop, verbose="error")


def _annotated_breaks(annotations: list[Event], sfreq: float) -> set[int]:
    """Return the samples at which the annotations mark a break in the signal."""
    breaks = set()
    for event in annotations:
        if _BREAK_LABEL.fullmatch(event.label):
            breaks.add(round(event.onset * sfreq))
            # A skipped stretch is still in the data, so its end is a break too. The duration of
            # any other mark is that of data which were cut out.
            if "skip" in event.label.lower():
                breaks.add(round((event.onset + event.duration) * sfreq))
    return breaks


def open_with_mne(path: Path, reader: str) -> MneSignal:
    """Open a file with the function of ``mne.io`` whose name is ``reader``."""
    _check_channel_count(path)
    # The Nicolet reader has no default for the channel type.
    arguments = {"ch_type": "eeg"} if reader == "read_raw_nicolet" else {}
    with _as_input_errors(path):
        raw = getattr(mne.io, reader)(path, verbose="error", **arguments)
    pauses: set[int] = set()
    if reader == "read_raw_persyst" and raw.info["sfreq"] > 0:
        pauses = _persyst_pauses(path, raw.info["sfreq"])
    return MneSignal(raw, path, trust_eeg_type=reader == "read_raw_fif", pauses=pauses)


def describe_channels(data: mne.io.BaseRaw | mne.BaseEpochs, trust_eeg_type: bool) -> list[Channel]:
    """Convert MNE's channel information. Without ``trust_eeg_type``, "eeg" counts as no type."""
    return [
        Channel(
            name=channel["ch_name"],
            sfreq=float(data.info["sfreq"]),
            unit="V" if channel["unit"] == FIFF.FIFF_UNIT_V else "",
            type="" if mne_type == "eeg" and not trust_eeg_type else mne_type.upper(),
            bad=channel["ch_name"] in data.info["bads"],
        )
        for channel, mne_type in zip(data.info["chs"], data.get_channel_types(), strict=True)
    ]


@contextmanager
def _as_input_errors(origin: Path | str) -> Iterator[None]:
    """Silence MNE, and turn any exception that it raises into an ``InputError``."""
    # MNE's readers raise many types of exception for a damaged file. One of them also prints
    # details about the patient, which must not reach the output.
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    except Exception as error:
        message_lines = str(error).strip().splitlines()
        cause = message_lines[0] if message_lines else type(error).__name__
        raise InputError(
            f"{origin} cannot be read ({cause}). Check that its companion files are "
            "beside it under the names that it gives, or export the recording again."
        ) from None


def _check_channel_count(path: Path) -> None:
    """Refuse a text header that claims too many channels. MNE would allocate memory for all."""
    text_headers = {".vhdr": path, ".lay": path, ".data": path.with_suffix(".head")}
    header = text_headers.get(path.suffix.lower())
    if header is None or not header.is_file():
        return
    with header.open("rb") as file:
        match = _CHANNEL_COUNT.search(file.read(_HEADER_SEARCH_BYTES))
    # Twenty digits are enough to decide, and int() refuses a very long number.
    if match and int(match[1][:20]) > MAX_CHANNELS:
        raise InputError(
            f"{header} is damaged: it claims more than {MAX_CHANNELS:,} channels. "
            "Export or copy the recording again."
        )


def _persyst_pauses(path: Path, sfreq: float) -> set[int]:
    """Find the samples at which the clock in [SampleTimes] jumps. MNE ignores that section."""
    section = re.search(r"\[SampleTimes\]([^\[]*)", "\n".join(read_lines(path)), re.I)
    if section is None:
        return set()
    # Each line is "sample=seconds".
    entries = re.findall(r"^\s*([0-9]+)\s*=\s*([0-9]+\.?[0-9]*)", section[1], re.M)
    pauses = set()
    for (previous_sample, previous_time), (sample, time) in pairwise(entries):
        clock_seconds = float(time) - float(previous_time)
        signal_seconds = (int(sample) - int(previous_sample)) / sfreq
        if abs(clock_seconds - signal_seconds) > _CLOCK_JITTER_SECONDS:
            pauses.add(int(sample))
    return pauses
