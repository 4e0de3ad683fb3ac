"""Keys by which a signal is known again after it was exported anew and renamed.

A key holds the signs of 96 Fourier coefficients of a few seconds of one stored channel. Those
survive another format, unit, polarity, resolution or rate, and zero-phase filters. The seconds
begin at a power of two, so a copy that ends earlier or later has the same ones. One that starts
at another moment, or has another reference, does not.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from omni_fm.extension.recordings import Signal
from omni_fm.signals.selection import Input

SECONDS = 4.0
KEYS_PER_EXCERPT = 4
# Neighbouring bins of a tapered transform are alike, so every other one is left out.
_BINS = np.arange(4, 100, 2)
# A lone spike, or a test signal without noise, could give two strangers the same signs.
_MOST_COHERENCE, _LEAST_SPREAD = 0.6, 1e-3


def fingerprint(signal: Signal, inputs: Sequence[Input]) -> list[str]:
    """Return a few keys. Two recordings that share one hold the same signal."""
    segment = max(signal.segments, key=lambda segment: segment.duration)
    seconds = min(SECONDS, 2.0 ** math.floor(math.log2(segment.duration * 1.01)))
    room = segment.duration / seconds - 1
    last = 2 ** math.floor(math.log2(room)) if room >= 1 else 0
    keys = []
    for start in sorted({last, last // 2}):
        found: set[str] = set()
        for sfreq in {channel.header.sfreq for channel in inputs}:
            positions = [channel.position for channel in inputs if channel.header.sfreq == sfreq]
            first = round((segment.stored_at + start * seconds) * sfreq)
            end = round(segment.stored_at * sfreq) + round(segment.duration * sfreq)
            stop = min(first + round(seconds * sfreq), end)
            if stop - first > 2 * _BINS[-1]:
                found |= _keys(signal.read(positions, first, stop))
        # Copies with other channels, or with another order of them, share their smallest keys.
        keys += sorted(found)[:KEYS_PER_EXCERPT]
    return keys


def _keys(values: np.ndarray) -> set[str]:
    values = values[np.isfinite(values).all(axis=1)]
    taper = np.hanning(values.shape[1] + 1)[:-1]
    spectra = np.fft.rfft((values - values[:, :1]) * taper)[:, _BINS]
    sizes = np.abs(spectra)
    spectra = spectra[np.median(sizes, axis=1) > _LEAST_SPREAD * sizes.max(axis=1)]
    phases = np.exp(1j * np.angle(spectra))
    coherence = np.abs(np.fft.fft(phases, 4 * len(_BINS))).max(axis=1) / len(_BINS)
    spectra = spectra[coherence < _MOST_COHERENCE]
    signs = np.concatenate([spectra.real, spectra.imag], axis=1) > 0
    return {hashlib.sha256(np.packbits(row ^ row[0]).data).hexdigest()[:20] for row in signs}
