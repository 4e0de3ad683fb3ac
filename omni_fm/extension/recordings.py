"""The contracts of sources and detectors, and the recording that they hand over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

if TYPE_CHECKING:
    import numpy as np

Modality = Literal["scalp", "ieeg"]

# One row of a table. None is a value that is not known.
Facts = dict[str, str | float | bool | None]


@dataclass(frozen=True)
class Channel:
    """What a file's header says of one channel.

    ``unit`` is the unit of the values that ``Signal.read`` returns, and is empty if the file
    states none. ``type`` is a BIDS channel type, if the format stores one. ``limits`` are the
    values at which the converter saturates.
    """

    name: str
    sfreq: float
    unit: str = ""
    type: str = ""
    bad: bool = False
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Segment:
    """A stretch without a gap.

    ``onset`` is on the recording's own clock. ``stored_at`` counts only the seconds of signal
    that the file holds before it.
    """

    onset: float
    duration: float
    stored_at: float

    @property
    def end(self) -> float:
        return self.onset + self.duration


@dataclass(frozen=True)
class Event:
    """Something that happened, in seconds on the recording's clock. No channel means all."""

    onset: float
    duration: float
    label: str
    channel: str | None = None
    facts: Facts = field(default_factory=dict)


class Signal(Protocol):
    """An open file. Nothing but the header is in memory until ``read`` is called."""

    channels: list[Channel]
    segments: list[Segment]
    annotations: list[Event]
    warnings: list[str]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return a new array (channels, time): samples ``start:stop`` of channels of one rate."""


@dataclass
class Recording:
    """A signal with all that its corpus says about it.

    ``channel_facts`` is keyed by channel name; its facts ``type``, ``units`` and ``status`` mean
    what they do in BIDS, and decide which channels are read. The fact ``split`` (``train``,
    ``validation`` or ``test``), of the recording or of its subject, is the official split. The
    subject fact ``person`` is a name that is equal wherever the same person appears.
    """

    signal: Signal
    dataset: str | None = None  # by default, the name of the input's folder
    subject: str | None = None
    modality: Modality | None = None
    line_frequency: float | None = None
    facts: Facts = field(default_factory=dict)
    subject_facts: Facts = field(default_factory=dict)
    channel_facts: dict[str, Facts] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class RecordingFiles:
    """A recording that has no file of its own, because it spans files or shares one with others.

    ``name`` must be unique within the input, and must stay the same from run to run. ``files``
    are the files that hold its signal.
    """

    name: str
    files: tuple[Path, ...]


class Source(Protocol):
    """Yields the recordings of one input, which is a file or a folder.

    Finding and reading are separate, so that recordings are read in worker processes and a bad
    one fails alone. A source must be picklable.
    """

    def find(self) -> Iterable[Path | RecordingFiles]:
        """List the recordings without reading their signals. Usually each is one file."""

    def read(self, path: Any) -> Recording:
        """Open one item of ``find``. An ``InputError`` skips that recording, with its message."""


class Detector(ABC):
    """Finds events with one ``label``, in one channel at its own rate.

    The platform cuts each segment into equal epochs of about ``epoch`` seconds. It hands over one
    at a time, with up to ``margin`` seconds of the signal on either side.
    """

    label: str
    epoch: float
    margin: float = 5.0

    @abstractmethod
    def check(self, sfreq: float) -> None:
        """Raise an ``InputError`` if it cannot work at this rate."""

    @abstractmethod
    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Take float32 µV, and return the events as rows of (first sample, end).

        Only the samples that ``sound`` marks should set a threshold. It leaves out the margins,
        and what is near a fault. The platform drops the events that lie there.
        """
