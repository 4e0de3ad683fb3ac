"""Find the *faults* of a channel: stretches that hold no brain signal.

There are three kinds. ``missing`` samples are NaN or infinite. A ``saturated`` stretch stays at a
limit of the converter's range. A ``flat`` stretch repeats one value. Faults are searched for in
the stored values, because filtering and resampling would hide them.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from omni_fm.signals.runs import runs_of

# The shortest stretches that count as faults. Both a duration and a number of samples apply.
FLAT_SECONDS = 0.5
SATURATED_SECONDS = 0.02
_MIN_FLAT_SAMPLES = 8
_MIN_SATURATED_SAMPLES = 3

Fault = Literal["missing", "saturated", "flat"]
# A window that has several kinds of fault is counted under the first of these.
FAULTS: tuple[Fault, ...] = ("missing", "saturated", "flat")


def min_flat_samples(sfreq: float, window_seconds: float) -> int:
    """Return how many equal samples in a row count as flat. No other fault needs more samples.

    A window that is shorter than ``FLAT_SECONDS`` lowers the limit to its own length.
    """
    seconds = min(FLAT_SECONDS, max(window_seconds, SATURATED_SECONDS))
    return max(_MIN_FLAT_SAMPLES, round(seconds * sfreq))


def min_saturated_samples(sfreq: float) -> int:
    """Return how many samples in a row must be at a limit to count as saturated."""
    return max(_MIN_SATURATED_SAMPLES, round(SATURATED_SECONDS * sfreq))


def find_faults(
    values: np.ndarray, sfreq: float, window_seconds: float, limits: tuple[float, float] | None
) -> Iterator[tuple[Fault, np.ndarray]]:
    """Find the faults of one channel.

    Parameters
    ----------
    values : ndarray, shape (n_times,)
        The samples, in the file's unit.
    sfreq : float
        Sampling rate in Hz.
    window_seconds : float
        The length of the windows that will be cut.
    limits : tuple of float, or None
        The lowest and highest value of the converter, in the file's unit, if they are known.

    Yields
    ------
    fault : {"missing", "saturated", "flat"}
    runs : ndarray, shape (n_runs, 2)
        The (start, stop) of each stretch with that fault, in samples. There may be none.
    """
    lowest, highest = values.min(), values.max()
    if not np.isfinite(lowest + highest):
        finite = np.isfinite(values)
        yield "missing", runs_of(~finite, shortest=1)
        if finite.any():
            lowest, highest = values[finite].min(), values[finite].max()
        else:
            lowest, highest = 0, 0

    if limits:
        lower_limit, upper_limit = limits
        converter_step = (upper_limit - lower_limit) * 2e-5  # a little over one step of 16 bits
        float32_error = max(abs(lower_limit), abs(upper_limit)) * 2e-7
        # Many converters stop one step short of the stated range, and float32 rounds.
        margin = max(converter_step, float32_error)
        if lowest <= lower_limit + margin or highest >= upper_limit - margin:
            # A value beyond a limit does not count, because it shows that the limit is not real.
            at_limit = (abs(values - lower_limit) <= margin) | (abs(values - upper_limit) <= margin)
            yield "saturated", runs_of(at_limit, min_saturated_samples(sfreq))

    min_samples = min_flat_samples(sfreq, window_seconds)
    # Check a thinned copy first, which is much faster. A flat run leaves enough samples in it.
    thinned = values[:: min_samples // _MIN_FLAT_SAMPLES]
    if len(equal_runs(thinned, _MIN_FLAT_SAMPLES)):
        yield "flat", equal_runs(values, min_samples)


def equal_runs(values: np.ndarray, min_samples: int) -> np.ndarray:
    """Return the (start, stop) of each stretch of at least ``min_samples`` equal samples."""
    # A run of n equal samples is a run of n - 1 equal neighbours, so add 1 to each stop.
    return runs_of(values[1:] == values[:-1], min_samples - 1) + np.array([0, 1])


def hold_last_value(values: np.ndarray, previous_value: float) -> np.ndarray:
    """Replace each missing sample with the last finite one, so that no filter spreads the NaN.

    ``previous_value`` is the sample before ``values``, for missing samples at the start.
    """
    extended = np.concatenate([np.array([previous_value], values.dtype), values])
    finite_positions = np.where(np.isfinite(extended), np.arange(len(extended)), 0)
    last_finite_position = np.maximum.accumulate(finite_positions)
    return extended[last_finite_position][1:]
