"""Find where a channel is *clipped*: where the signal was too large for the equipment.

A *plateau* is a stretch of equal samples. Clipping shows in three ways:

- The signal is ``saturated``: it stays at a limit of the range that the file states.
- A plateau lies at a *rail* that the file does not state. It is higher, or lower, than every
  earlier sample of the channel.
- The amplifier is *blocked*. It has saturated ahead of its high-pass filter, so the stored signal
  fades to the baseline and stays there until the amplifier recovers.

Any other plateau, such as padding or a dropout, is not clipping. A plateau is judged by the signal
before it alone, so the result does not depend on how the channel is cut into chunks. A *run* is a
row (start, stop) of sample numbers.
"""

import numpy as np

from omni_fm.signals.faults import equal_runs, min_saturated_samples

# A plateau is judged only if this much signal comes before it.
LOOK_BACK_SECONDS = 0.5
# A signal has faded if its distance from the plateau shrinks in each of these equal parts of the
# look-back, and by this factor in all. That fits a high-pass filter at about 0.8 Hz or more. A
# shorter fade would be found too often in ordinary EEG before a dropout.
_N_FADE_PARTS = 5
_FADE_FACTOR = 8
# A dropout is often stored as 0, which is the lowest value of a signal with an offset. So a plateau
# nearer to 0 than this share of the largest amplitude is not taken for a rail.
_NEAR_ZERO = 0.01
# A dead channel may flicker by a step or two of the converter. So the look-back must span this many
# steps, or else the plateau does not follow a live signal.
_MIN_LIVE_STEPS = 8


def look_back_samples(sfreq: float) -> int:
    """Return how many samples ``ClippingFinder.find`` needs before a chunk."""
    return _N_FADE_PARTS * max(1, round(LOOK_BACK_SECONDS * sfreq / _N_FADE_PARTS))


