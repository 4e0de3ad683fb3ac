"""Recordings that a program holds in memory: MNE's ``Raw`` and ``Epochs``."""

import hashlib
import sys
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Channel, Event, Recording, Segment, Signal

if TYPE_CHECKING:
    import mne

MneData: TypeAlias = "mne.io.BaseRaw | mne.BaseEpochs"

_LARGEST_VOLTS = 0.5  # no brain signal typically spans this much
_CHUNK_VALUES = 2**22


def is_raw(given: object) -> bool:
    """Whoever holds one has imported MNE, so nobody else has to wait for that."""
    return "mne" in sys.modules and isinstance(given, sys.modules["mne"].io.BaseRaw)


def is_epochs(given: object) -> bool:
    return "mne" in sys.modules and isinstance(given, sys.modules["mne"].BaseEpochs)


class EpochsSignal:
    """Lays the epochs end to end, each a segment. ``values`` are (epochs, channels, time)."""

    def __init__(self, epochs: Any, channels: list[Channel]) -> None:
        # Reading drops the epochs that its rejection rules catch, in place unless it is a copy.
        self.values = (epochs if epochs.preload else epochs.copy()).get_data(
            copy=False, verbose="error"
        )
        if not len(self.values):
            raise InputError("The Epochs hold no epoch. See their drop_log.")
        samples, sfreq = self.values.shape[2], channels[0].sfreq
        length = samples / sfreq
        # From tmin to tmax, MNE counts both ends, so an epoch of 4 s has one sample more.
        self.window = (samples - 1) / sfreq if (samples - 1) % sfreq == 0 else length
        self.channels = channels
        self.segments = [Segment(k * length, length, k * length) for k in range(len(self.values))]
        self.annotations: list[Event] = []
        self.warnings = [f"Its epochs are laid end to end, so epoch k begins at k × {length:g} s."]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        samples = self.values.shape[2]
        first = start // samples
        epochs = self.values[first : -(-stop // samples), list(channels)]
        joined = epochs.transpose(1, 0, 2).reshape(len(channels), -1)
        return joined[:, start - first * samples : stop - first * samples].astype(np.float64)


class Held:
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
        self._line_frequency = given.info["line_freq"]
        self._require_volts()

    def find(self) -> Iterable[Path]:
        return [Path(self.name)]

    def read(self, path: Path) -> Recording:
        signal = self.signal
        return Recording(signal, line_frequency=self._line_frequency, events=[*signal.annotations])

    def _chunks(self) -> Iterable[np.ndarray]:
        signal = self.signal
        count = len(signal.channels)
        total, step = (
            round(signal.segments[-1].end * signal.channels[0].sfreq),
            _CHUNK_VALUES // count,
        )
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
        brain = [own.type in ("", "EEG", "ECOG", "SEEG", "DBS") for own in self.signal.channels]
        spans = np.ptp(next(iter(self._chunks()))[brain], axis=1)
        if (spans > 0).any() and (typical := np.median(spans[spans > 0])) > _LARGEST_VOLTS:
            raise InputError(
                f"MNE holds volts, and the channels of the {self.name.capitalize()} span about "
                f"{typical:.2g} V. If those values are µV, multiply them by 1e-6."
            )
