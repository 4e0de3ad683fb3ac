"""Check that an exported model gives the same outputs as the model that it was made from."""

from collections.abc import Callable

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.inference.model import Model

# The allowed difference, as a share of the largest output, or of 1 if all outputs are smaller.
# A wrong export differs by far more than this.
TOLERANCE = 1e-3

# Runs an export on windows. Returns their embeddings and, with classes, their probabilities.
RunExport = Callable[[np.ndarray], list[np.ndarray]]


def verify_export(run_export: RunExport, model: Model, windows: np.ndarray, sfreq: float) -> float:
    """Return the largest absolute difference between the outputs of the export and the model.

    ``windows`` are two or more windows at ``sfreq`` Hz. An ``InputError`` is raised if the
    difference is beyond ``TOLERANCE``.
    """
    # Two batch sizes, one of them 1, show whether the export has fixed the batch size by mistake.
    first_outputs = run_export(np.ascontiguousarray(windows[:1]))
    other_outputs = run_export(np.ascontiguousarray(windows[1:]))
    methods = [model.embed, model.predict_proba] if model.classes else [model.embed]

    largest_difference = 0.0
    for method, first, others in zip(methods, first_outputs, other_outputs, strict=True):
        expected = method(windows, sfreq)
        difference = float(np.abs(np.concatenate([first, others]) - expected).max())
        allowed = TOLERANCE * max(1, np.abs(expected).max())
        if not difference <= allowed:  # unlike `>`, this also catches NaN
            raise InputError(
                f"The export differs from the model by up to {difference:.2g}, so it is not kept. "
                "Try the other --format, or use omni_fm.load_model."
            )
        largest_difference = max(largest_difference, difference)
    return largest_difference
