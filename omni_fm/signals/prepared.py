"""Decide how one recording will be cut into windows, before any window is read.

``prepare`` applies the user's preprocessing settings (the *spec*) to a recording. It chooses the
channels, the montage and the notch frequency, and warns about what looks wrong. It reads only a
few seconds of the signal. ``windows.py`` then does the cutting.

- An *input* is a channel as the file stores it. Its ``left_out`` holds the reason why it is not
  used, or None if it is used.
- A *derivation* is a channel after the montage.
- A *segment* is a stretch of the recording without a gap.
- Windows either lie on a regular *grid*, or are centred on events, which are then called *centre
  events*. The setting ``centre_on`` lists the labels of those events.
- The *modality* is "scalp" or "ieeg".
- An event's *facts* are the other columns of its row in an event table.
"""

import math
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Event, Recording, Segment
from omni_fm.signals import channel_names
from omni_fm.signals.montages import Derivation, make_derivations
from omni_fm.signals.preprocessing import Preprocessing, ResolvedPreprocessing
from omni_fm.signals.selection import Input, select_channels
from omni_fm.signals.survey import CREDIBLE_MICROVOLTS, Survey

MAX_WINDOW_VALUES = 2**26  # samples in one window, over all channels
# An event that ends more than this after the recording suggests durations in another unit.
_MAX_OVERRUN_SECONDS = 60

# Where a window lies:
#   start    its first sample within its segment, at the windows' sampling rate
#   channel  its index into PreparedRecording.derivations, or ALL_CHANNELS
#   event    its event's index into PreparedRecording.centre_events, or -1 for a window on the grid
WINDOW_POSITION = np.dtype([("start", np.int64), ("channel", np.int32), ("event", np.int32)])
ALL_CHANNELS = -1


@dataclass(frozen=True)
class PreparedRecording:
    """A recording, with everything that determines its windows.

    Attributes
    ----------
    recording : Recording
        The open signal, and what the corpus and the user's tables say about it.
    settings : ResolvedPreprocessing
        The preprocessing settings, with the defaults of the recording's modality filled in.
    inputs : list of Input
        Every stored channel, including those that are left out.
    derivations : list of Derivation
        The channels of the windows, in order.
    events : list of Event
        The events in order of onset, with their channels named as after the montage.
    notch : float or None
        The line frequency to remove, in Hz.
    warnings : list of str
        Messages for the user about this recording.
    survey : Survey
        A few short excerpts of the signal.
    """

    recording: Recording
    settings: ResolvedPreprocessing
    inputs: list[Input]
    derivations: list[Derivation]
    events: list[Event]
    notch: float | None
    warnings: list[str]
    survey: Survey

    @property
    def channel_names(self) -> list[str]:
        """The names of the windows' channels, which are those after the montage."""
        return [derivation.name for derivation in self.derivations]

    @property
    def used_inputs(self) -> list[Input]:
        """The stored channels that must be read to make the windows."""
        return [channel for channel in self.inputs if not channel.left_out]

    @property
    def duration(self) -> float:
        """The seconds of signal, without the gaps."""
        return sum(segment.duration for segment in self.recording.signal.segments)

    @cached_property
    def centre_events(self) -> list[int]:
        """The indices into ``events`` of the events whose label matches ``centre_on``."""
        patterns = [pattern.lower() for pattern in self.settings.centre_on]
        if not patterns:
            return []
        return [
            position
            for position, event in enumerate(self.events)
            if any(fnmatchcase(event.label.lower(), pattern) for pattern in patterns)
        ]

    @cached_property
    def _centred_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre events' midpoints in seconds, sorted, and a ``WINDOW_POSITION`` for each.

        ``start`` is left at 0, because it depends on the segment. ``window_positions`` sets it.
        """
        channels = {derivation.name: index for index, derivation in enumerate(self.derivations)}
        entries = []
        for number, position in enumerate(self.centre_events):
            event = self.events[position]
            if event.channel is None or self.settings.multichannel:
                channel = ALL_CHANNELS
            elif event.channel in channels:
                channel = channels[event.channel]
            else:
                continue  # the event's channel is not in use
            entries.append((event.onset + event.duration / 2, channel, number))
        entries.sort()
        midpoints = np.array([midpoint for midpoint, _, _ in entries])
        windows = [(0, channel, number) for _, channel, number in entries]
        return midpoints, np.array(windows, WINDOW_POSITION)

    def on_a_grid(self) -> "PreparedRecording":
        """Return a copy whose windows cover the recording without overlap, and ignore events."""
        changes = {"centre_on": [], "stride": self.settings.window}
        return replace(self, settings=self.settings.model_copy(update=changes))

    def length(self, segment: Segment) -> int:
        """Return the number of samples in a segment, at the windows' sampling rate."""
        return _count_samples(segment.duration, self.settings.sfreq)

    @cached_property
    def segment_onsets(self) -> np.ndarray:
        """When each stretch without a gap begins, in seconds on the recording's clock."""
        return np.array([segment.onset for segment in self.recording.signal.segments])

    def window_positions(self, segment: Segment) -> np.ndarray:
        """Return the ``WINDOW_POSITION`` of each window that fits in a segment, in time order."""
        settings = self.settings
        last_start = self.length(segment) - settings.samples
        if settings.centre_on:
            midpoints, all_positions = self._centred_windows
            first, stop = np.searchsorted(midpoints, [segment.onset, segment.end])
            positions = all_positions[first:stop].copy()
            midpoint_samples = (midpoints[first:stop] - segment.onset) * settings.sfreq
            positions["start"] = np.rint(midpoint_samples - settings.samples / 2)
        else:
            step = settings.stride * settings.sfreq
            # Try one window more than seems to fit, because its start may be rounded down.
            n_candidates = max(0, math.floor(last_start / step) + 2)
            positions = np.full(n_candidates, -1, WINDOW_POSITION)  # all channels, and no event
            positions["start"] = np.rint(np.arange(n_candidates) * step)
        return positions[(positions["start"] >= 0) & (positions["start"] <= last_start)]


