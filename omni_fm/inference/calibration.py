"""Check the reference signal of a model that is calibrated on each subject.

Such a model first adapts to a subject's usual signal, for example by Euclidean alignment. That
signal is called the *reference*, and has nothing to do with a reference electrode. If the user
gives no reference, the model is calibrated on the input itself (*self-calibration*).
"""

from omni_fm.extension.errors import InputError
from omni_fm.inference.transform import Transform

MIN_REFERENCE_WINDOWS = 30
SELF_CALIBRATION_NOTE = (
    "The model is calibrated on all of each subject's signal here, including the scored windows. "
    "If much of that signal is unusual, such as a seizure, it will look more usual than it is."
)

_MAX_GAIN_RATIO = 3


def require_calibrated_model(transform: Transform) -> None:
    """Raise an error if the model is not calibrated. Call this when the user gives a reference."""
    if not transform.calibrates:
        raise InputError("This model is not calibrated on a subject. Leave out --calibrate-on.")


def require_enough_reference(n_windows: int, remedy: str) -> None:
    """Refuse a reference with too few windows. ``remedy`` tells the user how to give more.

    A short reference could be a single seizure, which the model would then treat as usual signal.
    """
    if n_windows < MIN_REFERENCE_WINDOWS:
        raise InputError(
            f"The model is calibrated on each subject's own signal, and {n_windows} window(s) "
            f"without a fault are too few for that. Give {MIN_REFERENCE_WINDOWS} or more of the "
            f"subject's usual signal, with {remedy}."
        )


def gain_notes(amplitude: float, reference_amplitude: float) -> list[str]:
    """Warn if the signal is much larger or smaller than its reference."""
    if not (amplitude and reference_amplitude):
        return []
    ratio = amplitude / reference_amplitude
    if 1 / _MAX_GAIN_RATIO < ratio < _MAX_GAIN_RATIO:
        return []
    return [
        f"The signal is typically {ratio:.2g} times as large as its reference. If that is from "
        "another gain or unit, and not from the brain, the model's output is wrong."
    ]
