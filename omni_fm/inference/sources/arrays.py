"""Prepare windows that the user has cut already: a NumPy array, or MNE's ``Epochs``.

The windows are not filtered or re-referenced. Two kinds of model need more than the window itself:

- A model with *context* needs statistics of the window's whole channel. All the windows are then
  assumed to come from one channel.
- A *calibrated* model adapts to each subject, using windows of the subject's usual signal: the
  *reference*. All the windows are then assumed to come from one subject.

A *layout* is one subject's list of channels, as stored by a model that takes several such lists.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Modality
from omni_fm.inference import calibration
from omni_fm.inference.mismatches import InputSummary, find_mismatches
from omni_fm.inference.sources.array_checks import require_time_last, validated_windows
from omni_fm.inference.transform import SourceBatch, Transform, WindowSource
from omni_fm.models.config import ModelConfig
from omni_fm.shards.context import channel_statistics
from omni_fm.signals.mne_objects import EpochsSignal, MneSource, is_epochs
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.selection import select_channels


class _Windows(NamedTuple):
    signals: np.ndarray  # (n, channels, time) in µV
    modality: Modality | None
    has_new_layout: bool  # whether the model has layouts, and these channels fit none of them


class ArraySource(WindowSource):
    """Check the user's windows, and offer them to the model's ``Transform`` as one batch.

    The transform calls ``reference_batches`` if the model is calibrated on each subject, and then
    ``channel_statistics`` if the model needs statistics of a window's whole channel.

    Parameters
    ----------
    config : ModelConfig
    transform : Transform
        The steps, such as resampling, that make windows fit this model.
    x : ndarray or mne.Epochs
        An array has the shape (n_windows, n_times) or (n_windows, n_channels, n_times), in µV.
    sfreq : float
        Sampling rate in Hz.
    modality : {"scalp", "ieeg"} or None
    reference : ndarray or mne.Epochs, optional
        The windows to calibrate on. By default, ``x``.

    Attributes
    ----------
    batch : SourceBatch
        All the windows of ``x``.
    notes : list of str
        Warnings that the user should see.
    """

    def __init__(
        self,
        config: ModelConfig,
        transform: Transform,
        x: Any,
        sfreq: float,
        modality: Modality | None,
        reference: Any = None,
    ) -> None:
        super().__init__(transform)
        windows = _read(config, transform, x, sfreq, modality)
        model_sfreq = transform.model_sfreq(sfreq, windows.modality)

        def as_batch(signals: np.ndarray) -> SourceBatch:
            # A window's key is the number of its channel, and all count as channel 0.
            return SourceBatch(signals, sfreq, model_sfreq, keys=np.zeros(len(signals), int))

        self.batch = self._reference = as_batch(windows.signals)
        summary = InputSummary(
            modality=windows.modality,
            sfreq=sfreq,
            recorded_sfreq=sfreq,
            recorded_lowpass=float(x.info["lowpass"]) if is_epochs(x) else None,
            is_epochs=is_epochs(x),
            has_new_layout=windows.has_new_layout,
        )
        self.notes = find_mismatches(config, transform, summary)
        if reference is not None:
            calibration.require_calibrated_model(transform)
            reference_windows = _read(config, transform, reference, sfreq, windows.modality)
            self._reference = as_batch(reference_windows.signals)
        if transform.calibrates:
            self.notes += _check_reference(self.batch.signals, self._reference.signals)

    def channel_statistics(self, keys: np.ndarray) -> np.ndarray:
        """Return the mean, SD, peak-to-peak and kurtosis of all of ``x``, once for each window."""
        return self._statistics[keys]

    def reference_batches(self, subject: int) -> list[SourceBatch]:
        """Return the windows to calibrate on, as one batch. They count as one subject's."""
        return [self._reference]

    @cached_property
    def _statistics(self) -> np.ndarray:
        return channel_statistics([(self.batch.keys, self.batch.signals)], channels=1)


def _read(
    config: ModelConfig, transform: Transform, x: Any, sfreq: float, modality: Modality | None
) -> _Windows:
    """Convert an array or Epochs to checked windows."""
    has_new_layout = False
    if is_epochs(x):
        x, modality, has_new_layout = _read_epochs(x, transform, modality)
    signals = validated_windows(x, sfreq, modality)
    require_time_last(np.shape(x), config)
    # An array has no channel names, so only a new number of channels shows a new layout.
    if config.layouts and signals.shape[1] not in config.channel_counts:
        has_new_layout = True
    return _Windows(signals, modality, has_new_layout)


def _read_epochs(epochs: Any, transform: Transform, modality: Modality | None) -> _Windows:
    """Take the good brain channels, in µV and in the model's order."""
    source = MneSource(epochs)
    assert isinstance(source.signal, EpochsSignal)
    recording = source.read(*source.find())
    channels, modality = select_channels(
        recording, Preprocessing.model_construct(modality=modality), warnings=[]
    )
    # `left_out` holds the reason why a channel is not used, and is None if it is used.
    usable_channels = [channel for channel in channels if not channel.left_out]
    if not usable_channels:
        reasons = listing(sorted({str(channel.left_out) for channel in channels}))
        raise InputError(f"The Epochs have no good EEG or iEEG channel ({reasons}). Set the types.")
    if modality is None and len({channel.type == "EEG" for channel in usable_channels}) > 1:
        raise InputError(
            "The Epochs hold scalp and intracranial channels. Choose with modality='scalp' or "
            "'ieeg'."
        )

    names = [channel.name for channel in usable_channels]
    order = transform.channel_order(names, modality, "The Epochs object")
    ordered_channels = [usable_channels[position] for position in order]
    to_microvolts = np.array([[channel.to_microvolts] for channel in ordered_channels])
    signals = (
        source.signal.values[:, [channel.position for channel in ordered_channels]] * to_microvolts
    )

    # MNE includes both ends of an epoch, so an epoch is often one sample longer than intended. Drop
    # the last sample if that gives a multiple of the length that the encoder needs.
    multiple = transform.needs.samples or transform.needs.samples_multiple
    one_fewer = signals.shape[2] - 1
    if multiple > 1 and one_fewer and one_fewer % multiple == 0:
        signals = signals[..., :one_fewer]
    return _Windows(signals, modality, transform.is_new_layout(names))


def _check_reference(windows: np.ndarray, reference: np.ndarray) -> list[str]:
    """Refuse a reference that cannot calibrate these windows, or return notes on it."""
    reference_peak_to_peak = np.ptp(reference, axis=2)
    n_not_flat = int(reference_peak_to_peak.any(axis=1).sum())
    calibration.require_enough_reference(n_not_flat, "calibrate_on=X")
    if reference.shape[1] != windows.shape[1]:
        raise InputError(
            f"The reference has the shape {reference.shape}, and the windows {windows.shape}. "
            "Give the same subject's windows, with the same channels."
        )
    if not len(windows):
        return []
    amplitude = float(np.median(np.ptp(windows, axis=2)))
    return calibration.gain_notes(amplitude, float(np.median(reference_peak_to_peak)))