def prepare(recording: Recording, spec: Preprocessing) -> PreparedRecording:
    """Choose the channels and the settings for one recording.

    Raises an ``InputError`` with the reason if the recording can give no window.
    """
    warnings = [*recording.signal.warnings, *recording.warnings]
    inputs, modality = select_channels(recording, spec, warnings)
    if modality is None:
        names = listing((channel.name for channel in inputs), 4)
        raise InputError(
            f"The channel names ({names}) do not show whether the recording is scalp or "
            "intracranial EEG. Pass --modality scalp or --modality ieeg."
        )
    settings = validate(ResolvedPreprocessing, spec.filled_in(modality), "the spec")
    derivations = make_derivations(inputs, settings, warnings)
    if settings.montage != "average":  # the average needs every usable channel
        used_positions = {
            channel.position for derivation in derivations for channel in derivation.inputs
        }
        for channel in inputs:
            if not channel.left_out and channel.position not in used_positions:
                channel.left_out = "not in the montage or the list of channels"
    _check_window_size(recording, settings, len(derivations))

    used_inputs = [channel for channel in inputs if not channel.left_out]
    survey = Survey(recording.signal, used_inputs)
    warnings += _unit_warnings(used_inputs, survey)
    events = _events_after_montage(recording, derivations, settings, warnings)
    warnings += _event_warnings(recording, settings)
    notch = _choose_notch(recording, settings, survey, warnings)
    return PreparedRecording(
        recording, settings, inputs, derivations, events, notch, warnings, survey
    )


def prepare_assuming_ieeg(recording: Recording, spec: Preprocessing) -> PreparedRecording:
    """Like ``prepare``, but treat a recording of unknown modality as intracranial.

    This is for work that does not use the modality's default sampling rate or window length.
    """
    _, modality = select_channels(recording, spec, warnings=[])
    if modality is None:
        spec = spec.model_copy(update={"modality": "ieeg"})
    return prepare(recording, spec)


def _count_samples(seconds: float, sfreq: float) -> int:
    # The small addition keeps a rounding error from costing a whole sample.
    return math.floor(seconds * sfreq + 1e-6)


def _check_window_size(
    recording: Recording, settings: ResolvedPreprocessing, n_channels: int
) -> None:
    segments = recording.signal.segments
    longest = max((segment.duration for segment in segments), default=0.0)
    if _count_samples(longest, settings.sfreq) < settings.samples:
        stretch = "The recording"
        if len(segments) > 1:
            stretch = "The recording's longest stretch without a gap"
        raise InputError(
            f"{stretch} lasts {longest:g} s, which is shorter than a window of "
            f"{settings.window:g} s. Set a shorter one with window=SECONDS."
        )
    if n_channels * settings.samples > MAX_WINDOW_VALUES:
        raise InputError(
            f"A window of {settings.window:g} s over the recording's {n_channels} channels has "
            f"more than {MAX_WINDOW_VALUES:,} samples. Set a shorter window, or a lower sfreq."
        )


