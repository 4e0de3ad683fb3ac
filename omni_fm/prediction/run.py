"""Run a prediction: open the recording, pass its windows through the model, and write the events.

``prediction.json`` records the request, so that the same command on the same folder returns the
finished results, and another command is refused.

``Inputs`` holds the user's recordings and the settings for reading them. A ``PreparedRecording`` is
an open recording whose channels and preprocessing have been chosen, and a ``RecordingSource`` cuts
it into windows. A ``Tally`` keeps the running totals of the predictions.

Some models are *calibrated* on each subject, for example by whitening. A *reference* is a recording
of the subject's usual signal that is used for this. It has nothing to do with reference electrodes.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.inference.channels import layout_of, order_by_layout
from omni_fm.inference.context import recording_probabilities
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.inference.sources.recording_settings import prepare_recording, reordered
from omni_fm.inference.sources.recordings import RecordingSource, keeping_clipped_seizures
from omni_fm.logs import RESULTS
from omni_fm.memory import return_free_memory
from omni_fm.models.weights import weights_fingerprint
from omni_fm.prediction.notes import fault_advice
from omni_fm.prediction.outputs import write_outputs
from omni_fm.prediction.rules import EventRules
from omni_fm.prediction.tally import Tally
from omni_fm.prediction.window_file import write_window_file
from omni_fm.progress import progress
from omni_fm.runs import WINDOWS
from omni_fm.shards.description import describe
from omni_fm.shards.inputs import Inputs
from omni_fm.signals.prepared import PreparedRecording
from omni_fm.signals.windows import Windows
from omni_fm.storage import differences, digest, lock_output_folder, write_json

REQUEST = "prediction.json"

# Memory that was returned to the system is slow to get again.
_CHUNKS_BETWEEN_RETURNS = 32


def run_prediction(
    model: Model, inputs: Inputs, reference_inputs: Inputs | None, rules: EventRules, out: Path
) -> dict[str, Any]:
    """Predict on the one recording of ``inputs``, and return the results.

    ``reference_inputs`` are the recordings to calibrate the model on, if the user gave some.
    """
    rules = rules.filled_in(config_of(model))
    config, rule_notes = rules.applied_to(config_of(model))
    name = inputs.single_name()
    prepared = keeping_clipped_seizures(config, _open_recording(model, inputs, name), inputs.spec)
    description = describe(name, inputs.checksum(name), prepared)
    references = _open_references(model, reference_inputs, prepared) if reference_inputs else {}
    # The keys are worded for the message that says how two requests differ.
    request = {
        "the model": weights_fingerprint(model.network),
        "the classes": config.classes,
        **description.identity,
        **description.settings,
        **rules.model_dump(),
        "the reference": digest(list(references))[:16] if references else None,
    }
    with lock_output_folder(out, [REQUEST], "prediction's folder"):
        if earlier_results := _finished_results(out, request):
            return earlier_results
        source = RecordingSource(
            transform_of(model),
            prepared,
            list(references.values()),
            short_reference_remedy="--calibrate-on PATH",
        )
        write_json(out / REQUEST, request)
        tally = Tally(config, prepared, rules)
        # _predict is a generator: the model runs, and the tally fills, while this file is written.
        write_window_file(out / WINDOWS, prepared, config.classes, _predict(model, source, tally))
        if not tally.n_windows.any():
            (out / WINDOWS).unlink()
            (out / REQUEST).unlink()
            raise InputError(f"{name} has no window without a fault. {fault_advice(source)}")
        return write_outputs(out, tally, source, rule_notes, description)


def _predict(
    model: Model, source: RecordingSource, tally: Tally
) -> Iterator[tuple[Windows, np.ndarray]]:
    """Yield each chunk of windows with its probabilities, and add it to the tally."""
    total_seconds = int(np.ceil(tally.end))
    with progress("predicting", total_seconds, "seconds") as update:
        chunks = recording_probabilities(model.network, source)
        for number, (windows, probabilities) in enumerate(chunks, 1):
            tally.add(windows, probabilities)
            yield windows, probabilities
            update(windows.onsets[-1])
            if number % _CHUNKS_BETWEEN_RETURNS == 0:
                return_free_memory()
        update(total_seconds)


def _finished_results(out: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """Return the results of the same request, if all its files exist. Refuse another request."""
    if not (out / RESULTS).exists():
        return None
    if changes := differences(json.loads((out / REQUEST).read_bytes()), request):
        raise InputError(f"{out} holds another prediction: {changes[0]}. Choose a new --out.")
    results = dict(json.loads((out / RESULTS).read_bytes()))
    return results if all((out / name).exists() for name in results["files"]) else None


def _open_recording(model: Model, inputs: Inputs, name: str) -> PreparedRecording:
    """Open a recording, and choose its channels and preprocessing as the model needs them."""
    path, recording = inputs.files[name], inputs.read(name)
    try:
        prepared = prepare_recording(
            config_of(model), transform_of(model), recording, inputs.spec, centre_on_events=True
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # `centre_on` lists the labels of the annotations to centre windows on. It is usually empty.
    labels = prepared.settings.centre_on
    if labels and not any(
        len(prepared.window_positions(segment)) for segment in recording.signal.segments
    ):
        raise InputError(
            f"The model classifies windows around events labelled {' or '.join(labels)}, and "
            f"{path} has none on its channels. Give them with tables.events=FILE, or name "
            f"others with centre_on=LABEL. {' '.join(prepared.warnings)}".rstrip()
        )
    return prepared


def _open_references(
    model: Model, inputs: Inputs, prepared: PreparedRecording
) -> dict[str, PreparedRecording]:
    """Return the references by name and checksum, with their channels in the recording's order."""
    recording_channels = prepared.channel_names
    references = {}
    for name in inputs.files:
        reference = _open_recording(model, inputs.subset([name]), name)
        reference_channels = reference.channel_names
        # The positions of the recording's channels in the reference, or None if they do not match.
        order = order_by_layout([layout_of(recording_channels)], reference_channels)
        if order is None:
            raise InputError(
                f"The reference {inputs.files[name]} has the channels "
                f"{listing(reference_channels)}, and the recording has "
                f"{listing(recording_channels)}. Give a recording of the same subject, with the "
                "same channels."
            )
        references[f"{name} {inputs.short_checksum(name)}"] = reordered(reference, order)
    return references
