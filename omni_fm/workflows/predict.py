"""``omni-fm predict``: run a fine-tuned model over raw recordings, and report their events.

A *shard spec* holds the settings for reading and preprocessing recordings, such as the montage and
the filters. It has that name because ``omni-fm shard`` takes the same settings. A *rank* is one of
the processes that share the recordings of a folder.
"""

import os
from pathlib import Path
from typing import Any

import torch

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.extension.recordings import Modality
from omni_fm.inference.model import Model, load_model
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.prediction.folder import FolderPrediction
from omni_fm.prediction.folder_layout import FOLDER_REQUEST, is_prediction_output
from omni_fm.prediction.rules import EventRules
from omni_fm.prediction.run import run_prediction
from omni_fm.progress import quiet
from omni_fm.ranks import Ranks
from omni_fm.recipes.layers import Overrides, nest_overrides
from omni_fm.shards.inputs import Inputs, open_path_or_mne
from omni_fm.signals.mne_objects import MneData
from omni_fm.storage import StrPath
from omni_fm.training.launch import launch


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
    nproc: int = 1,
    false_alarms: float | None = None,
) -> dict[str, Any]:
    """Run a model over a recording or a folder of them, and write the events that it finds.

    A recording is preprocessed with the settings that are stored in the model, which are those of
    its training data.

    Of several recordings, each gets a subfolder in ``out``, beside a table of the recordings, a
    table of all events and one report. A recording that cannot be used is skipped, and the result
    says why. The same call resumes, tries the skipped recordings again, and predicts those that
    are new or have changed. A folder with one recording is treated like that recording.

    Parameters
    ----------
    model : Model, str or path
        A fine-tuned model: loaded, a folder, or a name on the Hugging Face Hub.
    recording : str, path, mne.io.Raw or mne.Epochs
        A recording, a folder of recordings, or a BIDS dataset.
    out : str or path
        The folder for the events, the windows' probabilities and the report.
    threshold : float, optional
        The lowest probability at which a window is positive. By default, the threshold that is
        stored in the model.
    merge : float
        Join events that are at most this many seconds apart. With 0, a model that has a decoding
        keeps its own value. To switch that off, give ``overrides={"merge": 0}``.
    min_duration : float
        After joining, drop events that are shorter than this many seconds. As for ``merge``, 0
        keeps the value of a model's decoding.
    events_on : {"each", "mean"}, optional
        Find events on each channel, or in the mean over the channels. By default, the choice that
        was stored in the model when it was fine-tuned.
    calibrate_on : str, path, mne.io.Raw or mne.Epochs, optional
        Some models are *calibrated*: they adapt to each subject, for example by whitening. These
        are the recordings of the subject's usual signal to calibrate on. By default, the model is
        calibrated on each recording itself. If the recordings are of several subjects, each is
        calibrated on those of its subject, and is skipped if there are none.
    spec : str or path, optional
        A shard spec that says how to read the recordings.
    modality : {"scalp", "ieeg"}, optional
        The recording's modality, if it cannot be told from the names and types of the channels.
        Of several recordings, those that state another modality are left out.
    overrides : dict or list of str
        Keys of a shard spec, such as ``{"stride": 1}``. They replace the settings stored in the
        model. ``threshold``, ``merge``, ``min_duration``, ``events_on`` and ``false_alarms`` are
        accepted here too, and such an override takes priority over the argument of the same name.
    nproc : int
        The number of processes that share the recordings, one for each GPU. The results do not
        depend on it. One recording is always predicted in this process.
    false_alarms : float, optional
        In place of ``threshold``: take the one that gave at most this many false alarms an hour on
        the model's validation set. Another hospital may give more.

    Returns
    -------
    dict
        The contents of ``results.json``: the numbers of ``events``, the ranked ``channels``, the
        ``notes``, and the ``files`` that were written. For several recordings, ``recordings`` has a
        row for each in place of ``channels``, and ``skipped`` maps each unusable one to the reason.

    Raises
    ------
    InputError
        If no recording can be used, or if ``out`` holds a prediction with another model or options.

    Examples
    --------
    ::

        omni_fm.predict("runs/seizures", "night.edf", "runs/night", merge=10, min_duration=5)
        omni_fm.predict("runs/seizures", "ward", "runs/ward", nproc=2)
    """
    rule_values = {
        "threshold": threshold,
        "merge": merge or None,
        "min_duration": min_duration or None,
        "events_on": events_on,
        "false_alarms": false_alarms,
    }
    spec_overrides = nest_overrides(overrides)
    # A rule may also be written as an override: merge=10 means the same as --merge 10.
    # If both are given, the override is used.
    for key in rule_values.keys() & spec_overrides.keys():
        rule_values[key] = spec_overrides.pop(key)
    rules = validate(EventRules, rule_values, "predict")

    if nproc < 1:
        raise InputError(f"--nproc is {nproc}. Give 1 or more.")

    out = Path(out).expanduser()
    inputs, references = _open_inputs(recording, calibrate_on, spec, modality, spec_overrides)
    # A folder that is left with one recording still resumes the run that it was started in.
    resumes_folder = (out / FOLDER_REQUEST).exists() and _is_folder(recording)
    if len(inputs.files) == 1 and not resumes_folder:
        return run_prediction(_load_classifier(model), inputs, references, rules, out)

    if nproc == 1:  # this process is the only rank, or one that a launcher such as torchrun started

        def predict_here(ranks: Ranks) -> dict[str, Any]:
            classifier = _load_classifier(model, ranks.device)
            return FolderPrediction(classifier, inputs, references, rules, out).run(ranks)

        return launch(predict_here, nproc, {})

    if isinstance(model, Model) or not isinstance(calibrate_on, str | os.PathLike | None):
        raise InputError(
            f"nproc is {nproc}, and other processes cannot use objects in this one's memory. Give "
            "the model and calibrate_on as paths, or leave out nproc."
        )
    arguments = {
        "model": str(resolve_model_folder(model)),
        "folder": str(recording),
        "calibrate_on": None if calibrate_on is None else str(calibrate_on),
        "out": str(out),
        "spec": None if spec is None else str(spec),
        "modality": modality,
        "spec_overrides": spec_overrides,
        "rule_values": rules.model_dump(mode="json"),
    }
    return launch(_predict_in_new_process, nproc, arguments)


