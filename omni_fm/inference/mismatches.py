"""Say how an input differs from what a model was trained on.

Every source describes its input as an ``InputSummary``, and every command shows the notes of
``find_mismatches``. A mismatch is a warning: the model can run, but may do far worse.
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
    "These are not channels that the model was fine-tuned with, so it takes them by position, as "
    "a new subject's."
)


@dataclass(frozen=True)
class InputSummary:
    """What is known of some windows.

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
    trained_on = [each for each in config.preprocessing if each.modality == summary.modality]
    if summary.modality and not trained_on:
        known = config.preprocessing[0].modality
        notes.append(f"The input is {summary.modality}, and the model knows only {known}.")
    trained_on = trained_on or config.preprocessing
    # If the model knows several sampling rates, it can do with the bands of the lowest.
    lowest = min(trained_on, key=lambda settings: settings.sfreq)

    if summary.settings:
        notes += _other_settings(config, trained_on, summary.settings)
    if summary.is_epochs:
        notes += _skipped_preprocessing(lowest)
    notes += _other_sfreq(config, transform, trained_on, summary.sfreq)
    notes += _missing_bands(lowest, summary)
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
    trained_on: Sequence[ResolvedPreprocessing],
    settings: ResolvedPreprocessing,
) -> Iterator[str]:
    # Of imported weights, only the window's length is known.
    for key in ("window",) if config.is_imported else _COMPARED_SETTINGS:
        trained_values = [getattr(each, key) for each in trained_on]
        if getattr(settings, key) not in trained_values:
            yield _differs(key, getattr(settings, key), trained_values[0])


def _skipped_preprocessing(trained: ResolvedPreprocessing) -> Iterator[str]:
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
    trained_on: Sequence[ResolvedPreprocessing],
    sfreq: float,
) -> Iterator[str]:
    known = [settings.sfreq for settings in trained_on]
    modalities = {settings.modality for settings in trained_on}
    known += [value for modality, value in config.sharded_at.items() if modality in modalities]
    if any(same_sfreq(sfreq, value) for value in known):
        return
    # Resampling down is harmless: it gives just the band that the model knows.
    is_upsampled = transform.resamples and sfreq < min(known)
    # An encoder may take any rate as it is, but its classifier was fitted at one.
    is_new_to_classifier = not transform.resamples and bool(config.classes)
    if is_upsampled or is_new_to_classifier:
        yield _differs("sfreq", f"{sfreq:g}", f"{known[0]:g}")


def _missing_bands(trained: ResolvedPreprocessing, summary: InputSummary) -> Iterator[str]:
    highest_trained = min(trained.lowpass or trained.sfreq, trained.sfreq / 2)
    sfreq, lowpass = summary.recorded_sfreq, summary.recorded_lowpass
    if sfreq <= trained.sfreq / 2 and sfreq / 2 < highest_trained:
        yield (
            f"The input has signal sampled at {sfreq:g} Hz, and the model's windows were at "
            f"{trained.sfreq:g} Hz. Anything that the model learnt above {sfreq / 2:g} Hz is not "
            "there."
        )
    elif lowpass is not None and lowpass < 0.9 * min(highest_trained, sfreq / 2):
        yield (
            f"The input is low-passed at {lowpass:g} Hz. Unless the model's training recordings "
            "were too, its output may be far off. Give it the signal unfiltered."
        )
