"""Simulate intracranial EEG of two species, whose electrodes mix the brain's sources differently.

The sources lie evenly on a ring of circumference 1, and so do the electrodes. Each electrode
records a weighted sum of the sources, in which the nearest weigh most. A seizure is strongest in
the sources around the subject's focus.

Random numbers are drawn in a fixed order. A change of that order changes every cohort.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from omni_fm.extension.recordings import Event
from omni_fm.simulation import waveforms

_N_SOURCES = 32
_SOURCE_POSITIONS = np.arange(_N_SOURCES) / _N_SOURCES
_N_SEIZURES = 5
_FOCUS_WIDTH = 0.08  # as a fraction of the ring
_ARTIFACTS_PER_MINUTE = 0.5


@dataclass(frozen=True)
class Species:
    """The typical traits of a species. Amplitude, spectrum and frequencies vary by subject.

    Attributes
    ----------
    name : str
        Begins the names of its subjects.
    n_channels : int
        The number of electrodes.
    sfreq, line_frequency : int
        The sampling rate and the mains frequency, in Hz.
    amplitude : float
        The size of the background, in µV.
    exponent : float
        The background's power falls as ``1 / f**exponent``.
    rhythm_frequency, seizure_frequency : float
        The frequency of the resting rhythm, and that at a seizure's onset, in Hz.
    reach : float
        The distance on the ring over which a source's weight in an electrode falls to 1 / e.
    average_reference : bool
        Whether the mean over the channels is subtracted.
    """

    name: str
    n_channels: int
    sfreq: int
    line_frequency: int
    amplitude: float
    exponent: float
    rhythm_frequency: float
    seizure_frequency: float
    reach: float
    average_reference: bool


SPECIES = (
    Species(
        name="dog",
        n_channels=16,
        sfreq=400,
        line_frequency=60,
        amplitude=60,
        exponent=1.2,
        rhythm_frequency=14,
        seizure_frequency=7,
        reach=0.04,
        average_reference=True,
    ),
    Species(
        name="patient",
        n_channels=23,
        sfreq=256,
        line_frequency=50,
        amplitude=20,
        exponent=1.7,
        rhythm_frequency=9,
        seizure_frequency=4.5,
        reach=0.08,
        average_reference=False,
    ),
)


def simulate_species_recording(
    rng: Generator, species: Species, seconds: int
) -> tuple[np.ndarray, list[Event]]:
    """Return one subject's signals in µV, shape (n_channels, n_times), and the seizures."""
    sources = _resting_sources(rng, species, seconds * species.sfreq)
    seizures = _add_seizures(rng, species, sources, seconds)
    signals = _mixing_matrix(rng, species) @ sources
    _add_noise_and_artifacts(rng, species, signals, seconds)
    subject_gain = species.amplitude * rng.lognormal(0, 0.5)
    channel_gains = rng.lognormal(0, 0.2, (len(signals), 1))
    signals *= subject_gain * channel_gains
    if species.average_reference:
        signals -= signals.mean(axis=0)
    return signals, seizures


def _resting_sources(rng: Generator, species: Species, n_times: int) -> np.ndarray:
    """Return (n_sources, n_times): a background and a rhythm in each source."""
    sfreq = species.sfreq
    exponent = species.exponent + rng.normal(0, 0.1)
    rhythm_frequency = species.rhythm_frequency * rng.lognormal(0, 0.1)
    sources = np.empty((_N_SOURCES, n_times))
    for source in sources:
        background = waveforms.background(rng, n_times, sfreq, exponent)
        rhythm_amplitude = rng.uniform(0.2, 0.8)
        rhythm = waveforms.rhythm(rng, n_times, sfreq, centre=rhythm_frequency, width=1)
        source[:] = background + rhythm_amplitude * rhythm
    # The amplitude of all sources drifts slowly together.
    sources *= np.exp(0.2 * waveforms.rhythm(rng, n_times, sfreq, centre=0, width=0.05))
    return sources


def _add_seizures(
    rng: Generator, species: Species, sources: np.ndarray, seconds: int
) -> list[Event]:
    """Add one seizure to each fifth of the sources' length, all from one focus."""
    sfreq = species.sfreq
    distance_to_focus = _ring_distance(_SOURCE_POSITIONS, rng.random())
    amplitudes = 3 * np.exp(-((distance_to_focus / _FOCUS_WIDTH) ** 2))
    frequency = species.seizure_frequency * rng.lognormal(0, 0.15)
    seizures = []
    for number in range(_N_SEIZURES):
        onset = round((number + rng.uniform(0.1, 0.6)) * seconds / _N_SEIZURES)
        duration = round(rng.uniform(0.15, 0.3) * seconds / _N_SEIZURES)
        seizures.append(Event(onset, duration, "seizure"))
        start = onset * sfreq
        for source, amplitude in zip(sources, amplitudes, strict=True):
            wave = amplitude * waveforms.seizure(rng, sfreq, duration, frequency)
            source[start : start + len(wave)] += wave
    return seizures


def _mixing_matrix(rng: Generator, species: Species) -> np.ndarray:
    """Return each source's weight in each electrode, (n_channels, n_sources). Rows have norm 1."""
    misplacement = rng.normal(0, 0.01, species.n_channels)
    electrode_positions = np.arange(species.n_channels) / species.n_channels + misplacement
    distances = _ring_distance(electrode_positions[:, None], _SOURCE_POSITIONS)
    weights = np.exp(-distances / species.reach)
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def _add_noise_and_artifacts(
    rng: Generator, species: Species, signals: np.ndarray, seconds: int
) -> None:
    n_channels, n_times = signals.shape
    signals += rng.normal(0, 0.1, signals.shape)
    line_noise = np.sin(2 * np.pi * species.line_frequency * np.arange(n_times) / species.sfreq)
    signals += 0.2 * line_noise
    for _ in range(rng.poisson(_ARTIFACTS_PER_MINUTE * seconds / 60)):
        wave = rng.uniform(4, 10) * waveforms.artifact(rng, species.sfreq)
        start = rng.integers(n_times - len(wave))
        channel = rng.integers(n_channels)
        signals[channel, start : start + len(wave)] += wave


def _ring_distance(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    """Return the distance between positions on the ring, by the shorter way round."""
    return np.abs((first - second + 0.5) % 1 - 0.5)
