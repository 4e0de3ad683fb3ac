"""Add simulated artefacts to windows, so that a detector learns that large is not enough.

Movement, muscle and a loose electrode give bursts that are far larger than EEG, but have no rhythm.
Here they are noise with a power-law spectrum, under an envelope that changes within a second.
"""

import zlib

import numpy as np
from scipy.ndimage import gaussian_filter1d

_RMS_UV = (40.0, 1500.0)
_STEEPEST_SPECTRUM = 3.0  # the exponent of 1 / f; 0 is like muscle, and 3 is like movement
_LOWEST_HZ = 0.5  # the spectrum is flat below this
_ENVELOPE_SECONDS = 0.2
_LARGEST_ENVELOPE_SD = 1.5  # of its logarithm


def with_artefact(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """Return one channel's window, of the shape (n_times,) in µV, with an artefact added.

    The window itself is the seed, so the result does not depend on the batch or on the rank.
    """
    rng = np.random.default_rng(zlib.crc32(signal.tobytes()))
    n_times = len(signal)
    frequencies = np.fft.rfftfreq(n_times, 1 / sfreq).clip(min=_LOWEST_HZ)
    exponent = rng.uniform(0, _STEEPEST_SPECTRUM)
    spectrum = np.fft.rfft(rng.normal(size=n_times)) * frequencies ** (-exponent / 2)
    slow_noise = gaussian_filter1d(rng.normal(size=n_times), _ENVELOPE_SECONDS * sfreq, mode="wrap")
    log_envelope = (slow_noise - slow_noise.mean()) / slow_noise.std()
    envelope = np.exp(log_envelope * rng.uniform(0, _LARGEST_ENVELOPE_SD))
    artefact = np.fft.irfft(spectrum, n_times) * envelope
    rms = np.exp(rng.uniform(*np.log(_RMS_UV)))
    return (signal + artefact * rms / np.sqrt(np.mean(artefact**2))).astype(np.float32)
