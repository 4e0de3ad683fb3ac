"""Average the spikes of each channel around their peaks, as in Falach et al. (2024, Figure 3E).

A window of one second is cut around the middle of each event. The *peak* is the sample that lies
farthest from the channel's mean, and the *waveform* is the 500 ms around the peak. Waveforms that
are too small, too narrow or too wide are left out. The rest are averaged for each channel, with
positive and negative peaks apart.

A ``PreparedRecording`` is an open recording whose channels and preprocessing have been chosen. Its
*derivations* are the channels after the montage. The *shard spec* holds the preprocessing settings,
and its key ``centre_on`` lists the labels of the events that get a window. ``"*"`` matches every
label.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pydantic import Field

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Options, validate
from omni_fm.extension.recordings import Event
from omni_fm.recipes.layers import merge
from omni_fm.report.waveforms import AverageWaveform
from omni_fm.shards.context import channel_statistics_of_recording
from omni_fm.signals.faults import Fault
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import cut_windows

_SFREQ = 1000  # Hz, so the numbers of samples below are also milliseconds
_HALF_LENGTH = 250  # the samples of a waveform before its peak
_SEARCH_MARGIN = 125  # how far outside its event a peak may lie
# How far from its event's middle a peak may lie. Beyond this, the waveform would leave the window.
_MAX_PEAK_SHIFT = 250

PEAK_INDEX = _HALF_LENGTH
TIMES = np.arange(-_HALF_LENGTH, _HALF_LENGTH) / _SFREQ  # seconds from the peak

# Keys of the shard spec. Users may change the defaults, but not the fixed values.
_DEFAULT_SPEC_VALUES: dict[str, Any] = {"highpass": 0.1, "centre_on": ["*"]}
_FIXED_SPEC_VALUES: dict[str, Any] = {
    "sfreq": _SFREQ,
    "window": 1.0,
    "stride": None,
    "multichannel": False,
}


class WaveformRules(Options):
    """The rules that an event must meet to be averaged."""

    min_probability: float = Field(
        0.8,
        ge=0,
        le=1,
        description="An event's probability must be above this. Events without one always pass.",
    )
    min_amplitude: float = Field(
        3,
        ge=0,
        description="The smallest peak, in standard deviations of its channel from the mean.",
    )
    min_width: float = Field(
        0.02, ge=0, description="The smallest width at half of the peak's height, in seconds."
    )
    max_width: float = Field(
        0.1, gt=0, description="The largest width at half of the peak's height, in seconds."
    )


@dataclass
class _RunningAverage:
    """Sums of waveforms, so that the memory does not grow with the number of events."""

    count: int = 0
    total: np.ndarray = field(default_factory=lambda: np.zeros(len(TIMES)))
    total_of_squares: np.ndarray = field(default_factory=lambda: np.zeros(len(TIMES)))

    def add(self, waveform: np.ndarray) -> None:
        self.count += 1
        self.total += waveform
        self.total_of_squares += waveform**2

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.total / self.count
        variance = self.total_of_squares / self.count - mean**2
        return mean, np.sqrt(variance.clip(min=0))


def split_overrides(overrides: Mapping[str, Any]) -> tuple[WaveformRules, dict[str, Any]]:
    """Divide the overrides into the rules and the values for the shard spec."""
    rule_keys = WaveformRules.model_fields.keys()
    rule_values = {key: value for key, value in overrides.items() if key in rule_keys}
    spec_values = {key: value for key, value in overrides.items() if key not in rule_keys}
    rules = validate(WaveformRules, rule_values, "waveforms")
    if conflicts := sorted(spec_values.keys() & _FIXED_SPEC_VALUES.keys()):
        raise InputError(f"waveforms does not take {conflicts[0]}. Leave it out.")
    return rules, merge(_DEFAULT_SPEC_VALUES, spec_values) | _FIXED_SPEC_VALUES


def is_probable(event: Event, rules: WaveformRules) -> bool:
    """Tell whether an event passes ``min_probability``. An event without a probability passes."""
    # An event's facts are the extra columns of its row in the table of events.
    probability = event.facts.get("probability")
    if probability is None:
        return True
    if isinstance(probability, str) or not 0 <= probability <= 1:
        raise InputError(f"An event has the probability {probability}. Give numbers from 0 to 1.")
    return probability > rules.min_probability


def average_waveforms(
    prepared: PreparedRecording, rules: WaveformRules
) -> tuple[list[AverageWaveform], Counter[str]]:
    """Return the averages, those with most events first, and the rejected events by reason."""
    # One row for each channel, which starts with its mean and SD. They are measured on windows that
    # cover the whole recording (a grid), and not only on the windows around the events.
    channel_statistics = channel_statistics_of_recording(prepared.on_a_grid())
    # The keys are the channel's position, and whether the peak is positive.
    running_averages: dict[tuple[int, bool], _RunningAverage] = {}
    rejected: Counter[str] = Counter()
    # `cut_windows` skips the windows with flat, missing or saturated signal, and counts them in
    # `faulty_windows` as it goes, by channel and kind of fault.
    faulty_windows: Counter[tuple[int, Fault]] = Counter()
    for windows in cut_windows(prepared, faulty_windows):
        for signal, channel, event_number in zip(
            windows.signals, windows.channels, windows.events, strict=True
        ):
            channel_mean, channel_sd = channel_statistics[channel, :2]
            # `centre_events` has the positions, in `events`, of the events that get a window.
            event = prepared.events[prepared.centre_events[event_number]]
            waveform = _cut_around_peak(signal[0] - channel_mean, event)
            peak = waveform[PEAK_INDEX]
            if abs(peak) < rules.min_amplitude * channel_sd or peak == 0:
                rejected["too small"] += 1
            elif not rules.min_width <= _width_at_half_height(waveform) <= rules.max_width:
                rejected["too narrow or too wide"] += 1
            else:
                key = (int(channel), bool(peak > 0))
                running_averages.setdefault(key, _RunningAverage()).add(waveform)
    rejected["near flat, missing or saturated signal"] = faulty_windows.total()

    averages = []
    most_events_first = sorted(
        running_averages, key=lambda key: (-running_averages[key].count, key)
    )
    for position, is_positive in most_events_first:
        sums = running_averages[position, is_positive]
        name = prepared.derivations[position].name
        sign = "positive" if is_positive else "negative"
        mean, sd = sums.mean_and_sd()
        averages.append(AverageWaveform(name, sign, sums.count, mean, sd))
    return averages, rejected


def _cut_around_peak(window: np.ndarray, event: Event) -> np.ndarray:
    """Find the peak near the middle of a window, and return the waveform around that peak."""
    half_event = round(_SFREQ / 2 * event.duration)
    max_shift = min(_MAX_PEAK_SHIFT, half_event + _SEARCH_MARGIN)
    first = len(window) // 2 - max_shift
    peak = first + int(abs(window[first : first + 2 * max_shift]).argmax())
    return window[peak - _HALF_LENGTH : peak + _HALF_LENGTH].astype(np.float64)


def _width_at_half_height(waveform: np.ndarray) -> float:
    """Return for how many seconds around its peak the waveform stays above half of the peak."""
    # The padding ends the search at the edges of a waveform that never falls below half.
    is_low = np.pad(waveform / waveform[PEAK_INDEX] < 0.5, 1, constant_values=True)
    peak = PEAK_INDEX + 1
    samples_after = is_low[peak:].argmax()
    samples_before = is_low[peak::-1].argmax()
    return float(samples_after + samples_before - 1) / _SFREQ  # both counts include the peak
