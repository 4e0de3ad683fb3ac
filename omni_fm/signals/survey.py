"""A look at a few seconds of a recording: its line frequency, and whether its unit is credible."""

from collections.abc import Sequence

import numpy as np

from omni_fm.extension.recordings import Signal
from omni_fm.signals.selection import Input

EXCERPTS = 8
EXCERPT_SECONDS = 2.0
MOST_CHANNELS = 32
# How far a line must stand above the spectrum around it, as a ratio of power.
LINE_PROMINENCE = 4.0
# Brain signals outside this range of typical amplitudes, in µV, point to a wrong unit.
CREDIBLE_MICROVOLTS = (0.1, 10_000.0)


class Survey:
    def __init__(self, signal: Signal, inputs: Sequence[Input]) -> None:
        self.sfreq = sfreq = max(channel.header.sfreq for channel in inputs)
        fastest = [channel for channel in inputs if channel.header.sfreq == sfreq]
        chosen = fastest[:: -(-len(fastest) // MOST_CHANNELS)]
        segment = max(signal.segments, key=lambda segment: segment.duration)
        first, total = round(segment.stored_at * sfreq), round(segment.duration * sfreq)
        length = min(total, round(EXCERPT_SECONDS * sfreq))
        starts = np.linspace(first, first + total - length, min(EXCERPTS, total // length))
        positions = [channel.position for channel in chosen]
        gains = np.array([[channel.to_microvolts] for channel in chosen])
        # (excerpts, channels, time)
        self.excerpts = np.stack(
            [signal.read(positions, int(start), int(start) + length) * gains for start in starts]
        )
        self.excerpts[~np.isfinite(self.excerpts).all(axis=-1)] = 0

    def amplitude(self) -> float | None:
        """Return the median standard deviation in µV, of the excerpts that are not flat."""
        moving = np.ptp(self.excerpts, axis=-1) > 0
        return float(np.median(self.excerpts[moving].std(axis=-1))) if moving.any() else None

    def line_frequency(self) -> float | None:
        """Return 50 or 60 if the spectrum has a line there."""
        samples = self.excerpts.shape[-1]
        centred = self.excerpts - self.excerpts.mean(axis=-1, keepdims=True)
        power = (np.abs(np.fft.rfft(centred * np.hanning(samples))) ** 2).mean(axis=0)
        frequencies = np.fft.rfftfreq(samples, 1 / self.sfreq)
        prominence = {}
        for line in (50.0, 60.0):
            distance = np.abs(frequencies - line)
            on, around = distance <= 0.5, (distance >= 2) & (distance <= 7)
            if on.any() and around.any() and line + 2 < self.sfreq / 2:
                floor = np.median(power[:, around], axis=1)
                ratios = power[floor > 0][:, on].max(axis=1) / floor[floor > 0]
                prominence[line] = np.quantile(ratios, 0.75) if len(ratios) else 0.0
        # The spectrum of few excerpts is rough, and has chance peaks.
        needed = LINE_PROMINENCE * (EXCERPTS / len(self.excerpts)) ** 0.5
        strongest = max(prominence, key=lambda line: prominence[line], default=None)
        return strongest if strongest and prominence[strongest] >= needed else None
