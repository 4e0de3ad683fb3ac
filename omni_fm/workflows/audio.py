"""``omni-fm audio``: write a stretch of one channel as a sound file.

A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage and
the filters. It has that name because ``omni-fm shard`` takes the same settings. A recording may
have gaps. Times on the *recording's clock* count from its start, and include the gaps.
"""

from pathlib import Path
from typing import Any

from pydantic import Field

from omni_fm.events.audio import (
    WAV_SFREQ,
    audio_spec_values,
    available_seconds,
    prepare_one_channel,
    write_wav,
)
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Options, validate
from omni_fm.recipes.layers import Overrides, nest_overrides
from omni_fm.shards.inputs import open_inputs
from omni_fm.storage import StrPath

MAX_SOUND_SECONDS = 3600


class _Arguments(Options):
    start: float = Field(ge=0, description="Where to start, in seconds on the recording's clock.")
    duration: float = Field(gt=0, description="How many seconds of the signal to take.")
    speed: float = Field(ge=1, le=1000, description="How many times faster the sound plays.")


def audio(
    recording: StrPath,
    out: StrPath,
    *,
    channel: str | None = None,
    start: float = 0.0,
    duration: float = 60.0,
    speed: float = 10.0,
    spec: StrPath | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Write a stretch of one channel as a WAV file, sped up so that it can be heard.

    The file has 16-bit samples at 16 kHz. The signal's mean is removed, and its peak is scaled to
    the largest value that the file can hold.

    Parameters
    ----------
    recording : path-like
        One recording.
    out : path-like
        The file to write, ending in ``.wav``.
    channel : str, optional
        The name of the channel. Required if the recording has several.
    start : float
        Where to start, in seconds on the recording's clock.
    duration : float
        How many seconds of the signal to take. The sound stops early at a gap or at the end of the
        recording. ``duration / speed`` may be one hour at most.
    speed : float
        How many times faster than real time the sound plays, from 1 to 1,000. Frequencies of the
        signal above ``8000 / speed`` Hz are lost.
    spec : path-like, optional
        The name or YAML file of a shard spec, which says how to read and filter the recording.
    overrides : mapping or sequence of str
        Keys of the shard spec, as in ``{"montage": "bipolar"}`` or ``["montage=bipolar"]``.

    Returns
    -------
    dict
        The ``channel``, ``start`` and ``duration`` (in seconds of signal) that the file holds, and
        ``notes`` for the user.

    Examples
    --------
    ::

        omni_fm.audio("night.edf", "la1.wav", channel="LA1", start=600)
    """
    values = {"start": start, "duration": duration, "speed": speed}
    arguments = validate(_Arguments, values, "audio")
    out = Path(out).expanduser()
    if out.suffix.lower() != ".wav" or out.is_dir():
        raise InputError(f"--out is {out}, but it should be a file that ends in .wav.")
    if arguments.duration / arguments.speed > MAX_SOUND_SECONDS:
        raise InputError(
            "The sound would be longer than an hour. Lower --duration, or raise --speed."
        )

    # Samples that are taken at this sampling rate, and played at WAV_SFREQ, have the wanted speed.
    sfreq = WAV_SFREQ / arguments.speed
    # This command sets some keys of the spec itself, so the user may not override them.
    fixed_values = audio_spec_values(sfreq)
    spec_values = nest_overrides(overrides)
    reserved_keys = set(fixed_values)
    if channel:
        reserved_keys.add("channels")
    if conflicts := sorted(spec_values.keys() & reserved_keys):
        raise InputError(
            f"audio does not take {conflicts[0]}. Use --channel, --start, --duration and --speed."
        )

    inputs = open_inputs(recording, spec, modality=None, overrides=spec_values | fixed_values)
    full_recording = inputs.read(inputs.single_name())
    prepared_channel = prepare_one_channel(full_recording, inputs.spec, channel)
    seconds = available_seconds(full_recording, arguments.start, arguments.duration, sfreq)
    write_wav(out, prepared_channel, arguments.start, seconds)

    notes = []
    if seconds < arguments.duration:
        notes.append(
            f"The signal ends after {seconds:g} s, at a gap or at the end of the recording."
        )
    if sfreq < max(file_channel.header.sfreq for file_channel in prepared_channel.used_inputs):
        notes.append(f"The signal above {sfreq / 2:g} Hz is left out. Lower --speed to keep it.")
    return {
        "channel": prepared_channel.derivations[0].name,  # its name after the montage
        "start": arguments.start,
        "duration": seconds,
        "notes": notes + prepared_channel.warnings,
    }
