"""Define a recording, and the contracts of the two plugins that work on whole recordings.

A source finds and opens the recordings of a corpus. A detector finds events in one channel.

A fact is a value that a corpus states about a subject, a recording, a channel or an event, such as
an age. Facts become columns of a shard set's tables, and tasks make their labels from them. Times
are seconds on the recording's clock, which keeps running during gaps in the signal.

A shard set is the folder of windows that ``omni-fm shard`` cuts from recordings, and a shard spec
is the YAML file with the settings for that.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol

if TYPE_CHECKING:
    import numpy as np

# Scalp EEG or intracranial EEG.
Modality = Literal["scalp", "ieeg"]

# The facts of one thing, by name. They become one row of a table. None means unknown.
Facts = dict[str, str | float | bool | None]


@dataclass(frozen=True)
class Channel:
    """One channel, as a file's header describes it.

    Attributes
    ----------
    name : str
        The channel's name in the file.
    sfreq : float
        The sampling rate in Hz.
    unit : str
        The unit of the values that ``Signal.read`` returns, such as ``"uV"``. It is empty if the
        file states none.
    type : str
        The BIDS channel type, such as ``"SEEG"`` or ``"ECG"``. It is empty if the format has none.
    bad : bool
        Whether the file marks the channel as bad. A bad channel is not used.
    limits : tuple of (float, float), or None
        The lowest and the highest value that the amplifier can record, in ``unit``. They are used
        to find saturated windows.
    """

    name: str
    sfreq: float
    unit: str = ""
    type: str = ""
    bad: bool = False
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Segment:
    """A stretch of a recording that has no gap.

    Attributes
    ----------
    onset : float
        The start, in seconds on the recording's clock.
    duration : float
        The length in seconds.
    stored_at : float
        The seconds of signal that the file holds before this segment. Gaps do not count, so the
        segment's first sample is ``round(stored_at * sfreq)``.

    Examples
    --------
    A recording of 60 s, a pause of 40 s, and 30 s more:

    >>> from omni_fm.extension import Segment
    >>> segments = [Segment(0, 60, stored_at=0), Segment(100, 30, stored_at=60)]
    >>> segments[1].end
    130
    """

    onset: float
    duration: float
    stored_at: float

    @property
    def end(self) -> float:
        """The end of the segment, in seconds on the recording's clock."""
        return self.onset + self.duration


@dataclass(frozen=True)
class Event:
    """An annotation of a recording, such as a seizure or a spike.

    Attributes
    ----------
    onset : float
        The start, in seconds on the recording's clock.
    duration : float
        The length in seconds. It is 0 for a point in time.
    label : str
        The kind of event, such as ``"seizure"``.
    channel : str or None
        The name of the channel that has the event. None means all channels.
    facts : dict
        Further values, which become columns of the table of events.
    """

    onset: float
    duration: float
    label: str
    channel: str | None = None
    facts: Facts = field(default_factory=dict)


