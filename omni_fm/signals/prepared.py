"""Applies a spec to one recording's header and facts, before any window is cut."""

import math
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Event, Recording, Segment
from omni_fm.signals import channel_names
from omni_fm.signals.montages import Derivation, derive
from omni_fm.signals.preprocessing import Preprocessing, Resolved
from omni_fm.signals.selection import Input, select
from omni_fm.signals.survey import CREDIBLE_MICROVOLTS, Survey

MAX_WINDOW_VALUES = 2**26

# Where a window lies. Its channel is -1 if it has all. Its event counts the recording's centre
# events, and is -1 on the grid.
PLACE = np.dtype([("start", np.int64), ("channel", np.int32), ("event", np.int32)])


@dataclass(frozen=True)
class Prepared:
    """All that decides a recording's windows."""

    recording: Recording
    settings: Resolved
    inputs: list[Input]
    derivations: list[Derivation]
    events: list[Event]
    notch: float | None
    warnings: list[str]
    survey: Survey

    @property
    def needed(self) -> list[Input]:
        return [channel for channel in self.inputs if not channel.left_out]

    @property
    def duration(self) -> float:
        """The seconds of signal, without the gaps."""
        return sum(segment.duration for segment in self.recording.signal.segments)

    @cached_property
    def centres(self) -> list[int]:
        """The positions of the events that the spec centres windows on."""
        patterns = [pattern.lower() for pattern in self.settings.centre_on]
        return [
            position
            for position, event in enumerate(self.events if patterns else [])
            if any(fnmatchcase(event.label.lower(), pattern) for pattern in patterns)
        ]

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of the centre events that have a channel in use, and their places."""
        channels: dict[str | None, int] = {d.name: i for i, d in enumerate(self.derivations)}
        found = []
        for number, event in enumerate(self.events[position] for position in self.centres):
            whole = event.channel is None or self.settings.multichannel
            if whole or event.channel in channels:
                channel = -1 if whole else channels[event.channel]
                found.append((event.onset + event.duration / 2, (0, channel, number)))
        found.sort()
        return np.array([row[0] for row in found]), np.array([row[1] for row in found], PLACE)

    def on_a_grid(self) -> "Prepared":
        """Cover the recording with windows, in place of centring them on events."""
        changes = {"centre_on": [], "stride": self.settings.window}
        return replace(self, settings=self.settings.model_copy(update=changes))

    def length(self, segment: Segment) -> int:
        """Count a segment's samples at the windows' rate."""
        return math.floor(segment.duration * self.settings.sfreq + 1e-6)

    def places(self, segment: Segment) -> np.ndarray:
        """List the windows that fit in a segment, by their first sample within it."""
        settings = self.settings
        last = self.length(segment) - settings.samples
        if not settings.centre_on:
            step = settings.stride * settings.sfreq
            starts = np.rint(np.arange(max(0, math.floor(last / step) + 2)) * step)
            places = np.full(len(starts), -1, PLACE)
            places["start"] = starts
        else:
            middles, places = self._centred
            within = slice(*np.searchsorted(middles, [segment.onset, segment.end]))
            places = places[within].copy()
            offsets = (middles[within] - segment.onset) * settings.sfreq
            places["start"] = np.rint(offsets - settings.samples / 2)
        return places[(places["start"] >= 0) & (places["start"] <= last)]


def prepare(recording: Recording, spec: Preprocessing) -> Prepared:
    """Choose the channels and settings. An ``InputError`` says why there can be no window."""
    warnings = [*recording.signal.warnings, *recording.warnings]
    inputs, modality = select(recording, spec, warnings)
    if modality is None:
        raise InputError(
            f"Its channel names ({listing((c.name for c in inputs), 4)}) do not show whether it "
            "is scalp or intracranial EEG. Pass --modality scalp or --modality ieeg."
        )
    settings = validate(Resolved, spec.filled_in(modality), "the spec")
    derivations = derive(inputs, settings, warnings)
    if settings.montage != "average":
        used = {channel.position for derivation in derivations for channel in derivation.inputs}
        for channel in inputs:
            if not channel.left_out and channel.position not in used:
                channel.left_out = "not in the montage or the list of channels"
    _check_size(recording, settings, len(derivations))

    needed = [channel for channel in inputs if not channel.left_out]
    survey = Survey(recording.signal, needed)
    warnings += _unit_warnings(needed, survey)
    events = _events(recording, derivations, settings, warnings)
    notch = _notch(recording, settings, survey, warnings)
    return Prepared(recording, settings, inputs, derivations, events, notch, warnings, survey)


def prepare_assuming_ieeg(recording: Recording, spec: Preprocessing) -> Prepared:
    """For work that takes no default from the modality. One that nothing shows counts as iEEG."""
    shown = select(recording, spec, [])[1]
    return prepare(recording, spec if shown else spec.model_copy(update={"modality": "ieeg"}))


def _check_size(recording: Recording, settings: Resolved, channels: int) -> None:
    segments = recording.signal.segments
    longest = max((segment.duration for segment in segments), default=0.0)
    if math.floor(longest * settings.sfreq + 1e-6) < settings.samples:
        what = "Its longest stretch without a gap" if len(segments) > 1 else "It"
        raise InputError(
            f"{what} lasts {longest:g} s, which is shorter than a window of {settings.window:g} s. "
            "Set a shorter one with window=SECONDS."
        )
    if channels * settings.samples > MAX_WINDOW_VALUES:
        raise InputError(
            f"A window of {settings.window:g} s over its {channels} channels has more than "
            f"{MAX_WINDOW_VALUES:,} samples. Set a shorter window, or a lower sfreq."
        )


def _unit_warnings(needed: list[Input], survey: Survey) -> list[str]:
    warnings = []
    if unstated := [channel.name for channel in needed if channel.unit is None]:
        warnings.append(
            f"No known unit is stated for {listing(unstated, 3)}, so values are taken as µV. "
            "Give the unit with unit=V, unit=mV or unit=uV."
        )
    amplitude = survey.amplitude()
    if amplitude and not CREDIBLE_MICROVOLTS[0] <= amplitude <= CREDIBLE_MICROVOLTS[1]:
        warnings.append(
            f"Its typical amplitude is {amplitude:.2g} µV, which is not credible. Check its unit."
        )
    return warnings


def _notch(
    recording: Recording, settings: Resolved, survey: Survey, warnings: list[str]
) -> float | None:
    if settings.notch == "off":
        return None
    if settings.notch != "auto":
        line: float | None = float(settings.notch)
    else:
        seen = survey.line_frequency()
        line = recording.line_frequency or seen
        if seen and line != seen:
            warnings.append(
                f"Its sidecar gives a line frequency of {line:g} Hz, which is used, but its "
                f"spectrum has a line at {seen:g} Hz. To remove that one, set notch={seen:g}."
            )
    return line if line and 1 < line < settings.sfreq / 2 - 1 else None


def _events(
    recording: Recording, derivations: list[Derivation], settings: Resolved, warnings: list[str]
) -> list[Event]:
    """Give each event the name of its channel in the windows, once per pair that has it."""
    scalp = settings.modality == "scalp"
    names = channel_names.distinct(channel.name for channel in recording.signal.channels)
    stored = channel_names.Matcher(names, scalp)
    derived = channel_names.Matcher((d.name for d in derivations), scalp)
    renamed: dict[str | None, list[str | None]] = {None: [None]}
    unknown = []
    for name in sorted({event.channel for event in recording.events if event.channel}):
        own, position = derived.find(name), stored.find(name)
        if own is not None:
            renamed[name] = [derivations[own].name]
            continue
        pairs = [d.name for d in derivations if any(c.position == position for c in d.inputs)]
        renamed[name] = [*pairs] or [name]
        if position is None:
            unknown.append(name)
    if unknown:
        warnings.append(f"Events name {listing(unknown, 4)}, which no window has as its channel.")
    if others := {str(e.facts.get("montage") or settings.montage) for e in recording.events} - {
        settings.montage
    }:
        warnings.append(
            f"Its events were found with montage={min(others)}, and these windows have "
            f"montage={settings.montage}. Use one montage for both."
        )
    end = max(segment.end for segment in recording.signal.segments)
    if outside := [e for e in recording.events if e.onset > end or e.onset + e.duration < 0]:
        warnings.append(
            f"{len(outside):,} of its events lie outside its {end:g} s, such as "
            f"'{outside[0].label}' at {outside[0].onset:g} s. Onsets are seconds from its start."
        )
    if long := [
        e
        for e in recording.events
        if e.onset <= end < e.onset + e.duration - 60 and not e.facts.get("doubtful")
    ]:
        warnings.append(
            f"{len(long):,} of its events last far beyond its {end:g} s, such as "
            f"'{long[0].label}' of {long[0].duration:g} s. Durations are seconds."
        )
    events = [
        replace(e, channel=name) for e in recording.events for name in renamed[e.channel or None]
    ]
    return sorted(events, key=lambda event: event.onset)
