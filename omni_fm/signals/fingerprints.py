"""Recognise a copy of a recording, even after it was exported again and renamed.

A copy in both the training set and the test set would leak, so each recording gets a
*fingerprint*: a few *keys*. A key is a hash of the signs of 96 Fourier coefficients (the real and
imaginary parts of 48 bins) of an excerpt of a few seconds from one stored channel.

The signs survive a change of format, unit, polarity, resolution or sampling rate, and zero-phase
filters. A copy that starts at another moment, or that has another reference electrode, is not
recognised.

Excerpts come from the longest *segment* (a stretch of the recording without a gap). An excerpt of
4 s may start 0, 4, 8, 16, 32... seconds into the segment, and the last two of these that fit are
used. So a copy that is up to twice as long, or half as long, usually shares an excerpt.

Keys are stored in shard sets and compared across releases, so their computation must not change.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from omni_fm.extension.recordings import Signal
from omni_fm.signals.selection import Input

EXCERPT_SECONDS = 4.0
KEYS_PER_EXCERPT = 4
_KEY_HEX_DIGITS = 20
# Neighbouring bins of a tapered transform are correlated, so every second bin is used.
_BINS = np.arange(4, 100, 2)
# A single spike, or a test signal without noise, could give unrelated recordings the same key.
# These two limits reject such excerpts.
_MAX_PHASE_COHERENCE = 0.6
_MIN_MEDIAN_TO_PEAK = 1e-3


def fingerprint(signal: Signal, inputs: Sequence[Input]) -> list[str]:
    """Return up to 8 keys for a signal. Two recordings that share a key hold the same signal.

    ``inputs`` are the stored channels to use. Each has its ``position`` among the signal's
    channels, and a ``header`` with its sampling rate.

    The list can be empty, and copies are then not recognised. An excerpt gives no key if it has
    196 samples or fewer (a very short recording, or a sampling rate of 49 Hz or less), if it has a
    missing sample, or if it is flat, a single spike or a test signal.
    """
    segment = max(signal.segments, key=lambda segment: segment.duration)
    # A short recording gets a shorter excerpt, of a power of two seconds. The extra 1% lets a copy
    # that is a few samples shorter choose the same length.
    seconds = min(EXCERPT_SECONDS, 2.0 ** math.floor(math.log2(segment.duration * 1.01)))
    # Starts are counted in excerpt lengths, and only 0, 1, 2, 4, 8... are allowed.
    start_limit = segment.duration / seconds - 1  # an excerpt that starts later does not fit
    second_start = 2 ** math.floor(math.log2(start_limit)) if start_limit >= 1 else 0
    first_start = second_start // 2
    keys = []
    for start in sorted({first_start, second_start}):
        excerpt_keys: set[str] = set()
        for sfreq in {channel.header.sfreq for channel in inputs}:
            positions = [channel.position for channel in inputs if channel.header.sfreq == sfreq]
            # stored_at is the seconds of signal that the file holds before this segment.
            first_sample = round((segment.stored_at + start * seconds) * sfreq)
            segment_stop = round(segment.stored_at * sfreq) + round(segment.duration * sfreq)
            stop = min(first_sample + round(seconds * sfreq), segment_stop)
            has_all_bins = stop - first_sample > 2 * _BINS[-1]
            if has_all_bins:
                excerpt_keys |= _channel_keys(signal.read(positions, first_sample, stop))
        # Keep the smallest keys. A copy with fewer channels, or with another order of channels,
        # is then likely to keep some of the same.
        keys += sorted(excerpt_keys)[:KEYS_PER_EXCERPT]
    return keys


def _channel_keys(excerpt: np.ndarray) -> set[str]:
    """Return a key for each channel of (n_channels, n_times) that is distinctive enough."""
    excerpt = excerpt[np.isfinite(excerpt).all(axis=1)]
    taper = np.hanning(excerpt.shape[1] + 1)[:-1]
    spectra = np.fft.rfft((excerpt - excerpt[:, :1]) * taper)[:, _BINS]

    # A test signal has nearly all of its power in a few bins.
    magnitudes = np.abs(spectra)
    spectra = spectra[np.median(magnitudes, axis=1) > _MIN_MEDIAN_TO_PEAK * magnitudes.max(axis=1)]
    # The phase of a spike changes linearly with frequency, so the FFT of the phases has a peak.
    phases = np.exp(1j * np.angle(spectra))
    coherence = np.abs(np.fft.fft(phases, 4 * len(_BINS))).max(axis=1) / len(_BINS)
    spectra = spectra[coherence < _MAX_PHASE_COHERENCE]

    keys = set()
    for signs in np.concatenate([spectra.real, spectra.imag], axis=1) > 0:
        relative_signs = signs ^ signs[0]  # the same for either polarity
        keys.add(hashlib.sha256(np.packbits(relative_signs).data).hexdigest()[:_KEY_HEX_DIGITS])
    return keys
