"""Cut a recording into windows, in bounded memory.

The signal is processed one *chunk* at a time. A chunk is read, searched for *faults* (stretches
that are missing, saturated or flat), resampled, filtered and re-referenced. A window that overlaps
a fault is dropped, unless the setting ``keep`` lists that fault. Each *segment* (a stretch without
a gap) is processed separately, so that no window and no filter crosses a gap.

A ``PreparedRecording`` holds the recording and its settings. Its *inputs* are the channels as the
file stores them, and its *derivations* are the channels after the montage. Its *centre events* are
the events on which windows are centred, if the settings ask for that.

An array of ``window_positions`` has one record for each window, with three fields: ``start`` (its
first sample in the segment), and ``channel`` and ``event`` (numbered as in ``Windows``, except
that the channel -1 stands for all channels). A *run* is a row (start, stop) of sample numbers.
"""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from omni_fm.extension.recordings import Segment
from omni_fm.processes import prefetch
from omni_fm.signals.chunk_reader import FaultQueue, read_chunks
from omni_fm.signals.faults import FAULTS, Fault
from omni_fm.signals.filters import resample_and_filter
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.selection import Input
from omni_fm.signals.window_faults import ChannelRuns, drop_faulty_windows

CHUNK_VALUES = 2**22  # about this many samples are processed at a time, over all channels

_ROUNDING = 1e-6  # allows for rounding errors when two times are compared


@dataclass(frozen=True)
class Windows:
    """A batch of windows from one recording, in order of time.

    Attributes
    ----------
    signals : ndarray of float32, shape (n_windows, n_channels, n_times)
        Values in µV. ``n_channels`` is 1 unless the windows are multichannel.
    onsets : ndarray, shape (n_windows,)
        The start of each window, in seconds on the recording's clock.
    channels : ndarray of int, shape (n_windows,)
        Each window's index into ``PreparedRecording.derivations``, or -1 if it is multichannel.
    events : ndarray of int, shape (n_windows,)
        Each window's index into ``PreparedRecording.centre_events``, or -1 if it is not centred.
    clipped : ndarray of bool, shape (n_windows,)
        Marks the windows in which the signal was too large for the equipment, on any of their
        channels. Most such windows are dropped unless the setting ``keep`` lists ``saturated``.
    """

    signals: np.ndarray
    onsets: np.ndarray
    channels: np.ndarray
    events: np.ndarray
    clipped: np.ndarray


def cut_windows(
    prepared: PreparedRecording, dropped: Counter[tuple[int, Fault]], faulty: set[int] | None = None
) -> Iterator[Windows]:
    """Cut a recording into windows, and drop those that overlap a fault.

    Parameters
    ----------
    prepared : PreparedRecording
        The recording and its settings.
    dropped : Counter
        Is updated with the number of dropped windows, by (channel, kind of fault). The channel
        is numbered as in ``Windows.channels``.
    faulty : set of int, optional
        Is updated with the stored channels that have a fault, each as its index in the file.

    Yields
    ------
    Windows
        Batches of valid windows, in order of time.
    """
    if faulty is None:
        faulty = set()
    for segment in prepared.recording.signal.segments:
        yield from _cut_segment(prepared, segment, dropped, faulty)


