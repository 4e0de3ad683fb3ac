"""Use an MNE ``Raw`` or ``Epochs`` object in place of a recording's file.

A *source* is what supplies recordings to the rest of omni-fm, usually from a folder.
``MneSource`` is a source whose only recording is an MNE object. Importing this module does not
import MNE, which is slow.

A ``Signal`` gives access to the samples: it has ``channels``, ``segments`` (stretches without a
gap), ``annotations``, ``warnings`` and ``read``. A ``Recording`` is a signal with its events and
its *facts*, which are any other named values that are known about it.
"""

import hashlib
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Channel, Event, Recording, Segment, Signal
from omni_fm.signals.selection import MODALITY_OF_TYPE

if TYPE_CHECKING:
    import mne

MneData: TypeAlias = "mne.io.BaseRaw | mne.BaseEpochs"

LOWPASS = "low_pass_of_mne"  # the key in Recording.facts that holds MNE's info["lowpass"]

# MNE's marks of bad data, except those that only mark a break between segments.
_BAD_LABEL = re.compile("bad(?![ _](boundary|acq_skip))", re.I)
_MAX_SPAN_VOLTS = 0.5  # no brain signal typically spans this much
_CHUNK_VALUES = 2**22  # samples to read at a time, over all channels


def is_raw(value: object) -> bool:
    """Return whether the value is an MNE ``Raw``, without importing MNE."""
    # Such an object can only exist if the caller has already imported MNE.
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].io.BaseRaw)


def is_epochs(value: object) -> bool:
    """Return whether the value is an MNE ``Epochs``, without importing MNE."""
    return "mne" in sys.modules and isinstance(value, sys.modules["mne"].BaseEpochs)


class EpochsSignal:
    """Wraps MNE ``Epochs`` in the ``Signal`` protocol, as one recording.

    The epochs are laid end to end, with a gap for each dropped one. Each epoch is a separate
    segment, so no window and no filter crosses from one into the next.

    Attributes
    ----------
    values : ndarray, shape (n_epochs, n_channels, n_times)
        MNE's data, in volts.
    window : float
        The nominal length of an epoch, in seconds.
    """

    def __init__(self, epochs: Any, channels: list[Channel]) -> None:
        self.values = epochs.get_data(copy=False, verbose="error")
        if not len(self.values):
            raise InputError("The Epochs object is empty. See its drop_log for the reasons.")
        n_times = self.values.shape[2]
        sfreq = channels[0].sfreq
        duration = n_times / sfreq
        # MNE includes both tmin and tmax, so an epoch of 4 s has one sample more than 4 s.
        has_extra_sample = (n_times - 1) % sfreq == 0
        self.window = (n_times - 1) / sfreq if has_extra_sample else duration
        self.channels = channels
        if (np.diff(epochs.selection) > 0).all():
            epoch_numbers = epochs.selection.tolist()
            numbering = "as in epochs.selection"
        else:
            epoch_numbers = range(len(self.values))
            numbering = "in their present order"
        self.segments = [
            # `stored_at` is the seconds of signal stored before a segment.
            Segment(onset=number * duration, duration=duration, stored_at=position * duration)
            for position, number in enumerate(epoch_numbers)
        ]
        self.annotations: list[Event] = []
        self.warnings = [
            f"The epochs are laid end to end: epoch k, counted {numbering}, begins at "
            f"k × {duration:g} s."
        ]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        """Return (n_channels, n_times) in volts. Samples are counted through all the epochs."""
        n_times = self.values.shape[2]
        first_epoch = start // n_times
        epochs = self.values[first_epoch : math.ceil(stop / n_times), list(channels)]
        joined = epochs.transpose(1, 0, 2).reshape(len(channels), -1)
        offset = first_epoch * n_times
        return joined[:, start - offset : stop - offset].astype(np.float64)


class MneSource:
    """A source whose only recording is an MNE ``Raw`` or ``Epochs``.

    It raises an ``InputError`` for any other object, and for values too large to be volts.
    """

    def __init__(self, data: Any) -> None:
        if not (is_raw(data) or is_epochs(data)):
            raise InputError(
                f"The input is a {type(data).__name__}. Give a path, or MNE's Raw or Epochs. "
                "For an array, load the model and call its embed or predict_proba."
            )
        from omni_fm.signals.mne_formats import MneSignal, describe_channels

        # MNE's readers give the type "eeg" by default. So that type means scalp EEG only if
        # other channels have an intracranial type, which shows that someone has set the types.
        trust_eeg_type = bool({"ecog", "seeg", "dbs"} & set(data.get_channel_types()))
        self.signal: Signal
        if is_raw(data):
            self.name = "raw"
            self.signal = MneSignal(data, "The Raw", trust_eeg_type)
        else:
            self.name = "epochs"
            self.signal = EpochsSignal(data, describe_channels(data, trust_eeg_type))
        self._info = data.info
        self._require_volts()

    def find(self) -> Iterable[Path]:
        """Return one path that only names the recording. There is no such file."""
        return [Path(self.name)]

    def read(self, path: Path) -> Recording:
        """Return the recording. ``path`` is ignored."""
        annotations = self.signal.annotations
        recording = Recording(self.signal, events=list(annotations))
        recording.line_frequency = self._info["line_freq"]
        recording.facts[LOWPASS] = float(self._info["lowpass"])
        bad_annotations = [event for event in annotations if _BAD_LABEL.match(event.label)]
        if bad_annotations:
            recording.warnings.append(
                f"The recording has {len(bad_annotations):,} BAD annotation(s). The stretches "
                "that they mark are not left out."
            )
        return recording

    def _read_chunks(self) -> Iterator[np.ndarray]:
        signal = self.signal
        n_channels = len(signal.channels)
        last_segment = signal.segments[-1]
        stored_seconds = last_segment.stored_at + last_segment.duration
        n_times = round(stored_seconds * signal.channels[0].sfreq)
        step = _CHUNK_VALUES // n_channels
        for start in range(0, n_times, step):
            yield signal.read(range(n_channels), start, min(start + step, n_times))

    @cached_property
    def checksum(self) -> str:
        """A hash of every sample, because the caller may have changed any of them in memory."""
        content = hashlib.sha256()
        for chunk in self._read_chunks():
            content.update(chunk.tobytes())
        return content.hexdigest()[:32]

    def _require_volts(self) -> None:
        """Refuse values that are too large to be volts, judging by the start of the signal."""
        is_brain = [channel.type in ("", *MODALITY_OF_TYPE) for channel in self.signal.channels]
        first_chunk = next(self._read_chunks())
        spans = np.ptp(first_chunk[is_brain], axis=1)
        spans = spans[spans > 0]
        if not len(spans):
            return
        typical_span = np.median(spans)
        if typical_span > _MAX_SPAN_VOLTS:
            raise InputError(
                f"MNE holds volts, and the channels of the {self.name.capitalize()} span about "
                f"{typical_span:.2g} V. If those values are µV, multiply them by 1e-6."
            )
