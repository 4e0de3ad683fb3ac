"""Say how an input differs from what a model was trained on.

The code that reads an input describes it as an ``InputSummary``. ``find_mismatches`` compares that
with ``config.preprocessing``, which lists the settings of the model's training data. A mismatch is
only a warning: the model can run, but may do far worse.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from omni_fm.extension.errors import listing
from omni_fm.extension.recordings import Modality
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.resampling import same_sfreq

_COMPARED_SETTINGS = ("window", "montage", "notch", "highpass", "lowpass", "multichannel")
_NEW_LAYOUT = (
    "These are not channels that the model was fine-tuned with, so it treats them as the channels "
    "of a new subject, and takes them by position."
)


@dataclass(frozen=True)
class InputSummary:
    """The properties of an input's windows that are compared with the training data.

    Attributes
    ----------
    modality : "scalp", "ieeg" or None
    sfreq : float
        The windows' sampling rate in Hz.
    recorded_sfreq : float
        The lowest sampling rate of a channel before any resampling.
    recorded_lowpass : float or None
        The low-pass in Hz that an MNE object says it has been through.
    settings : ResolvedPreprocessing or None
        The preprocessing that made the windows. It is None if the user cut them.
    is_epochs : bool
        Whether the user cut them with MNE, and so may expect omni-fm to filter them.
    has_new_layout : bool
        Whether the channels fit none of the sets of channels that the model knows.
    """

    modality: Modality | None
    sfreq: float
    recorded_sfreq: float
    recorded_lowpass: float | None = None
    settings: ResolvedPreprocessing | None = None
    is_epochs: bool = False
    has_new_layout: bool = False


def find_mismatches(config: ModelConfig, transform: Transform, summary: InputSummary) -> list[str]:
    """Return one note for each way in which the input is unlike the model's training data."""
    notes = []
    training_settings = [
        settings for settings in config.preprocessing if settings.modality == summary.modality
    ]
    if summary.modality and not training_settings:
        known_modality = config.preprocessing[0].modality
        notes.append(f"The input is {summary.modality}, and the model knows only {known_modality}.")
    training_settings = training_settings or config.preprocessing
    # If the model was trained at several sampling rates, the input needs only the frequencies that
    # the lowest of them contains.
    lowest_sfreq_settings = min(training_settings, key=lambda settings: settings.sfreq)

    if summary.settings:
        notes += _other_settings(config, training_settings, summary.settings)
    if summary.is_epochs:
        notes += _skipped_preprocessing(lowest_sfreq_settings)
    notes += _other_sfreq(config, transform, training_settings, summary.sfreq)
    notes += _missing_bands(lowest_sfreq_settings, summary)
    if summary.has_new_layout:
        notes.append(_NEW_LAYOUT)
    return notes


def _differs(key: str, value: object, trained_value: object) -> str:
    return (
        f"These windows have {key}={value}, and the model was trained with {key}={trained_value}. "
        "The model may do far worse."
    )


def _other_settings(
    config: ModelConfig,
    training_settings: Sequence[ResolvedPreprocessing],
    settings: ResolvedPreprocessing,
) -> Iterator[str]:
    # For weights that were trained outside omni-fm, only the window length is known.
    for key in ("window",) if config.is_imported else _COMPARED_SETTINGS:
        trained_values = [getattr(trained, key) for trained in training_settings]
        if getattr(settings, key) not in trained_values:
            yield _differs(key, getattr(settings, key), trained_values[0])


def _skipped_preprocessing(trained: ResolvedPreprocessing) -> Iterator[str]:
    """Warn that Epochs do not get the montage and filters that the training data had."""
    values = {key: getattr(trained, key) for key in ("montage", "highpass", "lowpass")}
    steps = [f"{key}={value}" for key, value in values.items() if value not in (None, "recorded")]
    if steps:
        yield (
            f"The model was trained with {listing(steps)}, and takes Epochs as they are. Prepare "
            "them in the same way, or use omni_fm.embed or omni_fm.predict."
        )


def _other_sfreq(
    config: ModelConfig,
    transform: Transform,
    training_settings: Sequence[ResolvedPreprocessing],
    sfreq: float,
) -> Iterator[str]:
    """Warn if the windows' sampling rate is new to the model, and that may harm the output."""
    known_sfreqs = [settings.sfreq for settings in training_settings]
    modalities = {settings.modality for settings in training_settings}
    # ``sharded_at`` has the sampling rates of the fine-tuning windows before they were resampled.
    known_sfreqs += [
        value for modality, value in config.sharded_at.items() if modality in modalities
    ]
    if any(same_sfreq(sfreq, value) for value in known_sfreqs):
        return
    # Resampling down is harmless: it gives just the band that the model knows.
    is_upsampled = transform.resamples and sfreq < min(known_sfreqs)
    # An encoder may work at any sampling rate, but its classifier knows only those of training.
    is_new_to_classifier = not transform.resamples and bool(config.classes)
    if is_upsampled or is_new_to_classifier:
        yield _differs("sfreq", f"{sfreq:g}", f"{known_sfreqs[0]:g}")


def _missing_bands(trained: ResolvedPreprocessing, summary: InputSummary) -> Iterator[str]:
    """Warn if the input lacks high frequencies that the training data had."""
    highest_trained_hz = min(trained.lowpass or trained.sfreq, trained.sfreq / 2)
    sfreq, lowpass = summary.recorded_sfreq, summary.recorded_lowpass
    if sfreq <= trained.sfreq / 2 and sfreq / 2 < highest_trained_hz:
        yield (
            f"The input has signal sampled at {sfreq:g} Hz, and the model's windows were at "
            f"{trained.sfreq:g} Hz. Anything that the model learnt above {sfreq / 2:g} Hz is not "
            "there."
        )
    elif lowpass is not None and lowpass < 0.9 * min(highest_trained_hz, sfreq / 2):
        yield (
            f"The input is low-passed at {lowpass:g} Hz. Unless the model's training recordings "
            "were too, its output may be far off. Give it the signal unfiltered."
        )
