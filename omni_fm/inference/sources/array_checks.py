"""Refuse an array that is not windows of EEG in µV, with time on its last axis."""

import numpy as np
import numpy.typing as npt

from omni_fm.extension.errors import InputError
from omni_fm.models.config import ModelConfig

# From trough to peak, no brain signal in µV is this small, and none in volts is larger.
SMALLEST_MICROVOLTS = 0.02

_MAX_CHANNELS_MISTAKEN_FOR_TIME = 32


def validated_windows(x: npt.ArrayLike, sfreq: float, modality: str | None) -> np.ndarray:
    """Return (n, time) or (n, channels, time) as (n, channels, time), or refuse it."""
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
        typical = np.median(peak_to_peak[peak_to_peak > 0])
        if typical < SMALLEST_MICROVOLTS:
            raise InputError(
                f"The windows span about {typical:.2g}, which looks like volts. "
                "Multiply them by 1e6 to give µV."
            )
    return windows


def require_time_last(shape: tuple[int, ...], config: ModelConfig) -> None:
    """Refuse swapped axes, which an encoder for any length would take as very short windows."""
    *_, second_last, last = shape
    too_short = last < min(second_last, config.shape.samples / 4)
    # Of two axes, the first counts windows, which may well outnumber the samples.
    if too_short and (len(shape) == 3 or last < _MAX_CHANNELS_MISTAKEN_FOR_TIME):
        raise InputError(
            f"The windows have the shape {shape}, so only {last} samples each. Time should be the "
            "last axis: swap the last two."
        )
