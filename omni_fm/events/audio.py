"""Turn a stretch of one channel into sound, as in section 5.3 of the Omni-iEEG paper.

The signal is sped up by resampling it to ``WAV_SFREQ / speed`` and playing those samples at
``WAV_SFREQ``. At ten times the speed, for example, a ripple at 100 Hz becomes a tone at 1 kHz.

A *shard spec* holds the settings for reading and preprocessing a recording. A ``PreparedRecording``
is an open recording whose channels and preprocessing have been chosen. Its *derivations* are the
channels after the montage. A *segment* is a stretch of a recording without a gap.
"""

import wave
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.recordings import Recording
from omni_fm.shards.spec import ShardSpec
from omni_fm.signals.channel_names import Matcher
from omni_fm.signals.prepared import PreparedRecording, prepare_assuming_ieeg
from omni_fm.signals.windows import read_excerpt
from omni_fm.storage import atomic

WAV_SFREQ = 16_000  # Hz

_MIN_SAMPLES = 2  # the shortest signal that can be preprocessed
_FULL_SCALE = 32767  # the largest 16-bit sample
_MIN_PEAK = 1e-3  # µV; this keeps a flat signal from being divided by zero


def audio_spec_values(sfreq: float) -> dict[str, Any]:
    """Return the keys of the shard spec that ``audio`` sets itself."""
    # A spec must say how to cut windows, although `audio` cuts none. So ask for the shortest window
    # that is allowed, and do not centre windows on events (`centre_on`).
    return {"sfreq": sfreq, "window": _MIN_SAMPLES / sfreq, "stride": None, "centre_on": []}


def prepare_one_channel(
    recording: Recording, spec: ShardSpec, channel: str | None
) -> PreparedRecording:
    """Plan the preprocessing of the named channel, or of the recording's only channel."""
    prepared = prepare_assuming_ieeg(recording, spec)
    if channel:
        names = prepared.channel_names
        is_scalp = prepared.settings.modality == "scalp"
        if Matcher(names, is_scalp).find(channel) is None:
            raise InputError(f"--channel: {unknown('channel', channel, names)}")
        prepared = prepare_assuming_ieeg(recording, spec.model_copy(update={"channels": [channel]}))
    names = prepared.channel_names
    if len(names) > 1:
        raise InputError(f"Choose one channel with --channel, from {listing(names, 30)}.")
    return prepared


def available_seconds(recording: Recording, start: float, duration: float, sfreq: float) -> float:
    """Return how many of the requested seconds come before a gap or the recording's end."""
    segments = recording.signal.segments
    segment = next((segment for segment in segments if segment.onset <= start < segment.end), None)
    seconds = 0.0 if segment is None else min(duration, segment.end - start)
    if seconds * sfreq < _MIN_SAMPLES:
        spans = listing(f"{segment.onset:g} to {segment.end:g} s" for segment in segments)
        raise InputError(f"--start and --duration select no signal. The recording covers {spans}.")
    return seconds


def write_wav(path: Path, prepared: PreparedRecording, start: float, seconds: float) -> None:
    """Write a stretch of the channel as 16-bit mono, with zero mean and its peak at full scale."""
    _, signals = read_excerpt(prepared, start, seconds_before=0, seconds=seconds)
    signal = np.nan_to_num(signals[0].astype(np.float64))
    signal -= signal.mean()
    peak = max(abs(signal).max(), _MIN_PEAK)
    samples = np.rint(_FULL_SCALE * signal / peak).astype("<i2")
    with atomic(path) as temporary, wave.open(str(temporary), "wb") as file:
        file.setnchannels(1)
        file.setsampwidth(samples.itemsize)
        file.setframerate(WAV_SFREQ)
        file.writeframes(samples.tobytes())
