"""Reads what an encoder needs of a whole recording, before it is run on the windows."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from omni_fm.models.model import (
    FEWEST_TO_CALIBRATE,
    Model,
    Surroundings,
    calibrated,
    encoder_of,
    require_enough_to_calibrate,
)
from omni_fm.shards import format
from omni_fm.shards.context import context_in_recording
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.windows import Windows, cut

ON_ITSELF = (
    "The model is calibrated on all of each subject's signal here, the scored windows too. If much "
    "of that is unusual, such as a seizure, it will look more usual than it is."
)


def surroundings(
    model: Model, prepared: Prepared, references: Sequence[Prepared], remedy: str
) -> Callable[[Windows], Surroundings]:
    """Without ``references``, the model is calibrated on the recording itself."""
    needs, settings, calibration = encoder_of(model.network).needs, prepared.settings, None
    whole = context_in_recording(prepared) if needs.context else None

    def batches() -> Iterator[np.ndarray]:
        for own in references or [prepared]:
            yield from (format.decode(*format.encode(w.signals)) for w in cut(own, Counter()))

    if needs.calibrated or references:
        count = sum(1 for _ in islice(chain.from_iterable(batches()), FEWEST_TO_CALIBRATE))
        if count or references:  # of a recording that is all faults, the caller knows more
            require_enough_to_calibrate(count, remedy)
            calibration = calibrated(model, batches, settings.sfreq, settings.modality)
    return lambda own: Surroundings(None if whole is None else whole[own.channels], calibration)