def _cut_segment(
    prepared: PreparedRecording,
    segment: Segment,
    dropped: Counter[tuple[int, Fault]],
    faulty: set[int],
) -> Iterator[Windows]:
    """Yield the valid windows of one segment. ``cut_windows`` explains the arguments."""
    window_positions = prepared.window_positions(segment)
    if not len(window_positions):
        return
    starts = np.ascontiguousarray(window_positions["start"])
    window_samples = prepared.settings.samples
    batch_size = max(1, CHUNK_VALUES // (window_samples * len(prepared.derivations)))
    faults: ChannelRuns = {}
    # The buffer holds the processed samples that later windows still need.
    buffer = np.empty((len(prepared.derivations), 0), np.float32)
    buffer_start = 0
    n_done = 0
    for chunk in _processed_chunks(prepared, segment, faults, find_clipping=True):
        buffer = np.concatenate([buffer, chunk], axis=1) if buffer.size else chunk
        buffer_stop = buffer_start + buffer.shape[1]

        # Yield the windows that now end within the buffer.
        n_ready = int(np.searchsorted(starts, buffer_stop - window_samples, side="right"))
        for first in range(n_done, n_ready, batch_size):
            batch = window_positions[first : min(first + batch_size, n_ready)]
            valid_batch, clipped = drop_faulty_windows(prepared, batch, faults, dropped, faulty)
            if len(valid_batch):
                yield _extract_windows(
                    prepared, segment, valid_batch, clipped, buffer, buffer_start
                )
        n_done = n_ready
        if n_done == len(window_positions):
            break

        # Forget the samples and the faults that lie before the next window.
        keep_from = min(int(starts[n_done]), buffer_stop)
        buffer = buffer[:, keep_from - buffer_start :]
        buffer_start = keep_from
        faults.update({key: runs[runs[:, 1] > keep_from] for key, runs in faults.items()})


def read_excerpt(
    prepared: PreparedRecording, moment: float, seconds_before: float, seconds: float
) -> tuple[float, np.ndarray]:
    """Read a preprocessed stretch around a moment, for example to plot it.

    The stretch is moved or shortened as needed to stay within the moment's segment.

    Parameters
    ----------
    prepared : PreparedRecording
        The recording and its settings.
    moment : float
        A time in seconds on the recording's clock.
    seconds_before : float
        How many seconds before ``moment`` the stretch should start.
    seconds : float
        How long the stretch should be.

    Returns
    -------
    onset : float
        When the stretch really starts, in seconds on the recording's clock.
    signals : ndarray, shape (n_derivations, n_times)
        Values in µV, at the windows' sampling rate.
    """
    segments = prepared.recording.signal.segments
    begun_segments = [segment for segment in segments if segment.onset <= moment + _ROUNDING]
    segment = begun_segments[-1] if begun_segments else segments[0]
    offset = max(0.0, min(moment - seconds_before - segment.onset, segment.duration - seconds))
    stretch = Segment(
        onset=segment.onset + offset,
        duration=min(seconds, segment.duration),
        # `stored_at` is the seconds of signal stored before a segment.
        stored_at=segment.stored_at + offset,
    )
    signals, _ = read_stretch(prepared, stretch)
    return stretch.onset, signals


def read_stretch(
    prepared: PreparedRecording, stretch: Segment
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Read and preprocess a part of a segment, as one array.

    Returns
    -------
    signals : ndarray of float32, shape (n_derivations, n_times)
        Values in µV, at the windows' sampling rate.
    faults : list of ndarray, shape (n_runs, 2)
        For each derivation, the (start, stop) of its faults, in samples of ``signals``.
    """
    faults: ChannelRuns = {}
    signals = np.zeros((len(prepared.derivations), prepared.length(stretch)), np.float32)
    n_filled = 0
    for chunk in _processed_chunks(prepared, stretch, faults, find_clipping=False):
        # The last chunk can run past the end of the stretch.
        destination = signals[:, n_filled : n_filled + chunk.shape[1]]
        destination[:] = chunk[:, : destination.shape[1]]
        n_filled += destination.shape[1]
    no_runs = np.empty((0, 2))
    faults_by_derivation = []
    for derivation in prepared.derivations:
        keys = [(channel.position, fault) for channel in derivation.inputs for fault in FAULTS]
        faults_by_derivation.append(np.vstack([faults.get(key, no_runs) for key in keys]))
    return signals[:, :n_filled], faults_by_derivation


def _processed_chunks(
    prepared: PreparedRecording, segment: Segment, faults: ChannelRuns, find_clipping: bool
) -> Iterator[np.ndarray]:
    """Yield preprocessed chunks of shape (n_derivations, n_times).

    The faults of each chunk are added to ``faults`` before the chunk is yielded. With
    ``find_clipping``, so are its clipped stretches.
    """
    inputs = prepared.used_inputs
    settings = prepared.settings
    sfreqs = sorted({channel.header.sfreq for channel in inputs})
    # Count every stored channel, because MNE's readers load them all even to return only a few.
    n_values = segment.duration * len(prepared.inputs) * max(settings.sfreq, *sfreqs)
    n_chunks = max(1, round(n_values / CHUNK_VALUES))
    # Reading and filtering mostly release the GIL, so each can work ahead in a thread of its own.
    use_threads = n_chunks > 1 and len(sfreqs) == 1

    # The channels of each stored sampling rate form one stream.
    fault_queue: FaultQueue = deque()
    streams = []
    row_order: list[Input] = []
    for sfreq in sfreqs:
        group = [channel for channel in inputs if channel.header.sfreq == sfreq]
        stream = read_chunks(prepared, group, segment, n_chunks, fault_queue, find_clipping)
        if use_threads:
            stream = prefetch(stream)
        stream = resample_and_filter(stream, len(group), sfreq, settings, prepared.notch)
        if use_threads:
            stream = prefetch(stream)
        streams.append(stream)
        row_order += group

    for chunk in _stack_streams(streams):
        while fault_queue:
            channel_position, fault, runs = fault_queue.popleft()
            key = (channel_position, fault)
            faults[key] = np.vstack([faults[key], runs]) if key in faults else runs
        yield _apply_montage(prepared, row_order, chunk)


def _stack_streams(streams: list[Iterator[np.ndarray]]) -> Iterator[np.ndarray]:
    """Merge streams of (n_channels, n_times) along the channel axis, until one of them ends."""
    pending = [np.empty((0, 0))] * len(streams)
    while True:
        for number, stream in enumerate(streams):
            while not pending[number].size:
                next_chunk = next(stream, None)
                if next_chunk is None:
                    return
                pending[number] = next_chunk
        n_times = min(chunk.shape[1] for chunk in pending)
        if len(streams) == 1:
            yield pending[0]  # avoids a copy
        else:
            yield np.vstack([chunk[:, :n_times] for chunk in pending])
        pending = [chunk[:, n_times:] for chunk in pending]


def _apply_montage(
    prepared: PreparedRecording, row_order: list[Input], chunk: np.ndarray
) -> np.ndarray:
    """Turn a chunk whose rows are the channels ``row_order`` into one row per derivation."""
    if prepared.settings.montage == "average":
        chunk = chunk - chunk.mean(axis=0)
    row_of = {channel.position: row for row, channel in enumerate(row_order)}
    rows_by_derivation = [
        [row_of[channel.position] for channel in derivation.inputs]
        for derivation in prepared.derivations
    ]
    if rows_by_derivation == [[row] for row in range(len(chunk))]:
        return chunk  # the rows are the derivations already
    derived = np.empty((len(rows_by_derivation), chunk.shape[1]), chunk.dtype)
    for destination, rows in zip(derived, rows_by_derivation, strict=True):
        if len(rows) == 2:
            np.subtract(chunk[rows[0]], chunk[rows[1]], out=destination)
        else:
            destination[:] = chunk[rows[0]]
    return derived


def _extract_windows(
    prepared: PreparedRecording,
    segment: Segment,
    window_positions: np.ndarray,
    clipped: np.ndarray,
    buffer: np.ndarray,
    buffer_start: int,
) -> Windows:
    settings = prepared.settings
    # A view of shape (n_derivations, n_possible_starts, n_times).
    all_windows = sliding_window_view(buffer, settings.samples, axis=1)
    starts_in_buffer = window_positions["start"] - buffer_start
    if settings.multichannel:
        signals = all_windows.transpose(1, 0, 2)[starts_in_buffer]
    else:
        signals = all_windows[window_positions["channel"], starts_in_buffer][:, None]
    onsets = segment.onset + window_positions["start"] / settings.sfreq
    return Windows(signals, onsets, window_positions["channel"], window_positions["event"], clipped)
