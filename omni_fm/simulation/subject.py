"""Simulate one subject with epilepsy: their traits, their recording and the events in it.

A recording is a 1/f background with rhythms that follow wake and sleep. Seizures, spikes,
high-frequency oscillations (HFOs) and artifacts are added to it, and listed as events. Seizures are
larger, and spikes more frequent, on the channels of the seizure *onset zone*.

Until the last step scales them to µV, amplitudes are multiples of the background's standard
deviation. Random numbers are drawn in a fixed order. A change of that order changes every cohort.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from omni_fm.extension.recordings import Event, Modality
from omni_fm.simulation import waveforms

SCALP_CHANNELS = (
    *("Fp1", "F7", "T7", "P7", "Fp2", "F8", "T8", "P8", "Cz", "O1"),
    *("O2", "F3", "C3", "P3", "F4", "C4", "P4", "Fz", "Pz"),
)
CONTACTS_PER_ELECTRODE = 4
_REGIONS = "AHPFTOISBCDGJKMN"  # each has one electrode on the left and one on the right
MAX_CONTACTS = 2 * len(_REGIONS) * CONTACTS_PER_ELECTRODE
SFREQ: dict[Modality, int] = {"scalp": 250, "ieeg": 2000}
_TYPICAL_AMPLITUDE: dict[Modality, int] = {"scalp": 15, "ieeg": 45}  # µV


class _EventRates(NamedTuple):
    """Events per minute of sleep, on one channel."""

    spikes: float
    spike_hfos: float  # spikes that carry an HFO
    plain_hfos: float  # HFOs without a spike
    artifacts: float
    spindles: float


_OUTSIDE_ONSET_ZONE = _EventRates(
    spikes=0.5, spike_hfos=0.2, plain_hfos=3.0, artifacts=0.6, spindles=6.0
)
_IN_ONSET_ZONE = _OUTSIDE_ONSET_ZONE._replace(spikes=10.0, spike_hfos=6.0)
_HEALTHY_RIPPLES_PER_MINUTE = (5.0, 20.0)  # the range over subjects
_MIN_SFREQ_FOR_HFOS = 600  # HFOs reach 280 Hz, and would alias at a lower sampling rate
_N_WAKE_AND_SLEEP_PERIODS = 6
_LONGEST_SEIZURE_SECONDS = 90


@dataclass(frozen=True)
class Subject:
    """The traits of one simulated subject.

    Attributes
    ----------
    modality : {"scalp", "ieeg"}
        Scalp or intracranial EEG.
    channels : list of str
        The channel names.
    sfreq : int
        The sampling rate in Hz.
    onset_zone, resected : ndarray of bool, shape (n_channels,)
        The channels where seizures begin, and those that surgery removes.
    line_frequency : int
        The mains frequency in Hz.
    exponent : float
        The background's power falls as ``1 / f**exponent``.
    amplitude : float
        The background's standard deviation in µV, around which the channels vary.
    alpha_frequency, seizure_frequency : float
        The frequency of the alpha rhythm, and that at a seizure's onset, in Hz.
    healthy_ripples : ndarray, shape (n_channels,)
        Additional HFOs without a spike, per minute of sleep.
    interictal : bool
        Whether the recording has no seizures, and clearer spikes and HFOs.
    focal : bool
        Whether seizures stay in the onset zone.
    """

    modality: Modality
    channels: list[str]
    sfreq: int
    onset_zone: np.ndarray
    resected: np.ndarray
    line_frequency: int
    exponent: float
    amplitude: float
    alpha_frequency: float
    seizure_frequency: float
    healthy_ripples: np.ndarray
    interictal: bool = False
    focal: bool = False

    @property
    def seizure_free(self) -> bool:
        """The outcome of surgery, which succeeds if it removes the whole onset zone."""
        return bool(self.resected[self.onset_zone].all())


def draw_subject(
    rng: Generator,
    modality: Modality,
    n_channels: int,
    seizure_free: bool,
    zone: range | None = None,
) -> Subject:
    """Draw a subject's traits. ``zone`` has the channel numbers of the onset zone.

    By default, the onset zone is a quarter of the channels, next to each other at a random place.
    If ``seizure_free``, the resection covers the onset zone and one neighbouring channel. Otherwise
    it misses part of the zone.
    """
    zone_start = int(rng.integers(n_channels))  # always drawn, to keep the order of random numbers
    zone_size = max(1, n_channels // 4)
    if zone is not None:
        zone_start, zone_size = zone.start, len(zone)
    offsets = (np.arange(n_channels) - zone_start) % n_channels  # the zone may wrap around
    if seizure_free:
        resected = offsets <= zone_size
    else:
        resected = (offsets > zone_size // 2) & (offsets <= zone_size + 1)
    return Subject(
        modality=modality,
        channels=_channel_names(modality, n_channels),
        sfreq=SFREQ[modality],
        onset_zone=offsets < zone_size,
        resected=resected,
        line_frequency=int(rng.choice([50, 60])),
        exponent=rng.uniform(1.3, 1.8),
        amplitude=_TYPICAL_AMPLITUDE[modality] * rng.lognormal(0, 0.3),
        alpha_frequency=rng.uniform(8.5, 11.5),
        seizure_frequency=rng.uniform(5, 8),
        healthy_ripples=np.zeros(n_channels),
    )


def _channel_names(modality: Modality, n_channels: int) -> list[str]:
    """Return 10-20 names, or the contacts of depth electrodes: LA1 to LA4, RA1 to RA4, LH1..."""
    if modality == "scalp":
        return list(SCALP_CHANNELS[:n_channels])
    names = []
    for number in range(n_channels):
        electrode, contact = divmod(number, CONTACTS_PER_ELECTRODE)
        side = "LR"[electrode % 2]
        region = _REGIONS[electrode // 2]
        names.append(f"{side}{region}{contact + 1}")
    return names


def as_interictal(rng: Generator, subject: Subject) -> Subject:
    """Return the subject as recorded between seizures, for testing spike and HFO detectors.

    A healthy region as large as the onset zone gets many ripples, so that counting HFOs does not
    find the zone. The resection has the same size for both outcomes of surgery, so that its size
    does not predict the outcome.
    """
    zone_size = subject.onset_zone.sum()
    healthy_channels = np.flatnonzero(~subject.onset_zone)
    ripple_channels = np.roll(healthy_channels, rng.integers(len(healthy_channels)))[:zone_size]
    healthy_ripples = np.zeros(len(subject.channels))
    healthy_ripples[ripple_channels] = rng.uniform(*_HEALTHY_RIPPLES_PER_MINUTE)

    resected = subject.onset_zone | np.roll(subject.onset_zone, 1)  # the zone and one neighbour
    if not subject.seizure_free:
        resected = np.roll(resected, rng.integers(1, zone_size + 1))
    return replace(subject, resected=resected, healthy_ripples=healthy_ripples, interictal=True)


def simulate_recording(
    rng: Generator, subject: Subject, seconds: int
) -> tuple[np.ndarray, list[Event]]:
    """Return the signals in µV, shape (n_channels, n_times), and their events in order of onset."""
    sfreq = subject.sfreq
    n_times = seconds * sfreq
    events = _draw_wake_and_sleep(rng, seconds)
    asleep = np.zeros(n_times)  # 1 during sleep, and 0 during wake
    for event in events:
        if event.label == "sleep":
            asleep[round(event.onset * sfreq) : round((event.onset + event.duration) * sfreq)] = 1
    seizures = _draw_seizures(rng, seconds)  # always drawn, to keep the order of random numbers
    if subject.interictal:
        seizures = []
    events += seizures

    line_noise = np.sin(2 * np.pi * subject.line_frequency * np.arange(n_times) / sfreq)
    signals = np.empty((len(subject.channels), n_times))
    for channel, signal in enumerate(signals):
        signal[:] = _ongoing_activity(rng, subject, asleep) + rng.uniform(0.1, 0.6) * line_noise
        events += _add_transients(rng, subject, channel, signal, asleep)
    for seizure in seizures:
        for signal, in_onset_zone in zip(signals, subject.onset_zone, strict=True):
            wave = waveforms.seizure(rng, sfreq, seizure.duration, subject.seizure_frequency)
            amplitude = 2.5 if in_onset_zone else rng.uniform(0.6, 1.6)
            if in_onset_zone or not subject.focal:
                _add_wave(signal, round(seizure.onset * sfreq), wave * amplitude)
    gains = subject.amplitude * rng.lognormal(0, 0.2, (len(signals), 1))
    return signals * gains, sorted(events, key=lambda event: event.onset)


def _draw_wake_and_sleep(rng: Generator, seconds: int) -> list[Event]:
    """Fill the recording with alternating periods of wake and sleep."""
    lengths = rng.uniform(0.7, 1.3, _N_WAKE_AND_SLEEP_PERIODS)
    edges = np.round(np.append(0, np.cumsum(lengths)) * seconds / lengths.sum(), 1).tolist()
    first_state = rng.integers(2)
    periods = []
    for number in range(_N_WAKE_AND_SLEEP_PERIODS):
        label = "wake" if (first_state + number) % 2 == 0 else "sleep"
        periods.append(Event(edges[number], edges[number + 1] - edges[number], label))
    return periods


def _draw_seizures(rng: Generator, seconds: int) -> list[Event]:
    """Draw one seizure in each half of the recording."""
    seizures = []
    for half_start in (0, 0.5):
        onset = (half_start + rng.uniform(0.1, 0.35)) * seconds
        duration = min(rng.uniform(0.08, 0.12) * seconds, _LONGEST_SEIZURE_SECONDS)
        seizures.append(Event(round(onset, 1), round(duration, 1), "seizure"))
    return seizures


def _ongoing_activity(rng: Generator, subject: Subject, asleep: np.ndarray) -> np.ndarray:
    """Return one channel's background, with more alpha and beta in wake and more delta in sleep."""
    n_times = len(asleep)
    sfreq = subject.sfreq
    background = waveforms.background(rng, n_times, sfreq, subject.exponent + rng.normal(0, 0.05))

    def rhythm(centre: float, width: float) -> np.ndarray:
        return waveforms.rhythm(rng, n_times, sfreq, centre, width)

    alpha = rng.uniform(0.4, 1.2) * rhythm(centre=subject.alpha_frequency, width=0.6)
    beta = rng.uniform(0.1, 0.4) * rhythm(centre=20, width=3)
    delta = rng.uniform(0.6, 1.6) * rhythm(centre=1.5, width=0.7)
    return background + (1 - 0.75 * asleep) * (alpha + beta) + (0.2 + 0.8 * asleep) * delta


