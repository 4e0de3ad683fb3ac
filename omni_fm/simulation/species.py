"""Two simulated species, whose electrodes mix the brain's sources in different ways."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from omni_fm.extension.recordings import Event
from omni_fm.simulation import waveforms

_SOURCES, _SEIZURES, _ARTIFACTS_A_MINUTE = 32, 5, 0.5


@dataclass(frozen=True)
class Species:
    """Sources and electrodes lie in order on a ring, of which an electrode sees ``reach``."""

    name: str
    channels: int
    sfreq: int
    line_frequency: int
    microvolts: float
    exponent: float
    rhythm: float
    seizure_frequency: float
    reach: float
    average_reference: bool


SPECIES = (
    Species("dog", 16, 400, 60, 60, 1.2, 14, 7, 0.04, average_reference=True),
    Species("patient", 23, 256, 50, 20, 1.7, 9, 4.5, 0.08, average_reference=False),
)


def _apart(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.abs((first - second + 0.5) % 1 - 0.5)


def record(random: Generator, species: Species, seconds: int) -> tuple[np.ndarray, list[Event]]:
    """Return one subject's (channels, time) in µV, with seizures from a focus of its own."""
    sfreq, ring = species.sfreq, np.arange(_SOURCES) / _SOURCES
    shape, exponent = (seconds * sfreq, sfreq), species.exponent + random.normal(0, 0.1)
    centre = species.rhythm * random.lognormal(0, 0.1)
    sources = np.stack(
        [
            waveforms.background(random, *shape, exponent)
            + random.uniform(0.2, 0.8) * waveforms.rhythm(random, *shape, centre, 1)
            for _ in ring
        ]
    )
    sources *= np.exp(0.2 * waveforms.rhythm(random, *shape, 0, 0.05))
    spread, events = 3 * np.exp(-((_apart(ring, random.random()) / 0.08) ** 2)), []
    frequency = species.seizure_frequency * random.lognormal(0, 0.15)
    for number in range(_SEIZURES):
        onset = round((number + random.uniform(0.1, 0.6)) * seconds / _SEIZURES)
        duration = round(random.uniform(0.15, 0.3) * seconds / _SEIZURES)
        events.append(Event(onset, duration, "seizure"))
        for source, size in zip(sources, spread, strict=True):
            wave = size * waveforms.seizure(random, sfreq, duration, frequency)
            source[onset * sfreq :][: len(wave)] += wave

    own = np.arange(species.channels) / species.channels + random.normal(0, 0.01, species.channels)
    mixing = np.exp(-_apart(own[:, None], ring) / species.reach)
    signals = mixing / np.linalg.norm(mixing, axis=1, keepdims=True) @ sources
    signals += random.normal(0, 0.1, signals.shape)
    signals += 0.2 * np.sin(2 * np.pi * species.line_frequency * np.arange(shape[0]) / sfreq)
    for _ in range(random.poisson(_ARTIFACTS_A_MINUTE * seconds / 60)):
        wave = random.uniform(4, 10) * waveforms.artifact(random, sfreq)
        start = random.integers(shape[0] - len(wave))
        signals[random.integers(len(signals)), start : start + len(wave)] += wave
    gain = species.microvolts * random.lognormal(0, 0.5)
    signals *= gain * random.lognormal(0, 0.2, (len(signals), 1))
    return signals - species.average_reference * signals.mean(axis=0), events
