"""Brings windows to a rate that a model was trained on."""

import math
from collections.abc import Sequence

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.extension.networks import InputNeeds
from omni_fm.signals.preprocessing import Resolved
from omni_fm.signals.resampling import resample_windows, same_rate


def model_rate(known: Sequence[Resolved], sfreq: float, modality: str | None) -> float:
    """Choose among the rates that a model knows, preferring those of the same modality."""
    rates = {settings.sfreq for settings in known if settings.modality == modality}
    rates = rates or {settings.sfreq for settings in known}
    if any(same_rate(sfreq, rate) for rate in rates):
        return sfreq
    if len(rates) > 1:
        options = " and ".join(sorted({f"{s.sfreq:g} Hz ({s.modality})" for s in known}))
        remedy = "Resample to one" if modality else "Pass modality='scalp' or 'ieeg', or resample"
        raise InputError(
            f"The model knows {options}, but the windows are at {sfreq:g} Hz. {remedy}."
        )
    return rates.pop()


def converted_length(needs: InputNeeds, samples: int, sfreq: float, target: float) -> int:
    """A length that misses the encoder's only through rounding is taken as the encoder's."""
    if same_rate(sfreq, target):
        return samples
    exact = samples * target / sfreq
    fitting = needs.samples or round(exact / needs.samples_multiple) * needs.samples_multiple
    close = fitting > 0 and abs(fitting - exact) <= math.ceil(target / sfreq)
    return fitting if close else max(1, round(exact))


def convert(windows: np.ndarray, sfreq: float, target: float, needs: InputNeeds) -> np.ndarray:
    """Resample (n, channels, time), and refuse a shape that the encoder cannot take."""
    samples = converted_length(needs, windows.shape[-1], sfreq, target)
    needs.check(windows.shape[1], samples, target)
    return (
        windows if same_rate(sfreq, target) else resample_windows(windows, sfreq, target, samples)
    )
