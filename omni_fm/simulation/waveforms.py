"""Draw the waveforms that simulated EEG is made of.

Each function returns one channel, of shape (n_times,), with an amplitude of about 1. Sampling rates
and frequencies are in Hz. The shapes were chosen to look plausible, and are not fitted to data.
"""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

SPIKE_SECONDS = 0.4
SPIKE_PEAK_SECONDS = 0.06  # from the start of the waveform
_HIGHPASS_HZ = 0.2  # the background has no power below this, as after an amplifier's filter


def _shaped_noise(
    rng: Generator, samples: int, sfreq: float, gain: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return Gaussian noise of unit variance, whose amplitude spectrum is ``gain(frequencies)``."""
    frequencies = np.fft.rfftfreq(samples, 1 / sfreq)
    white_spectrum = rng.standard_normal(2 * len(frequencies)).view(complex)
    noise = np.fft.irfft(white_spectrum * gain(frequencies), samples)
    return noise / noise.std()


def background(rng: Generator, samples: int, sfreq: float, exponent: float) -> np.ndarray:
    """Return noise whose power falls as ``1 / f**exponent``, and levels off below 1 Hz."""

    def gain(frequencies: np.ndarray) -> np.ndarray:
        power_law = (1 + frequencies**2) ** (-exponent / 4)
        return np.where(frequencies > _HIGHPASS_HZ, power_law, 0.0)

    return _shaped_noise(rng, samples, sfreq, gain)


def rhythm(rng: Generator, samples: int, sfreq: float, centre: float, width: float) -> np.ndarray:
    """Return narrow-band noise, which waxes and wanes like an EEG rhythm.

    Its amplitude spectrum is a Gaussian with the mean ``centre`` and the standard deviation
    ``width``, both in Hz.
    """

    def gain(frequencies: np.ndarray) -> np.ndarray:
        return np.exp(-(((frequencies - centre) / width) ** 2) / 2)

    return _shaped_noise(rng, samples, sfreq, gain)


def burst(rng: Generator, sfreq: float, frequency: float, seconds: float) -> np.ndarray:
    """Return a tapered sine of random phase: a sleep spindle or a high-frequency oscillation."""
    time = np.arange(round(seconds * sfreq)) / sfreq
    return np.hanning(len(time)) * np.sin(2 * np.pi * (frequency * time + rng.random()))


def spike(rng: Generator, sfreq: float, widths: tuple[float, float] = (0.012, 0.025)) -> np.ndarray:
    """Return a sharp negative peak, and the slow wave after it.

    The time in which the peak falls to 1 / e is drawn from the range ``widths``, in seconds.
    """
    time = np.arange(round(SPIKE_SECONDS * sfreq)) / sfreq - SPIKE_PEAK_SECONDS
    peak = np.exp(-((time / rng.uniform(*widths)) ** 2))
    slow_wave = np.exp(-(((time - 0.16) / 0.07) ** 2))  # highest 0.16 s after the peak
    return rng.uniform(0.25, 0.5) * slow_wave - peak


def seizure(rng: Generator, sfreq: float, seconds: float, frequency: float) -> np.ndarray:
    """Return a spiky rhythm that grows, and slows from ``frequency`` to half of that."""
    progress = np.linspace(0, 1, round(seconds * sfreq))
    frequency_jitter = 1 + 0.06 * rhythm(rng, len(progress), sfreq, centre=0.3, width=0.3)
    phase = 2 * np.pi * np.cumsum(frequency * (1 - progress / 2) * frequency_jitter) / sfreq
    wave = np.exp(2.5 * np.cos(phase))  # the exponential sharpens one peak in each cycle
    fade = np.minimum(1, np.minimum(progress, 1 - progress) * 20)  # over the first and last 5%
    envelope = fade * (0.6 + 0.8 * progress)
    return envelope * (wave.mean() - wave) / wave.std()


def artifact(rng: Generator, sfreq: float) -> np.ndarray:
    """Return an artifact of 0.3 to 1 s, of one of three equally likely kinds."""
    time = np.arange(round(rng.uniform(0.3, 1.0) * sfreq)) / sfreq
    kind = ("electrode pop", "muscle", "movement")[rng.integers(3)]
    if kind == "electrode pop":
        return rng.choice([-1, 1]) * np.exp(-6 * time / time[-1])
    taper = np.hanning(len(time))
    if kind == "muscle":
        return taper * (0.4 * rng.standard_normal(len(time)))
    return taper * rng.choice([-1, 1])
