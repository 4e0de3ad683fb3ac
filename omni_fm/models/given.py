"""Turns what a program hands to a model into sound windows in µV, or refuses it."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Modality
from omni_fm.models.channels import UNKNOWN_LAYOUT, layout_of
from omni_fm.models.config import ModelConfig
from omni_fm.models.inference import Inference, Surroundings
from omni_fm.models.preparation import missing_bands
from omni_fm.models.surroundings import in_recording
from omni_fm.signals.channel_names import Matcher
from omni_fm.signals.faults import Fault
from omni_fm.signals.mne_objects import EpochsSignal, MneSource, is_epochs
from omni_fm.signals.prepared import Prepared
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.selection import Input, select
from omni_fm.signals.windows import Windows, cut

log = logging.getLogger(__name__)

# No brain signal in µV is this small from trough to peak, and none in volts is larger.
SMALLEST_MICROVOLTS = 0.02


def checked(x: npt.ArrayLike, sfreq: float, modality: str | None) -> np.ndarray:
    windows = np.asarray(x)
    if windows.ndim not in (2, 3) or 0 in windows.shape[1:] or windows.dtype.kind not in "iuf":
        raise InputError(
            f"The windows are {windows.dtype} of shape {windows.shape}. "
            "Give numbers of shape (n, time) or (n, channels, time)."
        )
    if not 1 <= sfreq <= 1e6 or modality not in (None, "scalp", "ieeg"):
        raise InputError("Give sfreq in Hz, and modality as 'scalp', 'ieeg' or None.")
    windows = windows[:, None] if windows.ndim == 2 else windows
    spans = windows.max(axis=-1).astype(np.float64) - windows.min(axis=-1)
    if not np.isfinite(spans).all():
        first = int(np.flatnonzero(~np.isfinite(spans).all(axis=1))[0])
        raise InputError(f"Window {first} holds NaN or infinity. Leave such windows out.")
    if spans.any() and (typical := np.median(spans[spans > 0])) < SMALLEST_MICROVOLTS:
        raise InputError(
            f"The windows span about {typical:.2g}, which looks like volts. "
            "Multiply them by 1e6 to give µV."
        )
    return windows


def of_epochs(
    epochs: Any, config: ModelConfig, modality: Modality | None
) -> tuple[np.ndarray, Modality | None]:
    """Return the good brain channels in µV and in the model's order, and their modality."""
    source = MneSource(epochs)
    assert isinstance(source.signal, EpochsSignal)
    recording = source.read(*source.find())
    inputs, modality = select(recording, Preprocessing.model_construct(modality=modality), [])
    if not (used := [channel for channel in inputs if not channel.left_out]):
        reasons = listing(sorted({str(channel.left_out) for channel in inputs}))
        raise InputError(f"The Epochs have no good EEG or iEEG channel ({reasons}). Set the types.")
    if modality is None and len({channel.type == "EEG" for channel in used}) > 1:
        raise InputError(
            "The Epochs hold scalp and intracranial channels. Choose with modality='scalp' or "
            "'ieeg'."
        )
    used = _in_the_models_order(used, config, modality)
    scale = np.array([[channel.to_microvolts] for channel in used])
    return source.signal.values[:, [channel.position for channel in used]] * scale, modality


def require_time_last(shape: tuple[int, ...], config: ModelConfig) -> None:
    """An encoder that takes any length would take a few channels for a very short window."""
    *_, others, time = shape
    if time < min(others, config.shape.samples / 4) and (len(shape) == 3 or time < 32):
        raise InputError(
            f"The windows have the shape {shape}, so only {time} samples each. Time should be the "
            "last axis: swap the last two."
        )


def cautions(config: ModelConfig, x: Any, sfreq: float, modality: Modality | None) -> Iterator[str]:
    """Say where windows that are taken as they are may be unlike the model's own."""
    known = sorted(config.preprocessing, key=lambda own: own.sfreq)
    own = next((own for own in known if own.modality == modality), known[0])
    yield from missing_bands(own, sfreq, float(x.info["lowpass"]) if is_epochs(x) else None)
    steps = {key: getattr(own, key) for key in ("montage", "highpass", "lowpass")}
    steps = {key: value for key, value in steps.items() if value not in (None, "recorded")}
    if steps and is_epochs(x):
        yield (
            f"The model learnt from {listing(f'{k}={v}' for k, v in steps.items())}, and takes "
            "Epochs as they are. Prepare them alike, or use omni_fm.embed or omni_fm.predict."
        )


def _in_the_models_order(
    used: list[Input], config: ModelConfig, modality: Modality | None
) -> list[Input]:
    names = [channel.name for channel in used]
    if config.layouts:
        if found := layout_of(config.layouts, names):
            return [used[at] for at in found[1]]
        if len(names) in config.channel_counts:  # with another number, the caller warns
            log.warning("%s", UNKNOWN_LAYOUT)
        return used
    matcher = Matcher(names, modality == "scalp")
    places = {name: matcher.find(name) for name in config.channels}
    if missing := [name for name, at in places.items() if at is None]:
        raise InputError(
            f"The Epochs have no good channel {listing(missing)}. The model takes "
            f"{listing(config.channels, 30)} together. Give it those, in its montage."
        )
    return [used[at] for at in places.values() if at is not None] or used


def over_recording(
    inference: Inference, name: str, prepared: Prepared
) -> Iterator[tuple[Windows, Surroundings]]:
    """Cut a recording a chunk at a time, and then log what there is to say of it."""
    dropped: Counter[tuple[int, Fault]] = Counter()
    around = in_recording(inference, prepared, [], "a longer recording, or a shard set of several")
    count = 0
    for windows in cut(prepared, dropped):
        count += len(checked(windows.signals, inference.sfreq, inference.modality))
        yield windows, around(windows)
    if not count:
        raise InputError("It has no window free of flat, missing or saturated stretches.")
    faults = [f"{dropped.total():,} windows with a fault are left out."] if dropped else []
    for warning in prepared.warnings + faults:
        log.warning("%s: %s", name, warning)
