"""Say how an input differs from what a model was trained on.

The code that reads an input describes it as an ``InputSummary``. ``find_mismatches`` compares that
with two parts of the model's config. ``preprocessing`` lists the settings of the training data.
``profiles`` has the range of the measures that ``signals/profile.py`` takes from the signal itself;
a pretrained, imported or older model has none. A mismatch is only a warning: the model can run, but
may do far worse.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from omni_fm.extension.errors import listing
from omni_fm.extension.recordings import Modality
from omni_fm.inference import profile_mismatches
from omni_fm.inference.profile_mismatches import BANDWIDTH_SHARE
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.models.training_profile import TrainingProfile
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.profile import RecordingProfile, kind_of_montage
from omni_fm.signals.resampling import same_sfreq

_COMPARED_SETTINGS = ("window", "montage", "notch", "highpass", "lowpass", "multichannel")
_NEW_LAYOUT = (
    "These are not channels that the model was fine-tuned with, so it treats them as the channels "
    "of a new subject, and takes them by position."
)


class Mismatch(str):
    """A note on a mismatch. Its type lets it be found again in a list with other notes."""

    __slots__ = ()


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
    profiles : sequence of RecordingProfile
        The measures of the recording, or of a sample of a corpus. Arrays and Epochs have none,
        because they may be a single seizure or a quiet minute.
    corpus : str
        The name of that corpus.
    """

    modality: Modality | None
    sfreq: float
    recorded_sfreq: float
    recorded_lowpass: float | None = None
    settings: ResolvedPreprocessing | None = None
    is_epochs: bool = False
    has_new_layout: bool = False
    profiles: Sequence[RecordingProfile] = ()
    corpus: str = ""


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

    profiles_of_modality = [
        profile for profile in config.profiles if summary.modality in (None, profile.modality)
    ]
    # An input of unknown modality is compared with the profile that asks for the least bandwidth.
    profile = min(profiles_of_modality, key=lambda profile: profile.bandwidth, default=None)

    other_settings = {}
    if summary.settings:
        other_settings = _other_settings(config, training_settings, profile, summary.settings)
    notes += other_settings.values()
    if summary.is_epochs:
        notes += _skipped_preprocessing(lowest_sfreq_settings)
    needed_hz = _needed_bandwidth(config, training_settings, profile)
    notes += _other_sfreq(config, transform, training_settings, needed_hz, summary.sfreq)
    stated_limits = list(_stated_limits(lowest_sfreq_settings, profile, needed_hz, summary))
    notes += stated_limits

    if profile:
        if stated_limits:  # only a spectrum that ends lower still is worth a second warning
            needed_hz = min(needed_hz, summary.recorded_sfreq / 2)
        nyquist = max(settings.sfreq for settings in training_settings) / 2
        checks = profile_mismatches.checks(profile, needed_hz, nyquist, other_settings)
        notes += profile_mismatches.failed_checks(checks, summary.profiles, summary.corpus)
    if summary.has_new_layout:
        notes.append(_NEW_LAYOUT)
    return [Mismatch(note) for note in notes]


def mismatches_and_notes(notes: Iterable[str]) -> dict[str, list[str]]:
    """Return these two keys of ``results.json``. ``notes`` has all notes, the mismatches first."""
    notes = list(notes)
    mismatches = [str(note) for note in notes if isinstance(note, Mismatch)]
    others = [note for note in notes if not isinstance(note, Mismatch)]
    return {"mismatches": mismatches, "notes": mismatches + others}


def _differs(key: str, value: object, trained_value: object) -> str:
    return (
        f"These windows have {key}={value}, and the model was trained with {key}={trained_value}. "
        "The model may do far worse."
    )


def _other_settings(
    config: ModelConfig,
    training_settings: Sequence[ResolvedPreprocessing],
    profile: TrainingProfile | None,
    settings: ResolvedPreprocessing,
) -> dict[str, str]:
    """Return a warning for each setting that makes other windows than in training, by its key."""
    warnings = {}
    # For weights that were trained outside omni-fm, only the window length is known.
    for key in ("window",) if config.is_imported else _COMPARED_SETTINGS:
        trained_values = [getattr(trained, key) for trained in training_settings]
        if getattr(settings, key) not in trained_values and not any(
            _has_same_effect(key, settings, trained, profile) for trained in training_settings
        ):
            warnings[key] = _differs(key, getattr(settings, key), trained_values[0])
    return warnings