def _predict_in_new_process(
    ranks: Ranks,
    model: str,
    folder: str,
    calibrate_on: str | None,
    out: str,
    spec: str | None,
    modality: Modality | None,
    spec_overrides: dict[str, Any],
    rule_values: dict[str, Any],
) -> dict[str, Any]:
    """Run one rank of ``--nproc``. Its arguments have come as JSON, so it opens them again."""
    with quiet():  # the process that started the ranks has shown the warnings
        inputs, references = _open_inputs(folder, calibrate_on, spec, modality, spec_overrides)
    classifier = _load_classifier(model, ranks.device)
    rules = validate(EventRules, rule_values, "predict")
    return FolderPrediction(classifier, inputs, references, rules, Path(out)).run(ranks)


def _load_classifier(model: StrPath | Model, device: torch.device | None = None) -> Model:
    """Load a model unless it is loaded already, and require that it has been fine-tuned."""
    classifier = model if isinstance(model, Model) else load_model(model, device)
    if not classifier.classes:
        raise InputError(f"{model} has no classes. Fine-tune it with `omni-fm finetune`.")
    return classifier


def _is_folder(data: object) -> bool:
    return isinstance(data, str | os.PathLike) and Path(data).expanduser().is_dir()


def _open_inputs(
    recording: "StrPath | MneData",
    calibrate_on: "StrPath | MneData | None",
    spec: StrPath | None,
    modality: Modality | None,
    spec_overrides: dict[str, Any],
) -> tuple[Inputs, Inputs | None]:
    """Find the recordings to predict on, and those to calibrate on if the user gave some."""
    inputs = open_path_or_mne(recording, spec, modality, spec_overrides, is_prediction_output)
    if calibrate_on is None:
        return inputs, None
    # The user's tables, such as a table of events, describe `recording`. They would not fit the
    # recordings to calibrate on.
    without_tables = {key: value for key, value in spec_overrides.items() if key != "tables"}
    references = open_path_or_mne(
        calibrate_on, spec, modality, without_tables, is_prediction_output
    )
    return inputs, references