def _add_transients(
    rng: Generator, subject: Subject, channel: int, signal: np.ndarray, asleep: np.ndarray
) -> list[Event]:
    """Add one channel's brief events to its signal, and return all but the spindles."""
    sfreq = subject.sfreq
    event_rates = _IN_ONSET_ZONE if subject.onset_zone[channel] else _OUTSIDE_ONSET_ZONE
    events = []

    def draw_starts(per_minute: float, wake_factor: float = 0.5) -> np.ndarray:
        """Draw the events' first samples. In wake, the event rate is ``wake_factor`` as high."""
        count = rng.poisson(per_minute * len(signal) / sfreq / 60)
        starts = rng.integers(len(signal) - 2 * sfreq, size=count)  # every wave fits in 2 seconds
        # Every event in sleep is kept, and one in wake with the probability ``wake_factor``.
        return starts[rng.random(count) < np.maximum(asleep[starts], wake_factor)]

    def add_event(label: str, start: int, wave: np.ndarray) -> None:
        _add_wave(signal, start, wave)
        events.append(Event(start / sfreq, len(wave) / sfreq, label, subject.channels[channel]))

    for start in draw_starts(event_rates.spindles, wake_factor=0):
        spindle = waveforms.burst(rng, sfreq, frequency=rng.uniform(12, 14.5), seconds=1.2)
        _add_wave(signal, start, 1.5 * spindle)
    for start in draw_starts(event_rates.spikes):
        add_event("spike", start, _draw_spike(rng, subject))
    for start in draw_starts(event_rates.artifacts, wake_factor=1):
        add_event("artifact", start, rng.uniform(4, 10) * waveforms.artifact(rng, sfreq))
    if subject.modality == "ieeg":
        has_hfos = sfreq >= _MIN_SFREQ_FOR_HFOS
        if has_hfos:
            for start in draw_starts(event_rates.plain_hfos + subject.healthy_ripples[channel]):
                add_event("hfo", start, _draw_hfo(rng, subject, band=(85, 160)))
        for start in draw_starts(event_rates.spike_hfos):
            add_event("spike", start, _draw_spike(rng, subject))
            if has_hfos:
                spike_peak = start + round(waveforms.SPIKE_PEAK_SECONDS * sfreq)
                hfo = _draw_hfo(rng, subject, band=(120, 280))
                add_event("spike-hfo", spike_peak - len(hfo) // 2, hfo)
    return events


def _draw_spike(rng: Generator, subject: Subject) -> np.ndarray:
    sfreq = subject.sfreq
    if subject.interictal:
        return rng.uniform(6, 14) * waveforms.spike(rng, sfreq, widths=(0.006, 0.014))
    return rng.uniform(3, 7) * waveforms.spike(rng, sfreq)


def _draw_hfo(rng: Generator, subject: Subject, band: tuple[float, float]) -> np.ndarray:
    frequency = rng.uniform(*band)
    n_cycles = rng.uniform(8, 14)
    wave = waveforms.burst(rng, subject.sfreq, frequency, n_cycles / frequency)
    amplitude = rng.uniform(0.5, 1.2)
    if subject.interictal:
        amplitude *= 3
    return amplitude * wave


def _add_wave(signal: np.ndarray, start: int, wave: np.ndarray) -> None:
    signal[start : start + len(wave)] += wave