class Signal(Protocol):
    """An open signal file. Only its header is in memory until ``read`` is called.

    ``omni_fm.signals.open_signal`` returns one for each supported format, and
    ``omni_fm.signals.ArraySignal`` makes one from an array.

    Attributes
    ----------
    channels : list of Channel
        All the file's channels, in their stored order.
    segments : list of Segment
        The stretches without a gap, in order of time. A continuous recording has one.
    annotations : list of Event
        The events that the file itself holds. To keep them, a source puts them in
        ``Recording.events``.
    warnings : list of str
        Sentences for the user, on problems that did not prevent opening the file.
    """

    channels: list[Channel]
    segments: list[Segment]
    annotations: list[Event]
    warnings: list[str]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Read a range of samples of some channels.

        Parameters
        ----------
        channels : sequence of int
            Positions in ``self.channels``. These channels all have the same sampling rate.
        start, stop : int
            The first sample, and the sample after the last. They count stored samples, so gaps
            between segments do not count.

        Returns
        -------
        ndarray, shape (len(channels), stop - start)
            The samples, each channel in its ``Channel.unit``. The array must be new, because the
            caller may change it.
        """


@dataclass
class Recording:
    """A signal, with everything that its corpus says about it. ``Source.read`` returns this.

    Attributes
    ----------
    signal : Signal
        The open file.
    dataset : str or None
        The name of the corpus. By default, the name of the input's folder.
    subject : str or None
        The subject's name within the corpus. If None, the recording stands in for its subject.
    modality : {"scalp", "ieeg"} or None
        If None, it comes from the shard spec, or else from the channels' types and names.
    line_frequency : float or None
        The frequency of the mains in Hz. If None, it is estimated from the signal.
    facts : dict
        Facts about the recording. The fact ``split`` (``"train"``, ``"validation"`` or ``"test"``)
        is the corpus's official split.
    subject_facts : dict
        Facts about the subject. ``split`` may stand here too. The fact ``person`` is a name that
        is the same wherever that person appears, in any corpus.
    channel_facts : dict of str to dict
        Facts about each channel, by the channel's name. The facts ``type``, ``units`` and
        ``status`` mean what they do in BIDS, and decide which channels are read.
    events : list of Event
        The recording's annotations.
    warnings : list of str
        Sentences for the user, on problems that did not prevent reading the recording.
    """

    signal: Signal
    dataset: str | None = None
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
    """A recording that spans several files, or that shares a file with other recordings.

    ``Source.find`` lists this in place of a path.

    Attributes
    ----------
    name : str
        The recording's name. It must be unique within the input, and the same in every run.
    files : tuple of Path
        The files that hold the recording's signal.
    """

    name: str
    files: tuple[Path, ...]


class Source(Protocol):
    """A reader of one corpus or folder layout.

    Its factory gets the options and the input, which is the path of a file or a folder. Finding
    and reading are separate steps, so that recordings can be read in worker processes, and a bad
    recording does not stop the others. A source must be picklable, to reach those processes.
    """

    def find(self) -> Iterable[Path | RecordingFiles]:
        """List the recordings of the input, without reading their signals.

        Returns
        -------
        iterable of Path or RecordingFiles
            One item for each recording. Usually that is the path of its file.
        """

    def read(self, path: Any) -> Recording:
        """Open one recording.

        Parameters
        ----------
        path : Path or RecordingFiles
            One of the items that ``find`` listed.

        Returns
        -------
        Recording
            The open signal, with its facts and events.

        Raises
        ------
        InputError
            If the recording cannot be read. It is then skipped, and listed with the message.
        """


class Detector(ABC):
    """A set of rules that finds one kind of event, such as HFOs, in one channel.

    The platform cuts each segment of a recording into epochs of equal length. It passes one epoch
    of one channel at a time to ``detect``, at the sampling rate at which the channel is stored.

    Attributes
    ----------
    label : str
        The label that the events get.
    epoch : float
        The approximate length of an epoch, in seconds.
    margin : float
        The seconds of signal that are added on each side of an epoch, where the segment has them,
        so that the edge effects of filters fall outside the epoch.
    """

    label: str
    epoch: float
    margin: float = 5.0

    @abstractmethod
    def check(self, sfreq: float) -> None:
        """Refuse a sampling rate at which the detector cannot work.

        Parameters
        ----------
        sfreq : float
            A channel's sampling rate, in Hz.

        Raises
        ------
        InputError
            If the detector cannot work at this sampling rate. If that holds only for the slower
            channels of a recording, those are skipped with a warning.
        """

    @abstractmethod
    def detect(self, signal: np.ndarray, sfreq: float, sound: np.ndarray) -> np.ndarray:
        """Find the events in one epoch of one channel.

        The platform drops the events that lie wholly in a margin or touch a faulty stretch, and
        joins events that two epochs have both found.

        Parameters
        ----------
        signal : ndarray of float32, shape (n_times,)
            The epoch with its margins, in µV.
        sfreq : float
            The sampling rate in Hz.
        sound : ndarray of bool, shape (n_times,)
            True for the valid samples, from which thresholds should be computed. It is False in
            the margins, and in and near stretches that are missing, flat or saturated.

        Returns
        -------
        ndarray of int, shape (n_events, 2)
            The first sample of each event, and the sample after its last, as positions in
            ``signal``.
        """
