"""Estimate a recording's amplitude and line frequency from a few short excerpts.

The amplitude shows whether the stated unit is credible. The line frequency (that of the mains
power, 50 or 60 Hz) sets the notch filter when the user chooses ``notch=auto``.
"""

import math
from collections.abc import Sequence

import numpy as np

from omni_fm.extension.recordings import Signal
from omni_fm.signals.selection import Input

MAX_EXCERPTS = 8
EXCERPT_SECONDS = 2.0
MAX_CHANNELS = 32
# How far line noise must stand above the spectrum around it, as a ratio of power.
MIN_LINE_PROMINENCE = 4.0
# A typical amplitude outside this range, in µV, suggests that the unit is wrong.
CREDIBLE_MICROVOLTS = (0.1, 10_000.0)


class Survey:
    """A few excerpts, spread evenly over the longest stretch of a recording that has no gap.

    ``inputs`` are the channels in use, as the file stores them. The excerpts come from up to 32
    of those that have the highest sampling rate.

    Attributes
    ----------
    sfreq : float
        The sampling rate of the excerpts, in Hz.
    excerpts : ndarray, shape (n_excerpts, n_channels, n_times)
        Values in µV. Where a channel's excerpt has a missing sample, it is all zeros. Shard sets
        store a hash of this array to notice a changed file, so the choice of excerpts must stay.
    """

    def __init__(self, signal: Signal, inputs: Sequence[Input]) -> None:
        sfreq = max(channel.header.sfreq for channel in inputs)
        fastest_channels = [channel for channel in inputs if channel.header.sfreq == sfreq]
        channel_step = math.ceil(len(fastest_channels) / MAX_CHANNELS)
        channels = fastest_channels[::channel_step]
        positions = [channel.position for channel in channels]
        to_microvolts = np.array([[channel.to_microvolts] for channel in channels])

        segment = max(signal.segments, key=lambda segment: segment.duration)
        # stored_at is the seconds of signal that the file holds before this segment.
        segment_start = round(segment.stored_at * sfreq)
        segment_samples = round(segment.duration * sfreq)
        n_times = min(segment_samples, round(EXCERPT_SECONDS * sfreq))
        n_excerpts = min(MAX_EXCERPTS, segment_samples // n_times)
        last_start = segment_start + segment_samples - n_times
        starts = [int(start) for start in np.linspace(segment_start, last_start, n_excerpts)]

        self.sfreq = sfreq
        self.excerpts = np.stack(
            [signal.read(positions, start, start + n_times) * to_microvolts for start in starts]
        )
        self.excerpts[~np.isfinite(self.excerpts).all(axis=-1)] = 0

    def amplitude(self) -> float | None:
        """Return the median standard deviation in µV of the excerpts that are not flat, if any."""
        not_flat = np.ptp(self.excerpts, axis=-1) > 0
        if not not_flat.any():
            return None
        return float(np.median(self.excerpts[not_flat].std(axis=-1)))

    def line_frequency(self) -> float | None:
        """Return 50 or 60 if the spectrum has a clear peak at that frequency, or else None."""
        n_excerpts, _, n_times = self.excerpts.shape
        centred = self.excerpts - self.excerpts.mean(axis=-1, keepdims=True)
        power = (np.abs(np.fft.rfft(centred * np.hanning(n_times))) ** 2).mean(axis=0)
        frequencies = np.fft.rfftfreq(n_times, 1 / self.sfreq)
        prominences = {}
        for line in (50.0, 60.0):
            # Compare the peak within 0.5 Hz of the line with the background 2 to 7 Hz away.
            distance = np.abs(frequencies - line)
            peak_bins = distance <= 0.5
            background_bins = (distance >= 2) & (distance <= 7)
            if peak_bins.any() and background_bins.any() and line + 2 < self.sfreq / 2:
                background = np.median(power[:, background_bins], axis=1)
                not_flat = background > 0
                ratios = power[not_flat][:, peak_bins].max(axis=1) / background[not_flat]
                # With the upper quartile, line noise in a quarter of the channels is enough.
                prominences[line] = np.quantile(ratios, 0.75) if len(ratios) else 0.0
        if not prominences:
            return None
        # The spectrum of fewer excerpts is noisier and has chance peaks, so ask for more.
        threshold = MIN_LINE_PROMINENCE * (MAX_EXCERPTS / n_excerpts) ** 0.5
        strongest = max(prominences, key=lambda line: prominences[line])
        return strongest if prominences[strongest] >= threshold else None
