"""Describe what a model's fine-tuning recordings were like, for the model's config.

``signals/profile.py`` measures one recording, and explains the measures. A ``TrainingProfile`` is
their range over a sample of the recordings of one modality. It holds no name of a corpus, a subject
or a channel, because models get shared.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from omni_fm.extension.options import Options
from omni_fm.extension.recordings import Modality
from omni_fm.signals.profile import LINE_FREQUENCIES, MontageKind, RecordingProfile

# This share of a group's recordings is left out at each end of the range of amplitudes. One
# recording with loose electrodes would otherwise make any amplitude look usual.
_TRIMMED_SHARE = 0.05

_Positive = Annotated[float, Field(gt=0)]


class TrainingProfile(Options):
    """The range of the training recordings of one modality."""

    modality: Modality = Field(description="Whether the recordings are scalp or intracranial EEG.")
    bandwidth: tuple[_Positive, _Positive] = Field(
        description="The lowest and the highest bandwidth, in Hz."
    )
    amplitude: tuple[_Positive, _Positive] | None = Field(
        None, description="The range of amplitudes in µV, unless the windows were too short."
    )
    line_noise: dict[int, float] = Field(
        default_factory=dict, description="The highest peak at 50 and at 60 Hz, in dB."
    )
    montages: list[MontageKind] = Field(
        default_factory=list, description="The montages, or none if they could not be told."
    )

    @model_validator(mode="after")
    def _ranges_rise(self) -> Self:
        if any(bounds and bounds[0] > bounds[1] for bounds in (self.bandwidth, self.amplitude)):
            raise ValueError("a range should give its lower end first")
        return self


class SampledGroup(NamedTuple):
    """What is known about a group of training windows, such as one class of one corpus."""

    profiles: Sequence[RecordingProfile]  # empty if the windows are too short to measure
    sfreq: float  # of the windows
    recorded_sfreq: float  # the lowest sampling rate of a channel in the files


def covering_profile(modality: Modality, groups: Sequence[SampledGroup]) -> TrainingProfile:
    """Return the range that covers each group, however few recordings it has."""
    profiles = [profile for group in groups for profile in group.profiles]
    measured_groups = [group for group in groups if group.profiles]
    bandwidths = [profile.bandwidth for profile in profiles]
    bandwidths += [group.sfreq / 2 for group in groups if not group.profiles]
    lowest_bandwidth = min(*bandwidths, *(group.recorded_sfreq / 2 for group in groups))
    amplitudes = [amplitude for group in measured_groups for amplitude in _usual_amplitudes(group)]
    montages = {profile.montage for profile in profiles if profile.montage}
    # If a group's montage is mostly unknown, an input with any montage may be like that group.
    if any(_is_montage_unknown(group) for group in groups):
        montages = set()
    return TrainingProfile(
        modality=modality,
        bandwidth=(round(lowest_bandwidth, 1), round(max(bandwidths), 1)),
        amplitude=(min(amplitudes), max(amplitudes)) if amplitudes else None,
        line_noise={
            line: round(max(profile.line_noise[line] for profile in profiles), 1)
            for line in LINE_FREQUENCIES
            if profiles
        },
        montages=sorted(montages),
    )


def _usual_amplitudes(group: SampledGroup) -> list[float]:
    """Return the group's amplitudes without the extremes, rounded to three digits."""
    amplitudes = np.sort([profile.amplitude for profile in group.profiles])
    n_trimmed = int(_TRIMMED_SHARE * len(amplitudes))
    return [float(f"{value:.3g}") for value in amplitudes[n_trimmed : len(amplitudes) - n_trimmed]]


def _is_montage_unknown(group: SampledGroup) -> bool:
    n_known = sum(profile.montage is not None for profile in group.profiles)
    return 2 * n_known <= len(group.profiles)
