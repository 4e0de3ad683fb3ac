"""``omni-fm waveforms``: each channel's average spike, as in Falach et al. (2024, Figure 3E)."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Event
from omni_fm.logs import RESULTS
from omni_fm.recipes.layers import Overrides, merge, nested
from omni_fm.report.waveforms import Average, write_waveforms
from omni_fm.shards.context import context_in_recording
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import Prepared, prepare_assuming_ieeg
from omni_fm.signals.windows import cut
from omni_fm.storage import StrPath, claim, write_json

# A sample is a millisecond. The peak is sought this far from the event's middle at most, and the
# average reaches as far from the peak.
_REACH, _BESIDE = 250, 125
_FIXED: dict[str, Any] = {"sfreq": 1000, "window": 1.0, "stride": None, "multichannel": False}


class _Rules(Options):
    min_probability: float = Field(0.8, ge=0, le=1)
    min_amplitude: float = Field(3, ge=0)  # SDs of the channel
    min_width: float = Field(0.02, ge=0)  # seconds, at half of the amplitude
    max_width: float = Field(0.1, gt=0)


@dataclass
class _Sums:
    count: int = 0
    values: np.ndarray = field(default_factory=lambda: np.zeros((2, 2 * _REACH)))


def waveforms(
    recording: StrPath,
    events: StrPath,
    out: StrPath,
    *,
    spec: StrPath | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Average a table's events around their peaks, by channel and sign. Return ``results.json``."""
    given, out = nested(overrides), Path(out).expanduser()
    own = {key: given.pop(key) for key in given.keys() & _Rules.model_fields.keys()}
    rules = validate(_Rules, own, "waveforms")
    if clash := sorted(given.keys() & _FIXED.keys()):
        raise InputError(f"waveforms does not take {clash[0]}. Leave it out.")
    given = merge({"highpass": 0.1, "centre_on": ["*"]}, given) | _FIXED
    inputs = open_inputs(recording, spec, None, merge(given, {"tables": {"events": str(events)}}))
    source = inputs.read(name := inputs.only_name())
    listed = inputs.tables.events[name]
    source.events = [event for event in listed if _probability(event) > rules.min_probability]
    with claim(out, ["waveforms.csv"], "folder of waveforms"):
        prepared = prepare_assuming_ieeg(source, inputs.spec)
        averages, refused = _averages(prepared, rules)
        refused["too improbable"] = len(listed) - len(source.events)
        left_out = listing(f"{count:,} {why}" for why, count in refused.items() if count)
        if not (averages or left_out):
            cause = " ".join(prepared.warnings) or "Check centre_on."
            raise InputError(f"No event of {events} is on a channel and within {name}. {cause}")
        if not averages:
            raise InputError(
                f"None of the {len(listed):,} events can be averaged: {left_out}. Loosen "
                "probability, amplitude, min_width or max_width."
            )
        results = {
            "command": "waveforms",
            "title": f"Average waveforms of {name}",
            "rules": rules.model_dump(),
            "channels": [
                {"channel": a.channel, "peak": a.sign, "events": a.count}
                | {"microvolts": float(a.mean[_REACH])}
                for a in averages
            ],
            "notes": [f"Events left out: {left_out}."] * bool(left_out) + prepared.warnings,
        }
        write_waveforms(out, results, averages, np.arange(-_REACH, _REACH) / 1000)
        write_json(out / RESULTS, results)
    return results


def _probability(event: Event) -> float:
    """An event without one was marked for certain."""
    stated = event.facts.get("probability")
    if isinstance(stated, str) or not 0 <= (stated or 0) <= 1:
        raise InputError(f"An event has the probability {stated}. Give numbers from 0 to 1.")
    return np.inf if stated is None else stated


def _averages(prepared: Prepared, rules: _Rules) -> tuple[list[Average], Counter[str]]:
    channels, refused = context_in_recording(prepared.on_a_grid()), Counter[str]()
    sums: dict[tuple[int, bool], _Sums] = {}
    dropped: Counter[tuple[int, Fault]] = Counter()
    for windows in cut(prepared, dropped):
        for signal, channel, number in zip(
            windows.signals, windows.channels, windows.events, strict=True
        ):
            mean, sd = channels[channel, :2]
            wave = _around_peak(signal[0] - mean, prepared.events[prepared.centres[number]])
            if abs(wave[_REACH]) < rules.min_amplitude * sd or not wave[_REACH]:
                refused["too small"] += 1
            elif not rules.min_width <= _width(wave) <= rules.max_width:
                refused["too narrow or too wide"] += 1
            else:
                own = sums.setdefault((int(channel), bool(wave[_REACH] > 0)), _Sums())
                own.count += 1
                own.values += wave, wave**2
    refused["at a fault"] = dropped.total()
    averages = []
    for (channel, positive), own in sorted(
        sums.items(), key=lambda item: (-item[1].count, item[0])
    ):
        (mean, square), name = own.values / own.count, prepared.derivations[channel].name
        sd = np.sqrt((square - mean**2).clip(min=0))
        averages.append(Average(name, "positive" if positive else "negative", own.count, mean, sd))
    return averages, refused


def _around_peak(window: np.ndarray, event: Event) -> np.ndarray:
    reach = min(_REACH, round(500 * event.duration) + _BESIDE)
    first = len(window) // 2 - reach
    peak = first + int(abs(window[first : first + 2 * reach]).argmax())
    return window[peak - _REACH : peak + _REACH].astype(np.float64)


def _width(wave: np.ndarray) -> float:
    low = np.pad(wave / wave[_REACH] < 0.5, 1, constant_values=True)
    return float(low[_REACH + 1 :].argmax() + low[_REACH + 1 :: -1].argmax() - 1) / 1000
