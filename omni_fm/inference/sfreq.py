"""Choose the sampling rate at which a model gets its windows."""

from collections.abc import Sequence

from omni_fm.extension.errors import InputError
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.resampling import same_sfreq


def trained_sfreq(
    training_settings: Sequence[ResolvedPreprocessing], sfreq: float, modality: str | None
) -> float:
    """Choose, for windows at ``sfreq``, one of the sampling rates that a model was trained on.

    ``training_settings`` lists the preprocessing settings of the model's training data. Only those
    of the windows' modality are considered, or all if there are none. If they have several sampling
    rates and ``sfreq`` is not one of them, an error asks the user to choose.
    """
    candidates = {settings.sfreq for settings in training_settings if settings.modality == modality}
    candidates = candidates or {settings.sfreq for settings in training_settings}
    if any(same_sfreq(sfreq, candidate) for candidate in candidates):
        return sfreq
    if len(candidates) > 1:
        known = sorted(
            {f"{settings.sfreq:g} Hz ({settings.modality})" for settings in training_settings}
        )
        remedy = "Resample to one" if modality else "Pass modality='scalp' or 'ieeg', or resample"
        raise InputError(
            f"The model knows {' and '.join(known)}, but the windows are at {sfreq:g} Hz. {remedy}."
        )
    return candidates.pop()


def unchanged_sfreq(sfreq: float, modality: str | None) -> float:
    """Return ``sfreq``. This is used for a model that takes any sampling rate."""
    return sfreq