def _unit_warnings(used_inputs: list[Input], survey: Survey) -> list[str]:
    warnings = []
    without_unit = [channel.name for channel in used_inputs if channel.unit is None]
    if without_unit:
        warnings.append(
            f"No known unit is stated for {listing(without_unit, 3)}, so values are taken as µV. "
            "Give the unit with unit=V, unit=mV or unit=uV."
        )
    amplitude = survey.amplitude()
    lowest, highest = CREDIBLE_MICROVOLTS
    if amplitude and not lowest <= amplitude <= highest:
        warnings.append(
            f"The recording's typical amplitude is {amplitude:.2g} µV, which is not credible. "
            "Check its unit."
        )
    return warnings


def _choose_notch(
    recording: Recording, settings: ResolvedPreprocessing, survey: Survey, warnings: list[str]
) -> float | None:
    """Return the line frequency to remove in Hz, or None for no notch filter."""
    if settings.notch == "off":
        return None
    frequency: float | None
    if settings.notch == "auto":
        measured = survey.line_frequency()
        frequency = recording.line_frequency or measured
        if measured and frequency != measured:
            warnings.append(
                f"The recording's sidecar gives a line frequency of {frequency:g} Hz, which is "
                f"used, but the spectrum has a line at {measured:g} Hz. To remove that one, set "
                f"notch={measured:g}."
            )
    else:
        frequency = float(settings.notch)
    # The notch must be more than 1 Hz away from 0 and from the windows' Nyquist frequency.
    if frequency and 1 < frequency < settings.sfreq / 2 - 1:
        return frequency
    return None


def _events_after_montage(
    recording: Recording,
    derivations: list[Derivation],
    settings: ResolvedPreprocessing,
    warnings: list[str],
) -> list[Event]:
    """Give each event's channel the name that it has after the montage.

    An event on one contact is copied to each bipolar pair that includes the contact.
    """
    is_scalp = settings.modality == "scalp"
    input_names = channel_names.make_unique(channel.name for channel in recording.signal.channels)
    input_matcher = channel_names.Matcher(input_names, is_scalp)
    derivation_names = [derivation.name for derivation in derivations]
    derivation_matcher = channel_names.Matcher(derivation_names, is_scalp)

    new_names: dict[str | None, list[str | None]] = {None: [None]}  # None means all channels
    unknown_names = []
    for name in sorted({event.channel for event in recording.events if event.channel}):
        derivation_position = derivation_matcher.find(name)
        if derivation_position is not None:
            new_names[name] = [derivation_names[derivation_position]]
            continue
        input_position = input_matcher.find(name)
        pair_names: list[str | None] = [
            derivation.name
            for derivation in derivations
            if any(channel.position == input_position for channel in derivation.inputs)
        ]
        new_names[name] = pair_names or [name]
        if input_position is None:
            unknown_names.append(name)
    if unknown_names:
        warnings.append(
            f"Some events are on the channel(s) {listing(unknown_names, 4)}, which no window has."
        )
    events = [
        replace(event, channel=new_name)
        for event in recording.events
        for new_name in new_names[event.channel or None]
    ]
    return sorted(events, key=lambda event: event.onset)


def _event_warnings(recording: Recording, settings: ResolvedPreprocessing) -> list[str]:
    """Warn about events that come from another montage, or whose times do not fit."""
    warnings = []
    montages = {str(event.facts.get("montage") or settings.montage) for event in recording.events}
    other_montages = montages - {settings.montage}
    if other_montages:
        warnings.append(
            f"The recording's events were found with montage={min(other_montages)}, and these "
            f"windows have montage={settings.montage}. Use one montage for both."
        )

    end = max(segment.end for segment in recording.signal.segments)
    outside = [
        event for event in recording.events if event.onset > end or event.onset + event.duration < 0
    ]
    if outside:
        warnings.append(
            f"{len(outside):,} event(s) lie outside the recording's {end:g} s, such as "
            f"'{outside[0].label}' at {outside[0].onset:g} s. Onsets are seconds from the start "
            "of the recording."
        )

    # A corpus's reader sets the fact "doubtful" on events whose times it knows to be unreliable.
    too_long = [
        event
        for event in recording.events
        if event.onset <= end  # it starts before the recording ends
        and event.onset + event.duration - _MAX_OVERRUN_SECONDS > end  # and ends long after
        and not event.facts.get("doubtful")
    ]
    if too_long:
        warnings.append(
            f"{len(too_long):,} event(s) last far beyond the recording's {end:g} s, such as "
            f"'{too_long[0].label}' of {too_long[0].duration:g} s. Durations are seconds."
        )
    return warnings
