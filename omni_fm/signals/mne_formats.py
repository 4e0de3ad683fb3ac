"""The formats that MNE reads for us: BrainVision, EEGLAB, FIF, Nihon Kohden, Persyst and more."""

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

# The marks that the formats put where acquisition paused, or where data were cut out.
_BREAK = re.compile(r"((bad|edge)[ _])?boundary|new segment.*|bad_acq_skip", re.I)
_CHANNEL_COUNT = re.compile(rb"(?:NumberOfChannels|WaveformCount|num_channels) *= *([0-9]+)", re.I)
_CLOCK_JITTER = 0.05  # seconds


class MneSignal:
    """``typed`` says that the type "eeg" is meant. MNE also gives it where a format names none."""

    def __init__(
        self, raw: mne.io.BaseRaw, path: object, typed: bool, pauses: Iterable[int] = ()
    ) -> None:
        self._raw, self._path = raw, path
        sfreq = float(raw.info["sfreq"])
        if not (0 < sfreq <= MAX_SFREQ and raw.n_times / sfreq <= MAX_SECONDS):
            raise InputError(
                f"{path} is damaged: its header claims {raw.n_times:,} samples at {sfreq:g} Hz. "
                "Export or copy the recording again."
            )
        self.warnings: list[str] = []
        self.channels = channels_of(raw, typed)
        self.annotations = [
            Event(
                float(note["onset"] - raw.first_time),
                float(note["duration"]),
                str(note["description"]),
                name,
            )
            for note in raw.annotations
            for name in note.get("ch_names") or [None]
        ]
        marks = [event for event in self.annotations if _BREAK.fullmatch(event.label)]
        breaks = {round(event.onset * sfreq) for event in marks}
        # The duration of any other mark is that of what was cut out.
        skips = [event for event in marks if "skip" in event.label.lower()]
        breaks |= {round((event.onset + event.duration) * sfreq) for event in skips}
        breaks.update(pauses)
        # Some writers mark the start twice, on the first sample and on the second.
        edges = sorted({0, int(raw.n_times), *(at for at in breaks if 1 < at < raw.n_times)})
        self.segments = [Segment(a / sfreq, (b - a) / sfreq, a / sfreq) for a, b in pairwise(edges)]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        with _failures_as_messages(self._path):
            return self._raw.get_data(list(channels), start, stop, verbose="error")


def open_with(path: Path, reader: str) -> MneSignal:
    _check_channel_count(path)
    with _failures_as_messages(path):
        needed = {"ch_type": "eeg"} if reader == "read_raw_nicolet" else {}
        raw = getattr(mne.io, reader)(path, verbose="error", **needed)
    persyst = reader == "read_raw_persyst" and raw.info["sfreq"] > 0
    pauses = _persyst_pauses(path, raw.info["sfreq"]) if persyst else ()
    return MneSignal(raw, path, reader == "read_raw_fif", pauses)


def channels_of(held: mne.io.BaseRaw | mne.BaseEpochs, typed: bool) -> list[Channel]:
    return [
        Channel(
            name=channel["ch_name"],
            sfreq=float(held.info["sfreq"]),
            unit="V" if channel["unit"] == FIFF.FIFF_UNIT_V else "",
            type="" if kind == "eeg" and not typed else kind.upper(),
            bad=channel["ch_name"] in held.info["bads"],
        )
        for channel, kind in zip(held.info["chs"], held.get_channel_types(), strict=True)
    ]


@contextmanager
def _failures_as_messages(path: object) -> Iterator[None]:
    # MNE's readers raise whatever their parsing runs into, and one prints about the patient.
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"{path} cannot be read ({cause}). Check that its companion files are "
            "beside it under the names that it gives, or export the recording again."
        ) from None


def _check_channel_count(path: Path) -> None:
    """MNE sets memory aside for the channels that a text header claims, without checking."""
    headers = {".vhdr": path, ".lay": path, ".data": path.with_suffix(".head")}
    header = headers.get(path.suffix.lower())
    if header is None or not header.is_file():
        return
    with header.open("rb") as file:
        claim = _CHANNEL_COUNT.search(file.read(2**20))
    if claim and int(claim[1][:20]) > MAX_CHANNELS:
        raise InputError(
            f"{header} is damaged: it claims more than {MAX_CHANNELS:,} channels. "
            "Export or copy the recording again."
        )


def _persyst_pauses(path: Path, sfreq: float) -> set[int]:
    """Find the samples at which the clock in [SampleTimes] jumps. MNE passes that section over."""
    section = re.search(r"\[SampleTimes\]([^\[]*)", "\n".join(read_lines(path)), re.I)
    lines = re.findall(r"^\s*([0-9]+)\s*=\s*([0-9]+\.?[0-9]*)", section[1] if section else "", re.M)
    return {
        int(sample)
        for (before, then), (sample, now) in pairwise(lines)
        if abs(float(now) - float(then) - (int(sample) - int(before)) / sfreq) > _CLOCK_JITTER
    }
