"""Run a network over a whole recording, and keep every window's output in memory.

``omni_fm.embed`` and ``Model`` use this. ``omni_fm.predict`` cuts recordings in the same way, but
streams its output to a file.
"""

import logging
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Recording
from omni_fm.inference.sources.recording_settings import prepare_recording
from omni_fm.inference.sources.recordings import RecordingSource, keeping_clipped_seizures
from omni_fm.inference.transform import Transform
from omni_fm.models.config import ModelConfig
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.windows import Windows

log = logging.getLogger(__name__)

RunOnSource = Callable[[RecordingSource], Iterable[tuple[Windows, np.ndarray]]]


def run_on_recording(
    run: RunOnSource,
    config: ModelConfig,
    transform: Transform,
    name: str,
    recording: Recording,
    user_settings: Preprocessing,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Cut a recording into windows, and apply a network to them.

    Parameters
    ----------
    run : callable
        Takes the source of the windows, and yields each chunk with the network's output.
    config : ModelConfig
        Holds the preprocessing that the model was trained with.
    transform : Transform
        The steps, such as resampling, that make windows fit the model.
    name : str
        The recording's name in the table and in logged warnings.
    recording : Recording
    user_settings : Preprocessing
        Settings that replace those of the model.

    Returns
    -------
    outputs : ndarray, shape (n_windows, n_outputs)
    index : DataFrame
        One row for each window, with its channel, its onset and its recording.
    """
    prepared = prepare_recording(config, transform, recording, user_settings)
    prepared = keeping_clipped_seizures(config, prepared, user_settings)
    source = RecordingSource(transform, prepared)
    outputs, channels, onsets = [], [], []
    for windows, output in run(source):
        outputs.append(output)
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

    # A multi-channel window has the channel number -1, which selects the empty name at the end.
    names = np.array([*prepared.channel_names, ""])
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
