"""Choose a seizure model's decoding and its threshold, on the validation set.

A ``Decoding`` holds the steps that turn the probabilities of windows into events. For each
combination of the recipe's values, the threshold is lowered for as long as the false alarms allow.
The combination that then finds the most seizures wins. Among equals, it is the one whose alarms
agree best with the seizures' time.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from omni_fm.evaluation.alarm_results import rates
from omni_fm.evaluation.decoding import ScoreSeries
from omni_fm.evaluation.seizure_counts import FindAlarms, SeizureCounter
from omni_fm.models.decoding import Decoding, OperatingPoint
from omni_fm.recipes.schemas.events import EventSearch

# From high to low. Below 0.5, a window would be an alarm although background is likelier.
THRESHOLDS = expit(np.arange(16, -0.1, -0.25)).tolist()


class ChosenDecoding(NamedTuple):
    """A decoding with its threshold, and what a reader must know about the choice."""

    decoding: Decoding
    threshold: float
    notes: list[str]


class _Trial(NamedTuple):
    point: OperatingPoint
    totals: pd.Series  # the sums of `events.TALLIES`

    @property
    def merit(self) -> tuple[float, float]:
        """The seizures found, and the F1 score of the alarms' time."""
        found, false = self.totals["found_hours"], self.totals["false_hours"]
        time_f1 = 2 * found / (found + false + self.totals["seizure_hours"]) if found else 0
        return self.totals["detected"], round(time_f1, 9)


def choose_decoding(
    counter: SeizureCounter, probabilities: np.ndarray, search: EventSearch
) -> ChosenDecoding:
    """Search on the validation windows that ``counter`` was made for, with these probabilities."""
    steps = search.values_by_step
    candidates = [
        Decoding.model_validate(dict(zip(steps, values, strict=True)))
        for values in product(*steps.values())
    ]
    no_alarms = counter.spans[:0]
    if not counter.has_recordings or not counter.totals(no_alarms)["calm_hours"]:
        note = (
            "The validation set has no continuous time without a seizure, so the decoding of "
            "events is not tuned, and its false alarms are unknown. Add such recordings."
        )
        return ChosenDecoding(candidates[0], THRESHOLDS[-1], [note])

    @cache
    def moments(top_channels: int | None) -> pd.DataFrame:
        return counter.moments(probabilities, top_channels)

    def trials(decoding: Decoding) -> Iterator[_Trial]:
        series = ScoreSeries.smoothed(moments(decoding.top_channels), decoding.smoothing)
        return _trials(counter, counter.decoded(series, decoding))

    def merit(decoding: Decoding) -> tuple[float, float]:
        allowed = list(takewhile(lambda t: t.point.allows(search.false_alarms), trials(decoding)))
        return allowed[-1].merit if allowed else (-1, 0)

    best = max(candidates, key=merit)
    totals = counter.totals(no_alarms)
    measured = {
        "operating_points": [trial.point for trial in trials(best)],
        "validation_hours": float(totals["calm_hours"]),
    }
    best = best.model_copy(update=measured)
    threshold, notes = best.threshold_for(search.false_alarms)
    if not totals["seizures"]:
        notes.append("The validation set has no seizure, so only the threshold of events is tuned.")
    return ChosenDecoding(best, threshold, notes)


def _trials(counter: SeizureCounter, find_alarms: FindAlarms) -> Iterator[_Trial]:
    for threshold in THRESHOLDS:
        totals = counter.totals(find_alarms(threshold))
        yield _Trial(
            OperatingPoint.model_validate({"threshold": threshold, **rates(totals)}), totals
        )
