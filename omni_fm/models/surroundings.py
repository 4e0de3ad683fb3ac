"""Reads what an encoder needs of a whole recording or subject, before it is run on the windows."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.models.inference import Inference, Surroundings
from omni_fm.shards import format
from omni_fm.shards.context import channel_statistics, context_in_recording
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.windows import Windows, cut

log = logging.getLogger(__name__)

FEWEST_TO_CALIBRATE = 30  # windows
ON_ITSELF = (
    "The model is calibrated on all of each subject's signal here, the scored windows too. If much "
    "of that is unusual, such as a seizure, it will look more usual than it is."
)


def in_recording(
    inference: Inference, prepared: Prepared, references: Sequence[Prepared], remedy: str
) -> Callable[[Windows], Surroundings]:
    """Without ``references``, the model is calibrated on the recording itself."""
    needs, calibration = inference.encoder.needs, None
    whole = context_in_recording(prepared) if needs.context else None

    def batches() -> Iterator[np.ndarray]:
        for own in references or [prepared]:
            yield from (format.decode(*format.encode(w.signals)) for w in cut(own, Counter()))

    if needs.calibrated or references:
        count = sum(1 for _ in islice(chain.from_iterable(batches()), FEWEST_TO_CALIBRATE))
        if count or references:  # of a recording that is all faults, the caller knows more
            _require_enough(count, remedy)
            calibration = inference.calibration(batches)
    return lambda own: Surroundings(None if whole is None else whole[own.channels], calibration)


def in_arrays(
    inference: Inference, windows: np.ndarray, reference: np.ndarray | None
) -> Surroundings:
    """Take the windows as those of one channel, or without ``reference`` as all of a subject's."""
    needs, context, calibration = inference.encoder.needs, None, None
    if needs.context:
        channels = np.zeros(len(windows), int)
        context = channel_statistics([(channels, windows)], 1)[channels]
    if needs.calibrated or reference is not None:
        own = windows if reference is None else reference
        _require_enough(int(np.ptp(own, axis=2).any(axis=1).sum()), "calibrate_on=X")
        if own.shape[1] != windows.shape[1]:
            raise InputError(
                f"The reference has the shape {own.shape}, and the windows {windows.shape}. "
                "Give the same subject's windows, with the same channels."
            )
        calibration = inference.calibration(lambda: [own])
        sizes = [float(np.median(np.ptp(x, axis=2))) for x in (windows, own) if len(x)]
        for note in unlike_its_reference(sizes[0], sizes[-1]):
            log.warning("%s", note)
    return Surroundings(context, calibration)


def _require_enough(windows: int, remedy: str) -> None:
    """Calibrated on one seizure alone, a model would take it for the subject's usual signal."""
    if windows < FEWEST_TO_CALIBRATE:
        raise InputError(
            f"The model is calibrated on each subject's own signal, and {windows} window(s) "
            f"without a fault are too few for that. Give {FEWEST_TO_CALIBRATE} or more of the "
            f"subject's usual signal, with {remedy}."
        )


def unlike_its_reference(amplitude: float, reference: float) -> list[str]:
    if not (amplitude and reference) or 1 / 3 < amplitude / reference < 3:
        return []
    return [
        f"The signal is typically {amplitude / reference:.2g} times as large as its reference. If "
        "that is from another gain or unit, and not from the brain, the answers are wrong."
    ]