def _has_same_effect(
    key: str,
    settings: ResolvedPreprocessing,
    trained: ResolvedPreprocessing,
    profile: TrainingProfile | None,
) -> bool:
    """Tell whether a setting only does what was done to the training recordings in another way.

    A user who follows the remedy of one warning must not get another warning for that.
    """
    if key == "montage" and trained.montage == "auto-bipolar":
        return settings.montage in ("double-banana", "bipolar")  # whose pairs it makes, if it can
    if key == "lowpass" and settings.lowpass and not trained.lowpass:
        if settings.lowpass >= trained.sfreq / 2:
            return True  # resampling for the model removes that band anyway
        if profile:
            lowest, highest = profile.bandwidth
            was_low_passed = highest < BANDWIDTH_SHARE * trained.sfreq / 2
            return was_low_passed and lowest - 1 <= settings.lowpass <= highest + 1
    if key == "montage" and profile and trained.montage == "recorded":
        return kind_of_montage(settings.montage) in profile.montages
    if key == "notch":  # with auto, the model takes windows without either line frequency
        return trained.notch == "auto" and settings.notch != "off"
    return False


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
    needed_hz: float,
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
    # Resampling is harmless if the windows hold the whole band that the model knows.
    lacks_band = transform.resamples and sfreq / 2 < needed_hz
    # An encoder may work at any sampling rate, but its classifier knows only those of training.
    is_new_to_classifier = not transform.resamples and bool(config.classes)
    if lacks_band or is_new_to_classifier:
        yield _differs("sfreq", f"{sfreq:g}", f"{known_sfreqs[0]:g}")


def _needed_bandwidth(
    config: ModelConfig,
    training_settings: Sequence[ResolvedPreprocessing],
    profile: TrainingProfile | None,
) -> float:
    """Return the frequency in Hz above which some of the training windows had no signal."""
    limits = [profile.bandwidth[0]] if profile else []
    for settings in training_settings:
        sharded_sfreq = config.sharded_at.get(settings.modality, settings.sfreq)
        limits += [settings.sfreq / 2, sharded_sfreq / 2, settings.lowpass or settings.sfreq]
    return min(limits)


def _stated_limits(
    trained: ResolvedPreprocessing,
    profile: TrainingProfile | None,
    needed_hz: float,
    summary: InputSummary,
) -> Iterator[str]:
    """Warn if the input's header shows that it lacks frequencies below ``needed_hz``."""
    sfreq, lowpass = summary.recorded_sfreq, summary.recorded_lowpass
    if profile:
        if sfreq / 2 < BANDWIDTH_SHARE * needed_hz:
            yield (
                f"The input has signal sampled at {sfreq:g} Hz, and the model's training "
                f"recordings reached {needed_hz:.0f} Hz. Anything that the model learnt above "
                f"{sfreq / 2:g} Hz is not there. Export the recording at its full sampling rate, "
                "or fine-tune on recordings like this one."
            )
        # A measured spectrum counts for more than the filter that a header states.
        elif lowpass and lowpass < BANDWIDTH_SHARE * needed_hz and not summary.profiles:
            yield (
                f"The input is low-passed at {lowpass:g} Hz, and the model's training recordings "
                f"reached {needed_hz:.0f} Hz. Give it the signal unfiltered."
            )
    # Without a profile, the training recordings may have had less than their windows could hold.
    elif sfreq <= trained.sfreq / 2 and sfreq / 2 < BANDWIDTH_SHARE * needed_hz:
        yield (
            f"The input has signal sampled at {sfreq:g} Hz, and the model's windows could hold "
            f"{needed_hz:g} Hz. The model does not record whether its training recordings reached "
            f"that. If they did, anything that it learnt above {sfreq / 2:g} Hz is not there."
        )
    elif lowpass is not None and lowpass < 0.9 * min(needed_hz, sfreq / 2):
        yield (
            f"The input is low-passed at {lowpass:g} Hz. Unless the model's training recordings "
            "were too, its output may be far off. Give it the signal unfiltered."
        )
