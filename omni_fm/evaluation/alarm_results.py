"""Summarise the counts of seizures and alarms for ``results.json``.

A *method* is the model or a baseline. ``totals`` are sums of ``events.TALLIES`` over recordings.
*Calm* time is the scored time in which an alarm would be false, so it leaves out the seizures.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation import events
from omni_fm.evaluation.methods import CONSTANT, MODEL
from omni_fm.evaluation.seizure_counts import SeizureCounts
from omni_fm.models.config import ModelConfig, Thresholds

_LEAST_CALM_HOURS = 1e-6


def rates(totals: pd.Series) -> dict[str, float | None]:
    """Return the sensitivity and the false alarms, with None for what is undefined."""
    calm_hours = totals["calm_hours"]
    has_calm = calm_hours > _LEAST_CALM_HOURS
    return {
        "sensitivity": totals["detected"] / totals["seizures"] if totals["seizures"] else None,
        "false_alarms_per_hour": totals["false_alarms"] / calm_hours if has_calm else None,
        "false_alarm_time": totals["false_hours"] / calm_hours if has_calm else None,
    }


def alarm_results(by_method: Mapping[str, SeizureCounts]) -> dict[str, dict[str, Any]]:
    """Return each method's rates, onset delay and curve. It is empty if no seizures are scored."""
    return {method: _summary(counts) for method, counts in by_method.items() if method != CONSTANT}


def _summary(counts: SeizureCounts) -> dict[str, Any]:
    totals = counts.recordings[events.TALLIES].sum()
    quartiles = np.percentile(counts.delays, [25, 50, 75]).tolist() if len(counts.delays) else None
    curve = []
    if counts.curve is not None:
        curve = [{"threshold": value, **rates(row)} for value, row in counts.curve.iterrows()]
    return {
        **{name: int(totals[name]) for name in ("seizures", "detected", "false_alarms")},
        "calm_hours": totals["calm_hours"],
        **rates(totals),
        "onset_delay_quartiles": quartiles,
        "curve": curve,
    }


def describe_decodings(config: ModelConfig) -> dict[str, dict[str, Any]]:
    """Return how each method finds events, for the methods that have a decoding."""
    by_method: dict[str, Thresholds] = {MODEL: config}
    by_method |= {saved.baseline.name: saved for saved in config.baselines}
    return {
        method: {
            "threshold": thresholds.event_threshold,
            **thresholds.decoding.model_dump(exclude={"operating_points"}),
        }
        for method, thresholds in by_method.items()
        if thresholds.decoding
    }
