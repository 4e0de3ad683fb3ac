"""Check the reference signal of a model that is calibrated on each subject.

Such a model, as one with Euclidean alignment, first adapts to a subject's usual signal: the
*reference*. Unless the user gives one, the input is its own reference.
"""

from omni_fm.extension.errors import InputError
from omni_fm.inference.transform import Transform

MIN_REFERENCE_WINDOWS = 30
SELF_CALIBRATION_NOTE = (
    "The model is calibrated on all of each subject's signal here, the scored windows too. If much "
    "of that is unusual, such as a seizure, it will look more usual than it is."
)

_MAX_GAIN_RATIO = 3


def require_calibrated_model(transform: Transform) -> None:
    """Refuse a reference that the model would not use."""
    if not transform.calibrates:
        raise InputError("This model is not calibrated on a subject. Leave out --calibrate-on.")


def require_enough_reference(n_windows: int, remedy: str) -> None:
    """Refuse a short reference. If it were one seizure, the model would take that as usual."""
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
