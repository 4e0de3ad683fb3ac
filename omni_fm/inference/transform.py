"""Turn windows into a network's input. This is the only place where that is done.

A *source* (``WindowSource``) reads the windows, from stored shards, a recording or an array. They
then go through these steps, in order:

1. **Channel order.** The source asks ``Transform.channel_order``, and reads channels in that order.
2. **Sampling rate.** Windows are resampled to a sampling rate that the model was trained on.
3. **Calibration.** Some encoders adapt to each subject, for example by whitening. This is computed
   from the subject's usual signal, called the *reference* (which is not a reference electrode).
4. **Context.** Some encoders get an extra channel with statistics of the window's whole channel.

An encoder asks for these steps through the flags of its ``InputNeeds``. A source only supplies the
data that a step may need.

A *layout* is one subject's list of channels. A model has layouts if its *adapter*, the plugin that
fits the encoder to a task, can take subjects with different electrodes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from omni_fm.extension.encoder import Encoder
from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.input_needs import InputNeeds
from omni_fm.inference.channels import Layout, order_by_layout, order_by_name
from omni_fm.inference.sfreq import trained_sfreq, unchanged_sfreq
from omni_fm.models.config import ModelConfig
from omni_fm.shards.context import with_context
from omni_fm.signals.resampling import resample_windows, same_sfreq

VALUES_PER_FORWARD_PASS = 2**18

# A function that takes one subject's windows, and returns them calibrated.
Calibration = Callable[[np.ndarray], np.ndarray]
# The encoder's method that makes a Calibration. Its argument is a function that reads the subject's
# reference in batches.
Calibrate = Callable[[Callable[[], Iterable[np.ndarray]]], Calibration]


class WindowFormat(NamedTuple):
    """The shape and sampling rate of windows in a source, and the rate that the model needs."""

    channels: int
    samples: int
    sfreq: float
    model_sfreq: float

    @property
    def batch_size(self) -> int:
        """How many such windows go through the network at once."""
        values_per_window = self.channels * self.samples * self.model_sfreq / self.sfreq
        return max(1, int(VALUES_PER_FORWARD_PASS / values_per_window))


@dataclass(frozen=True)
class SourceBatch:
    """Windows of one format, as a source has read them.

    Attributes
    ----------
    signals : ndarray, shape (n_windows, n_channels, n_times)
        Signal in µV, with the channels in the model's order.
    sfreq, model_sfreq : float
        The sampling rate of ``signals``, and the one that they will be resampled to.
    keys : ndarray, shape (n_windows,)
        Numbers with which the source can look up each window's subject and channel statistics.
        Their meaning depends on the source: a window's number, or its channel's number.
    """

    signals: np.ndarray
    sfreq: float
    model_sfreq: float
    keys: np.ndarray

    def split(self) -> Iterator[Self]:
        """Yield pieces that are small enough for one forward pass."""
        n_windows, n_channels, n_times = self.signals.shape
        size = WindowFormat(n_channels, n_times, self.sfreq, self.model_sfreq).batch_size
        for start in range(0, n_windows, size):
            rows = slice(start, start + size)
            yield replace(self, signals=self.signals[rows], keys=self.keys[rows])


class WindowSource(ABC):
    """Base class of the sources. Its methods supply the data for calibration and context."""

    def __init__(self, transform: "Transform") -> None:
        self.transform = transform
        self.calibrations: dict[int, Calibration] = {}  # by subject; the transform fills it

    def transformed(self, batch: SourceBatch) -> np.ndarray:
        """Return one of this source's batches as the network takes it."""
        return self.transform.apply(batch, self)

    @abstractmethod
    def channel_statistics(self, keys: np.ndarray) -> np.ndarray:
        """Return the statistics of each window's whole channel, (n_windows, n_statistics)."""

    @abstractmethod
    def reference_batches(self, subject: int) -> Iterable[SourceBatch]:
        """Read the signal that a subject's calibration is computed from."""

    def subjects(self, keys: np.ndarray) -> np.ndarray:
        """Number the subject of each window. By default, all are from one."""
        return np.zeros(len(keys), int)


