"""Prepares a raw recording in the way that a model's own windows were."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from omni_fm.extension.errors import listing
from omni_fm.extension.recordings import Recording
from omni_fm.models.channels import UNKNOWN_LAYOUT, layout_of
from omni_fm.models.config import ModelConfig
from omni_fm.signals.channel_names import place
from omni_fm.signals.mne_objects import LOWPASS, EpochsSignal
from omni_fm.signals.prepared import Prepared, prepare
from omni_fm.signals.preprocessing import Preprocessing, Resolved
from omni_fm.signals.resampling import same_rate
from omni_fm.signals.selection import select

# The rest of a model's preprocessing, such as a unit, was about its own corpus.
_SHAPING = ("window", "highpass", "lowpass", "montage", "multichannel")
_GENERAL = (*_SHAPING, "stride", "notch", "keep")


def prepare_for(
    config: ModelConfig, recording: Recording, asked: Preprocessing, also: Collection[str] = ()
) -> Prepared:
    """Take the model's settings for the recording's modality, under those that the user gave.

    A recording that does not show its modality is taken to have the model's, if it has but one,
    or that of its transfer's target.
    """
    known = config.preprocessing
    _, modality = select(recording, asked, [])
    own = next((settings for settings in known if settings.modality == modality), known[0])
    values = own.model_dump(include={*_GENERAL, *also, *["channels"] * own.multichannel})
    values["sfreq"] = config.sharded_at.get(own.modality, own.sfreq)
    values |= {"channels": config.channels} if config.channels else {}
    given = asked.model_dump(include=asked.model_fields_set & set(Preprocessing.model_fields))
    signal = recording.signal
    if isinstance(signal, EpochsSignal) and signal.window < own.window:
        given.setdefault("window", signal.window)
    if "window" in given:
        del values["stride"]
    one = config.target_channels or len({settings.modality for settings in known}) == 1
    assumed = modality is None and one
    if assumed:
        given["modality"] = own.modality
    prepared = prepare(recording, Preprocessing.model_construct(**(values | given)))
    if config.layouts:
        prepared = _in_a_known_order(config, prepared)
    if assumed:
        prepared.warnings.append(
            f"Its channels do not show its modality, so it is taken as {own.modality}."
        )
    if config.channels and prepared.settings.channels != config.channels:
        prepared.warnings.append(
            f"The channels given take the places of the model's {listing(config.channels, 30)}."
        )
    prepared.warnings.extend(other_rate(config, prepared.settings.sfreq, own.modality))
    prepared.warnings.extend(_departures(prepared, own))
    return prepared


def _in_a_known_order(config: ModelConfig, prepared: Prepared) -> Prepared:
    derivations = prepared.derivations
    if found := layout_of(config.layouts, [own.name for own in derivations]):
        return replace(prepared, derivations=[derivations[at] for at in found[1]])
    prepared.warnings.append(UNKNOWN_LAYOUT)
    return prepared


def missing_bands(own: Resolved, sfreq: float, lowpass: object = None) -> Iterator[str]:
    """Say what a signal lacks of the frequencies that the model's windows could hold."""
    highest = min(own.lowpass or own.sfreq, own.sfreq / 2)
    if sfreq <= own.sfreq / 2 and sfreq / 2 < highest:
        yield (
            f"It is sampled at {sfreq:g} Hz, and the model's windows at {own.sfreq:g} Hz. Anything "
            f"that the model learnt above {sfreq / 2:g} Hz is not there."
        )
    elif isinstance(lowpass, float) and lowpass < 0.9 * min(highest, sfreq / 2):
        yield (
            f"It is low-passed at {lowpass:g} Hz. Unless the model's own recordings were too, its "
            "answers may be far off. Give it the signal unfiltered."
        )


def other_rate(config: ModelConfig, sfreq: float, modality: str | None) -> Iterator[str]:
    """Say so if the model's windows were neither sharded at this rate nor brought to it."""
    known = [(settings.modality, settings.sfreq) for settings in config.preprocessing]
    known += config.sharded_at.items()
    rates = [rate for name, rate in known if modality in (name, None)]
    if rates and not any(same_rate(sfreq, rate) for rate in rates):
        yield (
            f"These windows have sfreq={sfreq:g}, and the model learnt from sfreq={rates[0]:g}. "
            "It may do far worse."
        )


def _departures(prepared: Prepared, own: Resolved) -> Iterator[str]:
    """Say where the windows are unlike those that the model learnt from."""
    settings = prepared.settings
    if settings.modality != own.modality:
        yield f"It is {settings.modality}, and the model knows only {own.modality}."
    for key in _SHAPING:
        if getattr(settings, key) != getattr(own, key):
            yield (
                f"These windows have {key}={getattr(settings, key)}, and the model learnt from "
                f"{key}={getattr(own, key)}. It may do far worse."
            )
    recording = prepared.recording
    rate = min(channel.header.sfreq for channel in prepared.needed)
    yield from missing_bands(own, rate, recording.facts.get(LOWPASS))
    if others := [own.name for own in prepared.inputs if own.of_the_other_modality]:
        yield (
            f"{listing(others)}: left out, as it is taken as {settings.modality}. Give the other "
            "modality to use those."
        )
    if isinstance(recording.signal, EpochsSignal):
        first = recording.signal.segments[0]
        reach = (prepared.places(first)["start"].max(initial=0) + settings.samples) / settings.sfreq
        if reach < 0.95 * first.duration:
            yield f"The last {first.duration - reach:g} s of each epoch are in no window."
    strange = [channel.name for channel in prepared.needed if not place(channel.name)]
    if settings.modality == "scalp" and 0 < len(strange) < len(prepared.needed):
        yield (
            f"{listing(strange)}: not a usual place on the scalp, but taken as EEG. Leave other "
            "signals out with exclude=NAME,NAME."
        )
