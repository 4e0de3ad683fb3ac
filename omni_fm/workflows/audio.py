"""``omni-fm audio``: a stretch of one channel as sound, as in Omni-iEEG's section 5.3."""

import wave
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.options import Options, validate
from omni_fm.recipes.layers import Overrides, nested
from omni_fm.shards.inputs import open_inputs
from omni_fm.signals.channel_names import Matcher
from omni_fm.signals.prepared import prepare_assuming_ieeg
from omni_fm.signals.windows import excerpt
from omni_fm.storage import StrPath, atomic

RATE = 16_000
MOST_SECONDS = 3600  # of sound


class _Stretch(Options):
    start: float = Field(ge=0)
    duration: float = Field(gt=0)
    speed: float = Field(ge=1, le=1000)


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
    """Write a WAV file of 16 kHz that plays ``speed`` times as fast, with its peak at full scale.

    Returns the ``channel``, ``start`` and ``duration`` that it holds, and ``notes``.
    """
    asked = validate(_Stretch, {"start": start, "duration": duration, "speed": speed}, "audio")
    target, sfreq = Path(out).expanduser(), RATE / asked.speed
    if target.suffix.lower() != ".wav" or target.is_dir():
        raise InputError(f"--out is {target}, but it should be a file that ends in .wav.")
    if asked.duration / asked.speed > MOST_SECONDS:
        raise InputError("That is more than an hour of sound. Lower --duration, or raise --speed.")
    fixed: dict[str, Any] = {"sfreq": sfreq, "window": 2 / sfreq, "stride": None, "centre_on": []}
    given = nested(overrides)
    if clash := sorted(given.keys() & {*fixed, *["channels"] * bool(channel)}):
        raise InputError(
            f"audio does not take {clash[0]}. Use --channel, --start, --duration and --speed."
        )
    inputs = open_inputs(recording, spec, None, given | fixed)
    source = inputs.read(inputs.only_name())
    prepared = prepare_assuming_ieeg(source, inputs.spec)
    if channel:
        names = [own.name for own in prepared.derivations]
        if Matcher(names, prepared.settings.modality == "scalp").find(channel) is None:
            raise InputError(f"--channel: {unknown('channel', channel, names)}")
        prepared = prepare_assuming_ieeg(
            source, inputs.spec.model_copy(update={"channels": [channel]})
        )
    names, segments = [own.name for own in prepared.derivations], source.signal.segments
    if len(names) > 1:
        raise InputError(f"Choose one channel with --channel, from {listing(names, 30)}.")
    segment = next((own for own in segments if own.onset <= asked.start < own.end), None)
    if segment is None or (seconds := min(asked.duration, segment.end - asked.start)) * sfreq < 2:
        spans = listing(f"{own.onset:g} to {own.end:g} s" for own in segments)
        raise InputError(f"--start and --duration hold no signal. The recording covers {spans}.")

    sound = np.nan_to_num(excerpt(prepared, asked.start, 0, seconds)[1][0].astype(np.float64))
    sound -= sound.mean()
    with atomic(target) as temporary, wave.open(str(temporary), "wb") as file:
        file.setparams((1, 2, RATE, 0, "NONE", ""))
        file.writeframes(
            np.rint(32767 * sound / max(abs(sound).max(), 1e-3)).astype("<i2").tobytes()
        )
    notes = [f"The signal ends after {seconds:g} s."] * (seconds < asked.duration)
    if sfreq < max(own.header.sfreq for own in prepared.needed):
        notes.append(f"What lies above {sfreq / 2:g} Hz is left out. Lower --speed to keep it.")
    return {
        "channel": names[0],
        "start": asked.start,
        "duration": seconds,
        "notes": notes + prepared.warnings,
    }