class ClippingFinder:
    """Find the clipped stretches of one channel in one segment, a chunk at a time and in order.

    Parameters
    ----------
    sfreq : float
        Sampling rate in Hz.
    min_blocked_samples : int
        The shortest plateau that can count as a blocked amplifier.
    limits : tuple of float, or None
        The range that the file states, if it states one.
    """

    def __init__(
        self, sfreq: float, min_blocked_samples: int, limits: tuple[float, float] | None
    ) -> None:
        self._middle = sum(limits) / 2 if limits else 0.0
        self._min_rail_samples = min_saturated_samples(sfreq)
        self._min_blocked_samples = min_blocked_samples
        self._look_back = look_back_samples(sfreq)
        # The extremes of the earlier chunks.
        self._lowest, self._highest = np.inf, -np.inf
        self._smallest_step = np.inf  # between two samples, in all look-backs so far
        # The latest clipped plateau. Its stop is counted from the segment's start.
        self._last_value, self._last_stop = np.nan, 0

    def find(
        self, values: np.ndarray, offset: int, chunk: slice, saturated: np.ndarray
    ) -> np.ndarray:
        """Find the clipped stretches of the next chunk.

        Parameters
        ----------
        values : ndarray, shape (n_times,)
            The chunk, with a margin on both sides as far as the segment goes. A margin has at
            least ``look_back_samples`` and ``min_blocked_samples`` samples.
        offset : int
            The position of ``values[0]`` in the segment.
        chunk : slice
            The part of ``values`` that is the chunk. Its samples must be finite.
        saturated : ndarray, shape (n_runs, 2)
            The runs of ``values`` that are at a limit of the stated range.

        Returns
        -------
        ndarray of int, shape (n_runs, 2)
            Runs of ``values``, each at one level. They are cut to the chunk by ``within_chunk``,
            are in no order, and may overlap.
        """
        plateaus = equal_runs(values, self._min_rail_samples)
        plateaus = plateaus[(plateaus[:, 1] > chunk.start) & (plateaus[:, 0] < chunk.stop)]
        is_extreme = self._is_extreme(values, chunk, plateaus)
        is_long = plateaus[:, 1] - plateaus[:, 0] >= self._min_blocked_samples
        began_earlier = plateaus[:, 0] < chunk.start
        is_clipped = np.full(len(plateaus), False)
        for number in np.flatnonzero(is_extreme | is_long | began_earlier):
            start, stop = plateaus[number]
            if began_earlier[number]:  # it was judged with the chunk in which it began
                is_clipped[number] = self._last_stop > offset + chunk.start
            elif self._follows_live_signal(values, start):
                is_clipped[number] = is_extreme[number] or self._is_blocked(values, offset, start)
            if is_clipped[number]:
                self._last_value, self._last_stop = values[start], offset + stop
        self._lowest = min(self._lowest, values[chunk].min())
        self._highest = max(self._highest, values[chunk].max())
        runs = np.vstack([plateaus[is_clipped], _split_by_limit(values, saturated, self._middle)])
        return within_chunk(runs, chunk)

    def _is_extreme(self, values: np.ndarray, chunk: slice, plateaus: np.ndarray) -> np.ndarray:
        """Mark the plateaus that are as high, or as low, as the channel has ever been."""
        if not len(plateaus):
            return np.zeros(0, bool)
        starts = np.maximum(plateaus[:, 0], chunk.start)
        levels = values[starts]
        lowest = np.minimum.accumulate(values[chunk])[starts - chunk.start].clip(max=self._lowest)
        highest = np.maximum.accumulate(values[chunk])[starts - chunk.start].clip(min=self._highest)
        is_extreme = (levels == lowest) | (levels == highest)
        is_near_zero = abs(levels) <= _NEAR_ZERO * np.maximum(abs(lowest), abs(highest))
        return is_extreme & ~is_near_zero

    def _follows_live_signal(self, values: np.ndarray, start: int) -> bool:
        """Tell whether there is a whole look-back before ``values[start]``, with signal in it."""
        if start < self._look_back:
            return False
        before = values[start - self._look_back : start + 1]
        if not np.isfinite(before).all():
            return False
        steps = abs(np.diff(before))
        self._smallest_step = steps[steps > 0].min(initial=self._smallest_step)
        return bool(np.ptp(before) >= _MIN_LIVE_STEPS * self._smallest_step)

    def _is_blocked(self, values: np.ndarray, offset: int, start: int) -> bool:
        """Tell whether the signal fades into the plateau that begins at ``values[start]``."""
        # A blocked amplifier may recover for a moment, too briefly for the signal to fade again.
        if values[start] == self._last_value and offset + start - self._last_stop < self._look_back:
            return True
        before = values[start - self._look_back : start]
        distances = abs(before - values[start]).reshape(_N_FADE_PARTS, -1).mean(axis=1)
        shrinks = (np.diff(distances) <= 0).all()
        return bool(shrinks and distances[0] >= _FADE_FACTOR * distances[-1])


def within_chunk(runs: np.ndarray, chunk: slice) -> np.ndarray:
    """Cut runs to a chunk and the sample before it, so that the pieces of one run overlap."""
    overlapping = runs[(runs[:, 1] > chunk.start) & (runs[:, 0] < chunk.stop)]
    return overlapping.clip(chunk.start - 1, chunk.stop)


def not_clipped(flat: np.ndarray, clipped: np.ndarray) -> np.ndarray:
    """Return the ``flat`` runs that lie in no ``clipped`` run."""
    is_clipped = [
        ((clipped[:, 0] <= start) & (stop <= clipped[:, 1])).any() for start, stop in flat
    ]
    return flat[~np.array(is_clipped, bool)]


def _split_by_limit(values: np.ndarray, saturated: np.ndarray, middle: float) -> np.ndarray:
    """Split each saturated run where the signal jumps from one limit to the other."""
    if not len(saturated):
        return saturated
    crossings = np.flatnonzero(np.diff(values > middle)) + 1
    edges = saturated.ravel()
    # A position is inside a run if it is no edge, and an odd number of edges come before it.
    jumps = crossings[(np.searchsorted(edges, crossings) % 2 == 1) & ~np.isin(crossings, edges)]
    return np.sort(np.concatenate([edges, jumps, jumps])).reshape(-1, 2)
