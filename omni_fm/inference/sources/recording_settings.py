"""Choose the channels and filters for a raw recording, as the model's training data had them.

The result is a ``PreparedRecording``: the recording with all that decides its windows, before any is cut.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Recording
from omni_fm.inference.mismatches import InputSummary, find_mismatches
from omni_fm.inference.sources.array_checks import SMALLEST_MICROVOLTS
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.signals.channel_names import ten_twenty_site
from omni_fm.signals.mne_objects import LOWPASS, EpochsSignal
from omni_fm.signals.prepared import PreparedRecording, prepare
from omni_fm.signals.preprocessing import Preprocessing, ResolvedPreprocessing
from omni_fm.signals.selection import select_channels

# The model's other settings, such as a unit, were about its training corpus alone.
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
    """Take the model's settings for the recording's modality, and put the user's over them.

    With ``centre_on_events``, a model that was trained on windows around events gets such windows.
    The result's ``warnings`` include the mismatches with the model's training data.
    """
    _, modality = select_channels(recording, user_settings, [])
    trained = next(
        (settings for settings in config.preprocessing if settings.modality == modality),
        config.preprocessing[0],  # after a transfer, these are the target's
    )
    values = _inherited_values(config, trained, centre_on_events)
    user_keys = user_settings.model_fields_set & set(Preprocessing.model_fields)
    overrides = user_settings.model_dump(include=user_keys)
    if isinstance(recording.signal, EpochsSignal) and recording.signal.window < trained.window:
        overrides.setdefault("window", recording.signal.window)
    if "window" in overrides:
        del values["stride"]
    has_one_modality = len({settings.modality for settings in config.preprocessing}) == 1
    assumes_modality = modality is None and (has_one_modality or config.is_transfer)
    if assumes_modality:
        overrides["modality"] = trained.modality

    prepared = prepare(recording, Preprocessing.model_construct(**(values | overrides)))
    _require_microvolts(prepared)
    # A model's named channels were chosen and ordered above, by the setting ``channels``.
    if transform.layouts:
        order = transform.channel_order(channel_names(prepared), modality, "The recording")
        prepared = reordered(prepared, order)

    if assumes_modality:
        prepared.warnings.append(
            f"The channel names do not show the modality, so it is taken as {trained.modality}."
        )
    if config.channels and prepared.settings.channels != config.channels:
        prepared.warnings.append(
            f"The channels given take the places of the model's {listing(config.channels, 30)}."
        )
    prepared.warnings.extend(find_mismatches(config, transform, _summary(prepared, transform)))
    prepared.warnings.extend(_coverage_notes(prepared))
    return prepared


def channel_names(prepared: PreparedRecording) -> list[str]:
    """Name the channels of the windows, which are those after the montage."""
    return [derivation.name for derivation in prepared.derivations]


def reordered(prepared: PreparedRecording, order: list[int]) -> PreparedRecording:
    return replace(prepared, derivations=[prepared.derivations[position] for position in order])


def _inherited_values(
    config: ModelConfig, trained: ResolvedPreprocessing, centre_on_events: bool
) -> dict[str, Any]:
    keys = set(_INHERITED_SETTINGS)
    if centre_on_events:
        keys.add("centre_on")
    if trained.multichannel:
        keys.add("channels")
    values = trained.model_dump(include=keys)
    values["sfreq"] = config.sharded_at.get(trained.modality, trained.sfreq)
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


def _summary(prepared: PreparedRecording, transform: Transform) -> InputSummary:
    lowpass = prepared.recording.facts.get(LOWPASS)
    return InputSummary(
        modality=prepared.settings.modality,
        sfreq=prepared.settings.sfreq,
        recorded_sfreq=min(channel.header.sfreq for channel in prepared.used_inputs),
        recorded_lowpass=lowpass if isinstance(lowpass, float) else None,
        settings=prepared.settings,
        has_new_layout=transform.is_new_layout(channel_names(prepared)),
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
    unusual = [
        channel.name for channel in prepared.used_inputs if not ten_twenty_site(channel.name)
    ]
    if settings.modality == "scalp" and 0 < len(unusual) < len(prepared.used_inputs):
        yield (
            f"{listing(unusual)}: not a usual scalp electrode, but taken as EEG. Leave other "
            "signals out with exclude=NAME,NAME."
        )
