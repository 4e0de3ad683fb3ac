"""Choose the channels and filters for a raw recording, to match a model's training data.

The result is a ``PreparedRecording``: the recording together with all settings that determine its
windows. No window is cut yet. Its *inputs* are the channels as the file stores them, its
*derivations* are the channels after the montage, and its *survey* is a few seconds of the signal.

``config.preprocessing`` lists the settings that the model was trained with. A *layout* is one
subject's list of channels, as stored by a model that takes several such lists.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Recording
from omni_fm.inference.mismatches import InputSummary, Mismatch, find_mismatches
from omni_fm.inference.sources.array_checks import SMALLEST_MICROVOLTS
from omni_fm.inference.sources.profiles import profile_of_recording
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.signals.channel_names import ten_twenty_site
from omni_fm.signals.mne_objects import LOWPASS, EpochsSignal
from omni_fm.signals.prepared import PreparedRecording, prepare
from omni_fm.signals.preprocessing import Preprocessing, ResolvedPreprocessing
from omni_fm.signals.selection import select_channels

# The settings that a new recording takes from the model. Others, such as the unit of the values,
# describe only the files of the training corpus.
_INHERITED_SETTINGS = frozenset(
    {"window", "stride", "notch", "highpass", "lowpass", "montage", "multichannel", "keep"}
)
# A signal's typical amplitude is about a fifth of its span from trough to peak.
_SMALLEST_AMPLITUDE = SMALLEST_MICROVOLTS / 5


def prepare_recording(
    config: ModelConfig,
    transform: Transform,
    recording: Recording,
    user_settings: Preprocessing,
    centre_on_events: bool = False,
) -> PreparedRecording:
    """Prepare a recording with the model's settings, except where the user has set others.

    With ``centre_on_events``, a model that was trained on windows centred on annotated events gets
    such windows here too. Otherwise the windows lie at regular steps. The result's ``warnings``
    include the mismatches with the model's training data.
    """
    _, modality = select_channels(recording, user_settings, warnings=[])
    # Use the training settings of this modality, or else the first ones. For a model that was
    # transferred to new subjects, the first ones are those of the new subjects.
    training_settings = next(
        (settings for settings in config.preprocessing if settings.modality == modality),
        config.preprocessing[0],
    )
    values = _inherited_values(config, training_settings, centre_on_events)
    user_keys = user_settings.model_fields_set & set(Preprocessing.model_fields)
    overrides = user_settings.model_dump(include=user_keys)
    if (
        isinstance(recording.signal, EpochsSignal)
        and recording.signal.window < training_settings.window
    ):
        overrides.setdefault("window", recording.signal.window)
    if "window" in overrides:
        del values["stride"]  # the model's stride was chosen for the model's window length
    has_one_modality = len({settings.modality for settings in config.preprocessing}) == 1
    assumes_modality = modality is None and (has_one_modality or config.is_transfer)
    if assumes_modality:
        overrides["modality"] = training_settings.modality

    prepared = prepare(recording, Preprocessing.model_construct(**(values | overrides)))
    _require_microvolts(prepared)
    # Only layouts need this step. If the model lists its channels by name, the setting ``channels``
    # has put them in order already.
    if transform.layouts:
        order = transform.channel_order(prepared.channel_names, modality, "The recording")
        prepared = reordered(prepared, order)

    if assumes_modality:
        prepared.warnings.append(
            "The channel names do not show the modality, so it is taken as "
            f"{training_settings.modality}."
        )
    if config.channels and prepared.settings.channels != config.channels:
        note = (
            "The channels that you chose are used in place of the model's channels "
            f"{listing(config.channels, 30)}."
        )
        prepared.warnings.append(Mismatch(note))
    summary = _summary(config, transform, prepared)
    prepared.warnings.extend(find_mismatches(config, transform, summary))
    prepared.warnings.extend(_coverage_notes(prepared))
    return prepared


def reordered(prepared: PreparedRecording, order: list[int]) -> PreparedRecording:
    """Return a copy with only the channels at the positions ``order``, in that order."""
    return replace(prepared, derivations=[prepared.derivations[position] for position in order])


def _inherited_values(
    config: ModelConfig, training_settings: ResolvedPreprocessing, centre_on_events: bool
) -> dict[str, Any]:
    """Return the preprocessing settings that the recording takes from the model, by name."""
    keys = set(_INHERITED_SETTINGS)
    if centre_on_events:
        keys.add("centre_on")  # the labels of the events that windows are centred on
    if training_settings.multichannel:
        keys.add("channels")
    values = training_settings.model_dump(include=keys)
    # Fine-tuning may have cut its windows at one sampling rate (``sharded_at``), and resampled them
    # to the model's afterwards. A new recording takes the same two steps.
    values["sfreq"] = config.sharded_at.get(training_settings.modality, training_settings.sfreq)
    if config.channels:
        values["channels"] = config.channels
    return values


def _require_microvolts(prepared: PreparedRecording) -> None:
    amplitude = prepared.survey.amplitude()
    if amplitude and amplitude < _SMALLEST_AMPLITUDE:
        raise InputError(
            f"The recording has a typical amplitude of {amplitude:.2g} µV, which looks like volts. "
            "If it states no unit, pass unit=V; if it states a wrong one, export it again."
        )


def _summary(
    config: ModelConfig, transform: Transform, prepared: PreparedRecording
) -> InputSummary:
    # A recording's facts are the named values that its source states about it.
    lowpass = prepared.recording.facts.get(LOWPASS)  # the low-pass that an MNE object reports
    profile = profile_of_recording(prepared) if config.profiles else None
    return InputSummary(
        modality=prepared.settings.modality,
        sfreq=prepared.settings.sfreq,
        recorded_sfreq=min(channel.header.sfreq for channel in prepared.used_inputs),
        recorded_lowpass=lowpass if isinstance(lowpass, float) else None,
        settings=prepared.settings,
        has_new_layout=transform.is_new_layout(prepared.channel_names),
        profiles=[profile] if profile else [],
    )


def _coverage_notes(prepared: PreparedRecording) -> Iterator[str]:
    """Say which signal the model does not get, and which it gets that may not be EEG."""
    settings, signal = prepared.settings, prepared.recording.signal
    other_modality = [channel.name for channel in prepared.inputs if channel.of_the_other_modality]
    if other_modality:
        yield (
            f"{listing(other_modality)}: left out, as the recording is taken as "
            f"{settings.modality}. Give the other modality to use those."
        )
    if isinstance(signal, EpochsSignal):
        epoch = signal.segments[0]
        last_start = prepared.window_positions(epoch)["start"].max(initial=0)
        covered_seconds = (last_start + settings.samples) / settings.sfreq
        if covered_seconds < 0.95 * epoch.duration:
            yield f"The last {epoch.duration - covered_seconds:g} s of each epoch are in no window."
    unusual_names = [
        channel.name for channel in prepared.used_inputs if not ten_twenty_site(channel.name)
    ]
    if settings.modality == "scalp" and 0 < len(unusual_names) < len(prepared.used_inputs):
        yield (
            f"{listing(unusual_names)}: not a usual scalp electrode, but taken as EEG. Leave other "
            "signals out with exclude=NAME,NAME."
        )
