"""Run a network over a whole recording, and keep every window's output in memory.

This serves ``embed`` and ``Model``. ``predict`` reads the same source, but streams its output to
a file.
"""

import logging

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Recording
from omni_fm.inference.runner import Forward, run_batch
from omni_fm.inference.sources.recording_settings import channel_names, prepare_recording
from omni_fm.inference.sources.recordings import RecordingSource
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.signals.preprocessing import Preprocessing

log = logging.getLogger(__name__)


def run_on_recording(
    forward: Forward,
    config: ModelConfig,
    transform: Transform,
    name: str,
    recording: Recording,
    user_settings: Preprocessing,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return a row of output for each window, and a table like a shard set's index.

    Warnings about the recording are logged under its ``name``.
    """
    prepared = prepare_recording(config, transform, recording, user_settings)
    source = RecordingSource(transform, prepared)
    outputs, channels, onsets = [], [], []
    for windows, batch in source.chunks():
        outputs.append(run_batch(forward, source, batch))
        channels.append(windows.channels)
        onsets.append(windows.onsets)
    if not outputs:
        raise InputError(
            "The recording has no window free of flat, missing or saturated stretches."
        )

    notes = prepared.warnings + source.calibration_notes()
    if source.dropped:
        notes.append(f"{source.dropped.total():,} windows with a fault are left out.")
    for note in notes:
        log.warning("%s: %s", name, note)

    names = np.array([*channel_names(prepared), ""])  # a multi-channel window has channel -1
    index = {
        "dataset": recording.dataset,
        "subject": recording.subject or name,
        "recording": name,
        "channel": names[np.concatenate(channels)],
        "onset": np.concatenate(onsets),
        "sfreq": prepared.settings.sfreq,
        "modality": prepared.settings.modality,
    }
    return np.concatenate(outputs), pd.DataFrame(index)
