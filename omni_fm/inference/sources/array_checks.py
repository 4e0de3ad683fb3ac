"""Refuse an array that is not windows of EEG in µV, with time on its last axis."""

import numpy as np
import numpy.typing as npt

from omni_fm.extension.errors import InputError
from omni_fm.models.config import ModelConfig

# A peak-to-peak amplitude that tells units apart: EEG in µV is larger, and EEG in volts is smaller.
SMALLEST_MICROVOLTS = 0.02

# In a 2D array, a last axis that is shorter than this may be channels and not time.
_MAX_CHANNELS_MISTAKEN_FOR_TIME = 32


def validated_windows(x: npt.ArrayLike, sfreq: float, modality: str | None) -> np.ndarray:
    """Check windows of shape (n, time) or (n, channels, time), and return (n, channels, time).

    They are refused if they hold NaN or infinity, or if they seem to be in volts.
    """
    windows = np.asarray(x)
    if windows.ndim not in (2, 3) or 0 in windows.shape[1:] or windows.dtype.kind not in "iuf":
        raise InputError(
            f"The windows are {windows.dtype} of shape {windows.shape}. "
            "Give numbers of shape (n, time) or (n, channels, time)."
        )
    if not 1 <= sfreq <= 1e6 or modality not in (None, "scalp", "ieeg"):
        raise InputError("Give sfreq in Hz, and modality as 'scalp', 'ieeg' or None.")
    if windows.ndim == 2:
        windows = windows[:, None]

    peak_to_peak = windows.max(axis=-1).astype(np.float64) - windows.min(axis=-1)
    is_finite = np.isfinite(peak_to_peak).all(axis=1)
    if not is_finite.all():
        first = int(np.flatnonzero(~is_finite)[0])
        raise InputError(f"Window {first} holds NaN or infinity. Leave such windows out.")
    if peak_to_peak.any():
        typical_amplitude = np.median(peak_to_peak[peak_to_peak > 0])
        if typical_amplitude < SMALLEST_MICROVOLTS:
            raise InputError(
                f"The windows span about {typical_amplitude:.2g}, which looks like volts. "
                "Multiply them by 1e6 to give µV."
            )
    return windows


def require_time_last(shape: tuple[int, ...], config: ModelConfig) -> None:
    """Refuse an array whose last two axes seem to be swapped.

    Without this check, an encoder that takes any length would accept it as very short windows.
    ``config.shape.samples`` is the window length that the model was built for.
    """
    *_, second_last, last = shape
    too_short = last < min(second_last, config.shape.samples / 4)
    # A valid 2D array may have more windows than samples, so it is refused only if its last axis is
    # very short.
    if too_short and (len(shape) == 3 or last < _MAX_CHANNELS_MISTAKEN_FOR_TIME):
        raise InputError(
            f"The windows have the shape {shape}, so only {last} samples each. Time should be the "
            "last axis: swap the last two."
        )
