"""Resample and filter a signal of any length, in bounded memory and with zero phase.

The signal arrives as *chunks*: consecutive arrays (n_channels, n_times) of any length. They are
regrouped into overlapping *FFT blocks* of a fixed length, for the overlap-save method. Each block
is transformed, multiplied by the filters' gain, and transformed back at the new sampling rate. A
*margin* at both ends of each block is then discarded.

Doing both jobs in one pass is faster than resampling with soxr and then filtering. It needs the
two sampling rates to be in a simple ratio. If they are not, soxr resamples the signal first.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from omni_fm.signals.frequency_response import NOTCH_QUALITY, Response, gain
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.resampling import resample_chunks, same_sfreq

# The preferred size of an FFT block's output: per channel, and over all channels.
_BLOCK_SAMPLES = 2**15
_BLOCK_VALUES = 2**21
_CHANNELS_PER_FFT = 8  # enough for the FFT's vector instructions, and few enough for the cache

# The limits of a simple ratio of sampling rates. They keep the FFTs short.
_MAX_RATIO_TERM = 1024
_MIN_RATIO = 0.2
# A number divides this one only if it has no prime factor above 7. FFTs of such lengths are fast.
_SMALL_PRIMES_PRODUCT = (2 * 3 * 5 * 7) ** 12

# In cycles per sample. Nearer to the Nyquist frequency of 0.5, line noise is not extrapolated.
_MAX_LINE_FREQUENCY = 0.49
_NO_CHANGE = Response(up=1, down=1, notch=0, highpass=0, lowpass=0)


def resample_and_filter(
    chunks: Iterator[np.ndarray],
    n_channels: int,
    sfreq: float,
    settings: ResolvedPreprocessing,
    notch: float | None,
) -> Iterator[np.ndarray]:
    """Resample and filter a stretch of signal that has no gap.

    The positions of the FFT blocks do not depend on how the signal is cut into chunks. So neither
    does any bit of the result.

    Parameters
    ----------
    chunks : iterator of ndarray of float32, shape (n_channels, n_times)
        Consecutive pieces of the signal.
    n_channels : int
        The number of rows in each chunk.
    sfreq : float
        The sampling rate of ``chunks``, in Hz.
    settings : ResolvedPreprocessing
        Gives the new sampling rate, and the high-pass and low-pass edges.
    notch : float or None
        The line frequency to remove, in Hz.

    Returns
    -------
    iterator of ndarray of float32, shape (n_channels, n_times)
        Consecutive pieces at ``settings.sfreq``. They may run a little past the signal's end.
    """
    ratio = _simple_ratio(sfreq, settings.sfreq)
    if ratio is None:
        chunks = resample_chunks(chunks, sfreq, settings.sfreq)
        ratio = Fraction(1)
    response = Response(
        up=ratio.numerator,
        down=ratio.denominator,
        notch=(notch or 0) / settings.sfreq,
        highpass=(settings.highpass or 0) / settings.sfreq,
        lowpass=(settings.lowpass or 0) / settings.sfreq,
    )
    if response == _NO_CHANGE:
        return chunks
    return _overlap_save(chunks, n_channels, response)


def _simple_ratio(sfreq: float, new_sfreq: float) -> Fraction | None:
    """Return ``new_sfreq / sfreq`` as a fraction, if that fraction gives short and fast FFTs."""
    ratio = Fraction(new_sfreq / sfreq).limit_denominator(_MAX_RATIO_TERM)
    if ratio < _MIN_RATIO or ratio.numerator > _MAX_RATIO_TERM:
        return None
    has_small_factors = _SMALL_PRIMES_PRODUCT % (ratio.numerator * ratio.denominator) == 0
    is_exact = same_sfreq(sfreq * ratio, new_sfreq)
    return ratio if has_small_factors and is_exact else None


def _overlap_save(
    chunks: Iterable[np.ndarray], n_channels: int, response: Response
) -> Iterator[np.ndarray]:
    """Regroup the chunks into FFT blocks, and yield each block resampled and filtered.

    ``response`` holds the resampling ratio, ``up / down``, and the filters' frequencies in cycles
    per output sample. Its ``ringing_samples`` is how far the filters reach, which sets the margin.
    """
    # Lengths are whole numbers of periods. In a period, `down` input samples become `up` outputs.
    up, down = response.up, response.down
    margin_periods = math.ceil(response.ringing_samples / up)
    preferred_periods = min(_BLOCK_SAMPLES, _BLOCK_VALUES // n_channels) // up
    # A block holds at least three margins, so that a third of it or more is kept.
    block_size = _next_power_of_two(max(preferred_periods, 3 * margin_periods)) * down
    margin = margin_periods * down

    line_frequency = response.notch * up / down  # in cycles per input sample
    if line_frequency >= _MAX_LINE_FREQUENCY:
        line_frequency = 0
    pending: list[np.ndarray] = []
    for chunk in _pad_both_ends(chunks, margin, line_frequency):
        pending.append(chunk)
        while _total_samples(pending) >= block_size:
            yield _filter_block(_slice_chunks(pending, 0, block_size), response, margin)
            pending = _slice_chunks(pending, block_size - 2 * margin, stop=None)
    if _total_samples(pending) > 2 * margin:
        yield _filter_block(pending, response, margin)


def _next_power_of_two(minimum: int) -> int:
    return 1 << (minimum - 1).bit_length()


def _total_samples(chunks: list[np.ndarray]) -> int:
    return sum(chunk.shape[1] for chunk in chunks)


def _slice_chunks(chunks: list[np.ndarray], start: int, stop: int | None) -> list[np.ndarray]:
    """Take the samples ``start:stop`` of consecutive chunks, without joining or copying them."""
    pieces = []
    chunk_start = 0
    for chunk in chunks:
        local_start = max(start - chunk_start, 0)
        local_stop = None if stop is None else max(stop - chunk_start, 0)
        piece = chunk[:, local_start:local_stop]
        if piece.shape[1]:
            pieces.append(piece)
        chunk_start += chunk.shape[1]
    return pieces


def _filter_block(pieces: list[np.ndarray], response: Response, margin: int) -> np.ndarray:
    """Resample and filter one FFT block, given in pieces, and return it without its margins."""
    up, down = response.up, response.down
    n_samples = _total_samples(pieces)
    n_periods = _next_power_of_two(math.ceil(n_samples / down))
    input_size = down * n_periods
    output_size = up * n_periods
    n_bins = min(input_size, output_size) // 2 + 1
    # With norm="ortho" NumPy stays in float32, but the scale then depends on the two FFT sizes.
    weights = (gain(response, output_size)[:n_bins] * math.sqrt(up / down)).astype(np.complex64)
    keep_start = margin // down * up
    keep_stop = math.ceil((n_samples - margin) * up / down)

    # A large DC offset would use up the precision of float32. So subtract one sample of each
    # channel before the FFT, and add it back afterwards unless the high-pass removes it anyway.
    all_offsets = _slice_chunks(pieces, margin, margin + 1)[0]
    n_channels = len(all_offsets)
    result = np.empty((n_channels, keep_stop - keep_start), np.float32)
    buffer = np.zeros((_CHANNELS_PER_FFT, input_size), np.float32)
    for first_channel in range(0, n_channels, _CHANNELS_PER_FFT):
        rows = slice(first_channel, first_channel + _CHANNELS_PER_FFT)
        offsets = all_offsets[rows]
        block = buffer[: len(offsets)]
        position = 0
        for piece in pieces:
            np.subtract(piece[rows], offsets, out=block[:, position : position + piece.shape[1]])
            position += piece.shape[1]
        spectrum = np.fft.rfft(block, norm="ortho")[:, :n_bins]
        spectrum *= weights
        filtered = np.fft.irfft(spectrum, output_size, norm="ortho")[:, keep_start:keep_stop]
        np.add(filtered, 0 if response.highpass else offsets, out=result[rows])
    return result


def _pad_both_ends(
    chunks: Iterable[np.ndarray], margin: int, line_frequency: float
) -> Iterator[np.ndarray]:
    """Yield ``margin`` extrapolated samples, then the chunks, then ``margin`` more."""
    chunks = iter(chunks)
    n_edge = margin + 1  # mirroring needs the sample at the edge and a margin beside it
    head: list[np.ndarray] = []
    for chunk in chunks:
        head.append(chunk)
        if _total_samples(head) >= n_edge:
            break
    if not head:
        return
    first_samples = np.hstack(_slice_chunks(head, 0, n_edge))
    yield _extrapolate(first_samples, margin, line_frequency)[:, ::-1]
    yield from head

    tail = head
    del head  # so that the first chunks can leave memory
    for chunk in chunks:
        yield chunk
        tail = [*tail, chunk]
        tail = _slice_chunks(tail, _total_samples(tail) - n_edge, stop=None)
    last_samples = np.hstack(tail)[:, -n_edge:]
    yield _extrapolate(last_samples[:, ::-1], margin, line_frequency)


def _extrapolate(inward: np.ndarray, n_samples: int, line_frequency: float) -> np.ndarray:
    """Continue a signal beyond one of its edges.

    ``inward`` runs from the edge into the signal, and the result runs from the edge outward.
    ``line_frequency`` is in cycles per sample, or 0 for none.

    The signal is mirrored, but its line noise continues in phase. Mirrored line noise would jump
    in phase, and the notch filter would then let half a second of it through.
    """
    signal = inward.astype(np.float64)
    line_noise = 0.0
    if line_frequency:
        # Fit a sinusoid and a constant to the samples near the edge, and remove the sinusoid.
        phase = 2 * np.pi * line_frequency * np.arange(inward.shape[1])
        basis = np.stack([np.cos(phase), np.sin(phase), np.ones_like(phase)])
        n_fitted = min(inward.shape[1], round(NOTCH_QUALITY / line_frequency))
        amplitudes = (signal[:, :n_fitted] @ np.linalg.pinv(basis[:, :n_fitted]))[:, :2]
        signal = signal - amplitudes @ basis[:2]
        outward_phase = -2 * np.pi * line_frequency * np.arange(1, n_samples + 1)
        line_noise = amplitudes @ np.stack([np.cos(outward_phase), np.sin(outward_phase)])
    padded = np.pad(signal, ((0, 0), (n_samples, 0)), mode="reflect")
    mirrored = padded[:, n_samples - 1 :: -1]
    return (mirrored + line_noise).astype(np.float32)
