"""Compare the measured profile of a recording with the range of a model's training recordings.

``signals/profile.py`` explains the measures. Each *check* returns a warning with both figures and
a remedy, or None if the recording is within the range or near it. docs/predict.md has the rates of
false warnings and of hits that the margins give on real recordings.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial

from omni_fm.models.training_profile import TrainingProfile
from omni_fm.signals.profile import RecordingProfile

# Two bandwidths differ if the lower is less than this share of the higher.
BANDWIDTH_SHARE = 0.75
_AMPLITUDE_FACTOR = 2.5
_LINE_NOISE_MARGIN_DB = 10.0
_MIN_LINE_NOISE_DB = 15.0  # a lower peak can be chance, in the spectrum of a one-second clip
# Of many recordings, a few are always unusual. A corpus is reported if this share of it is.
_MIN_SHARE_OF_CORPUS = 0.25

Check = Callable[[RecordingProfile], str | None]


def checks(
    trained: TrainingProfile, needed_hz: float, nyquist: float, other_settings: Collection[str]
) -> list[Check]:
    """List the checks, without those whose cause has a warning already.

    Parameters
    ----------
    trained : TrainingProfile
    needed_hz : float
        The bandwidth that all the training windows had.
    nyquist : float
        The highest frequency in Hz that the model gets.
    other_settings : collection of str
        The keys of the settings that are reported as unlike those of training.
    """
    chosen: list[Check] = []
    if "lowpass" not in other_settings:
        chosen.append(partial(missing_band, needed_hz=needed_hz))
        chosen.append(partial(extra_band, trained=trained, nyquist=nyquist))
    chosen.append(partial(line_noise, trained=trained, nyquist=nyquist))
    chosen.append(partial(amplitude, trained=trained))
    if "montage" not in other_settings:
        chosen.append(partial(montage, trained=trained))
    return chosen


def failed_checks(
    chosen: Sequence[Check], profiles: Sequence[RecordingProfile], corpus: str
) -> Iterator[str]:
    """Yield a warning for each check that one recording fails, or enough of a corpus's sample."""
    for check in chosen:
        warnings = [warning for profile in profiles if (warning := check(profile))]
        if warnings and len(profiles) == 1:
            yield warnings[0]
        elif warnings and len(warnings) >= _MIN_SHARE_OF_CORPUS * len(profiles):
            yield (
                f"{len(warnings)} of {len(profiles)} sampled recordings of {corpus} differ. In "
                f"one of them: {warnings[0]}"
            )


def missing_band(profile: RecordingProfile, needed_hz: float) -> str | None:
    """Warn if the signal ends well below ``needed_hz``, which all training recordings reached."""
    if profile.bandwidth >= BANDWIDTH_SHARE * needed_hz:
        return None
    return (
        f"The signal's spectrum ends at about {profile.bandwidth:.0f} Hz, and that of the model's "
        f"training recordings reached {needed_hz:.0f} Hz. A low-pass filter or a lower sampling "
        "rate has removed the rest. Export the recording without it, or fine-tune on recordings "
        "like this one."
    )


def extra_band(profile: RecordingProfile, trained: TrainingProfile, nyquist: float) -> str | None:
    """Warn if the signal fills a band that was empty in training. The model sees to ``nyquist``."""
    bandwidth, highest = min(profile.bandwidth, nyquist), trained.bandwidth[1]
    if highest >= BANDWIDTH_SHARE * bandwidth:
        return None
    return (
        f"The signal's spectrum reaches {bandwidth:.0f} Hz, and that of the model's training "
        f"recordings ended at about {highest:.0f} Hz. Remove the rest with lowpass={highest:.0f}."
    )


def line_noise(profile: RecordingProfile, trained: TrainingProfile, nyquist: float) -> str | None:
    """Warn of line noise that is clearly stronger than in any training recording."""
    for line, highest in trained.line_noise.items():
        height = profile.line_noise.get(line, 0)
        if line < nyquist and height > max(highest + _LINE_NOISE_MARGIN_DB, _MIN_LINE_NOISE_DB):
            return (
                f"Line noise at {line} Hz stands {height:.0f} dB above the signal's spectrum, and "
                f"at most {highest:.0f} dB in the model's training windows. Remove it with "
                f"notch={line}, or leave out the noisy channels with exclude=NAME."
            )
    return None


def amplitude(profile: RecordingProfile, trained: TrainingProfile) -> str | None:
    """Warn if the signal is several times larger or smaller than all training recordings."""
    if trained.amplitude is None:
        return None
    lowest, highest = trained.amplitude
    if lowest / _AMPLITUDE_FACTOR <= profile.amplitude <= highest * _AMPLITUDE_FACTOR:
        return None
    trained_range = " to ".join(dict.fromkeys(map(_microvolts, trained.amplitude)))
    return (
        f"The signal's typical amplitude is {_microvolts(profile.amplitude)} µV (RMS, 2 to 30 Hz), "
        f"and that of the model's training recordings was {trained_range} µV. Check the unit and "
        "the gain. If the file states no unit, give it as in unit=mV; if it states a wrong one, "
        "export it again."
    )


def _microvolts(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def montage(profile: RecordingProfile, trained: TrainingProfile) -> str | None:
    """Warn if the recording's montage is known, and no training recording had it."""
    if not profile.montage or not trained.montages or profile.montage in trained.montages:
        return None
    if profile.montage != "bipolar" and "bipolar" in trained.montages:
        setting = "double-banana" if trained.modality == "scalp" else "bipolar"
        remedy = f"Set montage={setting}."
    elif profile.montage == "referential":
        remedy = "Set montage=average."
    else:
        remedy = "Export the recording against its original reference."
    return (
        f"The channels look like a {profile.montage} montage, and those of the model's training "
        f"recordings like a {' or a '.join(trained.montages)} one. {remedy}"
    )
