"""``omni-fm predict``: run a fine-tuned model over a raw recording, and report its events.

A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage and
the filters. It has that name because ``omni-fm shard`` takes the same settings.
"""

from pathlib import Path
from typing import Any

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Modality
from omni_fm.inference.model import Model, as_model
from omni_fm.prediction.rules import EventRules
from omni_fm.prediction.run import run_prediction
from omni_fm.recipes.layers import Overrides, nest_overrides
from omni_fm.shards.inputs import open_path_or_mne
from omni_fm.signals.mne_objects import MneData
from omni_fm.storage import StrPath


def predict(
    model: StrPath | Model,
    recording: "StrPath | MneData",
    out: StrPath,
    *,
    threshold: float | None = None,
    merge: float = 0.0,
    min_duration: float = 0.0,
    events_on: str | None = None,
    calibrate_on: "StrPath | MneData | None" = None,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Run a model over one recording, and write the events that the model finds.

    The recording is preprocessed with the settings that are stored in the model, which are those of
    its training data.

    Parameters
    ----------
    model : Model, str or path
        A fine-tuned model: loaded, a folder, or a name on the Hugging Face Hub.
    recording : str, path, mne.io.Raw or mne.Epochs
        The recording.
    out : str or path
        The folder for the events, the windows' probabilities and the report.
    threshold : float, optional
        The lowest probability at which a window is positive. By default, the threshold that is
        stored in the model.
    merge : float
        Join events that are at most this many seconds apart.
    min_duration : float
        After joining, drop events that are shorter than this many seconds.
    events_on : {"each", "mean"}, optional
        Find events on each channel, or in the mean over the channels. By default, the choice that
        was stored in the model when it was fine-tuned.
    calibrate_on : str, path, mne.io.Raw or mne.Epochs, optional
        Some models are *calibrated*: they adapt to each subject, for example by whitening. These
        are the recordings of the subject's usual signal to calibrate on. By default, the model is
        calibrated on ``recording`` itself.
    spec : str or path, optional
        A shard spec that says how to read the recording.
    modality : {"scalp", "ieeg"}, optional
        The recording's modality, if it cannot be told from the names and types of the channels.
    overrides : dict or list of str
        Keys of a shard spec, such as ``{"stride": 1}``. They replace the settings stored in the
        model. ``threshold``, ``merge``, ``min_duration`` and ``events_on`` are accepted here too,
        and such an override takes priority over the argument of the same name.

    Returns
    -------
    dict
        The contents of ``results.json``: the numbers of ``events``, the ranked ``channels``, the
        ``notes``, and the ``files`` that were written.

    Examples
    --------
    ::

        omni_fm.predict("runs/seizures", "night.edf", "runs/night", merge=10, min_duration=5)
    """
    rule_values = {
        "threshold": threshold,
        "merge": merge,
        "min_duration": min_duration,
        "events_on": events_on,
    }
    spec_overrides = nest_overrides(overrides)
    # A rule may also be written as an override: merge=10 means the same as --merge 10.
    # If both are given, the override is used.
    for key in rule_values.keys() & spec_overrides.keys():
        rule_values[key] = spec_overrides.pop(key)
    rules = validate(EventRules, rule_values, "predict")

    loaded_model = as_model(model)
    if not loaded_model.classes:
        raise InputError(f"{model} has no classes. Fine-tune it with `omni-fm finetune`.")
    inputs = open_path_or_mne(recording, spec, modality, spec_overrides)
    calibration_inputs = None
    if calibrate_on is not None:
        # The user's tables, such as a table of events, describe `recording`. They would not fit the
        # recordings to calibrate on.
        without_tables = {key: value for key, value in spec_overrides.items() if key != "tables"}
        calibration_inputs = open_path_or_mne(calibrate_on, spec, modality, without_tables)
    return run_prediction(loaded_model, inputs, calibration_inputs, rules, Path(out).expanduser())