@dataclass(frozen=True)
class Transform:
    """What one model needs done to its windows. The default changes nothing.

    Attributes
    ----------
    needs : InputNeeds
        What the encoder can take.
    model_sfreq : callable
        Maps the windows' sampling rate and modality to the rate that the model gets.
    channels : list of str
        The channels that the model takes together, if it knows them by name.
    layouts : list of Layout
        The lists of channels that the model was fine-tuned with, if it takes several.
    calibrate : callable or None
        The encoder's ``calibrate``, if it is calibrated on each subject.
    """

    needs: InputNeeds = field(default_factory=InputNeeds)
    model_sfreq: Callable[[float, str | None], float] = unchanged_sfreq
    channels: Sequence[str] = ()
    layouts: Sequence[Layout] = ()
    calibrate: Calibrate | None = None

    @classmethod
    def of_model(cls, config: ModelConfig, encoder: Encoder) -> "Transform":
        """Return the transform of a trained model."""
        transform = cls(channels=config.channels, layouts=config.layouts).for_encoder(encoder)
        if not transform.resamples:
            return transform
        return replace(transform, model_sfreq=partial(trained_sfreq, config.preprocessing))

    def for_encoder(self, encoder: Encoder) -> Self:
        """Return a copy that follows this encoder's needs."""
        calibrate = encoder.calibrate if encoder.needs.calibrated else None
        return replace(self, needs=encoder.needs, calibrate=calibrate)

    def bridging(self, layouts: Sequence[Layout]) -> Self:
        """Return a copy for a model whose adapter will accept all of these layouts."""
        needs = replace(self.needs, any_channels=True)
        return replace(self, needs=needs, channels=(), layouts=layouts)

    @property
    def resamples(self) -> bool:
        """Whether the encoder must get a sampling rate that it was trained on."""
        return not self.needs.any_sfreq

    @property
    def calibrates(self) -> bool:
        """Whether a window's output depends on its subject's reference signal."""
        return self.calibrate is not None

    @property
    def adds_context(self) -> bool:
        """Whether a window's output depends on the rest of its channel."""
        return self.needs.context

    def channel_order(
        self, names: Sequence[str], modality: str | None, input_name: str
    ) -> list[int]:
        """Return the positions in ``names`` of the channels to read, in the model's order.

        If the model knows its channels by name, a missing channel is an error, whose message calls
        the input ``input_name``. Channels that fit none of the model's layouts are assumed to be
        those of a new subject, and keep their order.
        """
        order = None
        if self.layouts:
            order = order_by_layout(self.layouts, names)
        elif self.channels:
            order = order_by_name(self.channels, names, modality == "scalp", input_name)
        return order or list(range(len(names)))

    def is_new_layout(self, names: Sequence[str]) -> bool:
        """Tell whether the model has layouts, and these channels fit none of them."""
        return bool(self.layouts) and order_by_layout(self.layouts, names) is None

    def apply(self, batch: SourceBatch, source: WindowSource) -> np.ndarray:
        """Return the batch's windows as the network takes them, at ``batch.model_sfreq``."""
        windows = self._resampled(batch)
        if self.calibrate:
            windows = self._calibrated(windows, batch.keys, source, self.calibrate)
        if self.adds_context:
            windows = with_context(windows, source.channel_statistics(batch.keys))
        return windows

    def common_shape(self, formats: Sequence[WindowFormat]) -> tuple[int, int]:
        """Return the (channels, samples) that all formats share after resampling, or refuse."""
        shapes = {self._output_shape(window_format) for window_format in formats}
        if self.needs.any_channels and len({samples for _, samples in shapes}) > 1:
            durations = sorted({window.samples / window.sfreq for window in formats})
            raise InputError(
                f"These windows are of {listing(f'{seconds:g} s' for seconds in durations)}, and "
                "the model needs one length. Shard all with the same window, as --spec trials does."
            )
        if len(shapes) > 1:
            sizes = (f"{channels} × {samples}" for channels, samples in sorted(shapes))
            raise InputError(
                f"At the model's sampling rates these windows differ in shape ({listing(sizes)}). "
                "Keep to one modality with data.modality, or shard them with the same channels "
                "and length."
            )
        return shapes.pop()

    def _output_shape(self, window_format: WindowFormat) -> tuple[int, int]:
        """Return (channels, samples) after resampling, or refuse what the encoder cannot take."""
        channels, samples, sfreq, model_sfreq = window_format
        if not same_sfreq(sfreq, model_sfreq):
            exact_length = samples * model_sfreq / sfreq
            multiple = self.needs.samples_multiple
            accepted_length = self.needs.samples or round(exact_length / multiple) * multiple
            # Use the length that the encoder accepts if the difference is only rounding, which
            # means up to one sample of the original signal.
            is_close = accepted_length > 0 and abs(accepted_length - exact_length) <= math.ceil(
                model_sfreq / sfreq
            )
            samples = accepted_length if is_close else max(1, round(exact_length))
        self.needs.check(channels, samples, model_sfreq)
        return channels, samples

    def _resampled(self, batch: SourceBatch) -> np.ndarray:
        _, n_channels, n_times = batch.signals.shape
        window_format = WindowFormat(n_channels, n_times, batch.sfreq, batch.model_sfreq)
        _, samples = self._output_shape(window_format)
        if same_sfreq(batch.sfreq, batch.model_sfreq):
            return batch.signals
        return resample_windows(batch.signals, batch.sfreq, batch.model_sfreq, samples)

    def _calibrated(
        self, windows: np.ndarray, keys: np.ndarray, source: WindowSource, calibrate: Calibrate
    ) -> np.ndarray:
        """Apply each subject's calibration, which is computed at first use and then kept."""
        subjects = source.subjects(keys)
        calibrated = np.empty(windows.shape, np.float32)
        for subject in np.unique(subjects).tolist():
            if subject not in source.calibrations:
                source.calibrations[subject] = calibrate(partial(self._reference, source, subject))
            of_subject = subjects == subject
            calibrated[of_subject] = source.calibrations[subject](windows[of_subject])
        return calibrated

    def _reference(self, source: WindowSource, subject: int) -> Iterator[np.ndarray]:
        """Yield a subject's reference windows in batches, at the model's sampling rate."""
        for batch in source.reference_batches(subject):
            yield from map(self._resampled, batch.split())
