"""Cut a raw recording into windows for a model, a chunk at a time, in bounded memory.

The windows are rounded to 16 bits, as they are in the *shards* (the files of windows that training
reads). The model therefore gets the same values from the recording as from its shards. Windows
with a *fault* (a flat, missing or saturated stretch) are dropped, unless ``keep`` lists it.

Two kinds of model need more than the window itself. One gets statistics of the window's whole
channel. The other is *calibrated*: it adapts to each subject, using that subject's usual signal.
This signal is called the *reference*, and has nothing to do with a reference electrode.
"""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from omni_fm.inference import calibration
from omni_fm.inference.sources.array_checks import validated_windows
from omni_fm.inference.transform import SourceBatch, Transform, WindowSource
from omni_fm.models.config import ModelConfig
from omni_fm.shards import format
from omni_fm.shards.context import channel_statistics_of_recording
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.windows import Windows, cut_windows


def keeping_clipped_seizures(
    config: ModelConfig, prepared: PreparedRecording, user_settings: Preprocessing
) -> PreparedRecording:
    """Add ``saturated`` to the setting ``keep`` if the model detects seizures.

    A seizure is often the largest signal of a recording, so dropping clipped windows could hide
    it. If the user has set ``keep``, that stands.
    """
    keep = prepared.settings.keep
    is_users_choice = "keep" in user_settings.model_fields_set
    if not config.findings.seizures or is_users_choice or "saturated" in keep:
        return prepared
    settings = prepared.settings.model_copy(update={"keep": [*keep, "saturated"]})
    return replace(prepared, settings=settings)


class RecordingSource(WindowSource):
    """The windows of one recording.

    The transform calls ``reference_batches`` if the model is calibrated on each subject, and then
    ``channel_statistics`` if the model needs statistics of a window's whole channel.

    Parameters
    ----------
    transform : Transform
        The steps, such as resampling, that make windows fit the model.
    prepared : PreparedRecording
        The recording with its settings, from ``prepare_recording``.
    references : list of PreparedRecording
        Recordings of the same subject to calibrate on. By default, the recording itself.
    short_reference_remedy : str
        How the user of this command can give more signal to calibrate on.

    Attributes
    ----------
    dropped : Counter
        The number of dropped windows, by channel and fault. ``chunks`` fills it.
    faulty_channels : set of int
        The positions in the file of the channels with a fault. ``chunks`` fills it.
    """

    def __init__(
        self,
        transform: Transform,
        prepared: PreparedRecording,
        references: Sequence[PreparedRecording] = (),
        short_reference_remedy: str = "a longer recording, or a shard set of several",
    ) -> None:
        super().__init__(transform)
        self.prepared = prepared
        self.dropped: Counter[tuple[int, Fault]] = Counter()
        self.faulty_channels: set[int] = set()
        self._references = references
        self._model_sfreq = transform.model_sfreq(
            prepared.settings.sfreq, prepared.settings.modality
        )
        if references:
            calibration.require_calibrated_model(transform)
        if transform.calibrates:
            self._require_enough_reference(short_reference_remedy)

    def chunks(self) -> Iterator[tuple[Windows, SourceBatch]]:
        """Yield each chunk twice: as windows with onsets and channels, and as a model's batch."""
        settings = self.prepared.settings
        # ``prepare_recording`` has checked that a few seconds of the signal (the survey) are in µV.
        # If those seconds were flat, each chunk must be checked here.
        unit_is_checked = bool(self.prepared.survey.amplitude())
        for windows in cut_windows(self.prepared, self.dropped, self.faulty_channels):
            if not unit_is_checked:
                validated_windows(windows.signals, settings.sfreq, settings.modality)
            yield windows, self._as_batch(windows, settings.sfreq)

    def calibration_notes(self) -> list[str]:
        """Tell the user which signal the model is calibrated on, and warn of a gain mismatch."""
        if not self.transform.calibrates:
            return []
        if not self._references:
            return [
                f"{calibration.SELF_CALIBRATION_NOTE} To calibrate on other recordings, use "
                "predict with --calibrate-on."
            ]
        amplitudes = [reference.survey.amplitude() or 0 for reference in self._references]
        amplitude = self.prepared.survey.amplitude() or 0
        return [
            f"The model is calibrated on {len(self._references):,} reference recording(s), and "
            "assumes that they show the subject's usual signal.",
            *calibration.gain_notes(amplitude, statistics.median(amplitudes)),
        ]

    def channel_statistics(self, keys: np.ndarray) -> np.ndarray:
        """Return the statistics of each window's whole channel. ``keys`` are channel numbers."""
        return self._statistics[keys]

    def reference_batches(self, subject: int) -> Iterator[SourceBatch]:
        """Yield the windows to calibrate on. There is one subject, so ``subject`` is ignored."""
        for reference in self._references or [self.prepared]:
            for windows in cut_windows(reference, dropped=Counter()):
                yield self._as_batch(windows, reference.settings.sfreq)

    @cached_property
    def _statistics(self) -> np.ndarray:
        return channel_statistics_of_recording(self.prepared)

    def _as_batch(self, windows: Windows, sfreq: float) -> SourceBatch:
        rounded = format.decode(*format.encode(windows.signals))
        return SourceBatch(rounded, sfreq, self._model_sfreq, keys=windows.channels)

    def _require_enough_reference(self, remedy: str) -> None:
        windows = chain.from_iterable(batch.signals for batch in self.reference_batches(subject=0))
        n_windows = sum(1 for _ in islice(windows, calibration.MIN_REFERENCE_WINDOWS))
        # If the recording is its own reference and has no window at all, raise nothing here. The
        # caller reports that case with a more helpful message.
        if n_windows or self._references:
            calibration.require_enough_reference(n_windows, remedy)
