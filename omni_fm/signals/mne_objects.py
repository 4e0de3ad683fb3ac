"""Recordings that a program holds in memory: MNE's ``Raw`` and ``Epochs``."""

import hashlib
import re
import sys
from collections.abc import Iterable, Sequence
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

LOWPASS = "low_pass_of_mne"  # the fact that holds info["lowpass"]

_BAD = re.compile("bad(?![ _](boundary|acq_skip))", re.I)
_LARGEST_VOLTS = 0.5  # no brain signal typically spans this much
_CHUNK_VALUES = 2**22


def is_raw(given: object) -> bool:
    """Whoever holds one has imported MNE, so nobody else has to wait for that."""
    return "mne" in sys.modules and isinstance(given, sys.modules["mne"].io.BaseRaw)


def is_epochs(given: object) -> bool:
    return "mne" in sys.modules and isinstance(given, sys.modules["mne"].BaseEpochs)


class EpochsSignal:
    """Lays the epochs end to end, with a gap for each dropped one. ``values`` are MNE's data."""

    def __init__(self, epochs: Any, channels: list[Channel]) -> None:
        self.values = epochs.get_data(copy=False, verbose="error")
        if not len(self.values):
            raise InputError("The Epochs hold no epoch. See their drop_log.")
        samples, sfreq = self.values.shape[2], channels[0].sfreq
        length = samples / sfreq
        # From tmin to tmax, MNE counts both ends, so an epoch of 4 s has one sample more.
        self.window = (samples - 1) / sfreq if (samples - 1) % sfreq == 0 else length
        self.channels = channels
        in_order = (np.diff(epochs.selection) > 0).all()
        places = epochs.selection.tolist() if in_order else range(len(self.values))
        self.segments = [Segment(at * length, length, k * length) for k, at in enumerate(places)]
        self.annotations: list[Event] = []
        counted = "as in epochs.selection" if in_order else "in their present order"
        self.warnings = [
            f"Its epochs are laid end to end: epoch k, counted {counted}, begins at "
            f"k × {length:g} s."
        ]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        samples = self.values.shape[2]
        first = start // samples
        epochs = self.values[first : -(-stop // samples), list(channels)]
        joined = epochs.transpose(1, 0, 2).reshape(len(channels), -1)
        return joined[:, start - first * samples : stop - first * samples].astype(np.float64)


class MneSource:
    """A source of one recording."""

    def __init__(self, given: Any) -> None:
        if not (is_raw(given) or is_epochs(given)):
            raise InputError(
                f"The input is a {type(given).__name__}. Give a path, or MNE's Raw or Epochs. "
                "An array goes to a loaded model's own embed or predict_proba."
            )
        from omni_fm.signals.mne_formats import MneSignal, channels_of

        self.name = "raw" if is_raw(given) else "epochs"
        typed = bool({"ecog", "seeg", "dbs"} & set(given.get_channel_types()))
        self.signal: Signal = (
            MneSignal(given, "The Raw", typed)
            if is_raw(given)
            else EpochsSignal(given, channels_of(given, typed))
        )
        self._info = given.info
        self._require_volts()

    def find(self) -> Iterable[Path]:
        return [Path(self.name)]

    def read(self, path: Path) -> Recording:
        signal = self.signal
        recording = Recording(signal, events=[*signal.annotations])
        recording.line_frequency = self._info["line_freq"]
        recording.facts[LOWPASS] = float(self._info["lowpass"])
        if bad := sum(bool(_BAD.match(own.label)) for own in signal.annotations):
            recording.warnings.append(
                f"It has {bad:,} BAD annotation(s), whose stretches are used like any other."
            )
        return recording

    def _chunks(self) -> Iterable[np.ndarray]:
        signal = self.signal
        count, last = len(signal.channels), signal.segments[-1]
        total = round((last.stored_at + last.duration) * signal.channels[0].sfreq)
        step = _CHUNK_VALUES // count
        return (
            signal.read(range(count), at, min(at + step, total)) for at in range(0, total, step)
        )

    @cached_property
    def checksum(self) -> str:
        """Of every sample, because a program may have changed any since the file was read."""
        content = hashlib.sha256()
        for chunk in self._chunks():
            content.update(chunk.tobytes())
        return content.hexdigest()[:32]

    def _require_volts(self) -> None:
        brain = [own.type in ("", *MODALITY_OF_TYPE) for own in self.signal.channels]
        spans = np.ptp(next(iter(self._chunks()))[brain], axis=1)
        if (spans > 0).any() and (typical := np.median(spans[spans > 0])) > _LARGEST_VOLTS:
            raise InputError(
                f"MNE holds volts, and the channels of the {self.name.capitalize()} span about "
                f"{typical:.2g} V. If those values are µV, multiply them by 1e-6."
            )
