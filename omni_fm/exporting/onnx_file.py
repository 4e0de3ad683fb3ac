"""Write a model as an ONNX file.

The graph takes windows of one fixed shape and sampling rate, in batches of any size. It returns
their embeddings and, for a fine-tuned model, the probabilities of the classes. The graph neither
filters nor resamples, so the file's metadata say how the windows must be prepared.
"""

import io
import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.exporting.verification import RunExport
from omni_fm.extension.discovery import describe_error
from omni_fm.extension.errors import InputError, missing_extra
from omni_fm.extension.networks import Classifier
from omni_fm.inference.model import Model, config_of
from omni_fm.models.config import ModelConfig
from omni_fm.models.network import encoder_of, logits_of
from omni_fm.signals.preprocessing import ResolvedPreprocessing

INPUT_NAME = "windows"
MAX_WEIGHT_BYTES = 2**31 - 2**26  # a protobuf file holds 2 GiB, and the graph needs some of that

# `verify_export` tries other batch sizes than this one, so it notices a graph that has fixed it.
_TRACED_BATCH_SIZE = 3
_LOG_ONLY_FATAL_ERRORS = 4  # a severity level of ONNX Runtime
_MAX_CAUSE_LENGTH = 200  # characters of the exporter's error that a message repeats


class _Graph(nn.Module):
    """A copy of the network, fixed to one sampling rate and without any pretraining objective."""

    def __init__(self, network: nn.Module, sfreq: float) -> None:
        super().__init__()
        self.network = deepcopy(network if isinstance(network, Classifier) else encoder_of(network))
        self.sfreq = sfreq
        encoder_of(self.network).fix_sfreq(sfreq)

    def forward(self, windows: Tensor) -> tuple[Tensor, ...]:
        signals = windows[:, None] if windows.ndim == 2 else windows
        sfreq = signals.new_full([signals.shape[0]], self.sfreq)
        embedding = encoder_of(self.network).embed(signals, sfreq)
        if not isinstance(self.network, Classifier):
            return (embedding,)
        return embedding, logits_of(self.network, embedding, signals, sfreq).softmax(dim=-1)


def write_onnx_file(
    out: Path, model: Model, preprocessing: ResolvedPreprocessing, windows: np.ndarray
) -> RunExport:
    """Write the graph for the shape of ``windows``. Return a function that runs the file."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401  (torch's exporter needs it)
    except ImportError as error:
        raise missing_extra("ONNX export", "onnx", error) from None
    metadata = _metadata(config_of(model), preprocessing)
    graph = _Graph(model.network, preprocessing.sfreq).cpu().eval().requires_grad_(False)
    if sum(tensor.nbytes for tensor in graph.state_dict().values()) > MAX_WEIGHT_BYTES:
        raise InputError(
            "The model is too large for an ONNX file, which holds 2 GiB at most. Use --format "
            "transformers."
        )
    example = windows[:_TRACED_BATCH_SIZE].copy()
    try:
        with _silence_exporter():
            out.write_bytes(_serialise(graph, example, metadata))
            options = onnxruntime.SessionOptions()
            options.log_severity_level = _LOG_ONLY_FATAL_ERRORS
            session = onnxruntime.InferenceSession(out, options, ["CPUExecutionProvider"])
            session.run(None, {INPUT_NAME: example[:1]})  # this fails if the batch size got fixed
    except OSError:
        raise  # a full disk, for example, is not the network's fault
    except Exception as error:
        cause = describe_error(error.__cause__ or error)[:_MAX_CAUSE_LENGTH]
        raise InputError(
            f"This network cannot be written as ONNX with a variable batch size ({cause}). Use "
            "--format transformers."
        ) from error
    return lambda batch: session.run(None, {INPUT_NAME: batch})


def _metadata(config: ModelConfig, preprocessing: ResolvedPreprocessing) -> dict[str, str]:
    """Say how to prepare the input and how to read the output. Each value is JSON text."""
    values = {
        **preprocessing.model_dump(
            include={"modality", "sfreq", "montage", "notch", "highpass", "lowpass"}
        ),
        "unit": "uV",
        # `threshold` is for a task's scored items, and `event_threshold` for finding events.
        **config.model_dump(include={"classes", "channels", "threshold", "event_threshold"}),
        "notes": ["This model is for research, not diagnosis.", *config.cautions()],
    }
    return {key: json.dumps(value) for key, value in values.items()}


def _serialise(graph: _Graph, example: np.ndarray, metadata: dict[str, str]) -> bytes:
    output_names = ["embedding"]
    if isinstance(graph.network, Classifier):
        output_names.append("probabilities")
    program = torch.onnx.export(
        graph,
        (torch.from_numpy(example),),
        dynamo=True,
        input_names=[INPUT_NAME],
        output_names=output_names,
        dynamic_shapes=[{0: torch.export.Dim("batch")}],
        verbose=False,
    )
    assert program is not None
    # The exporter records the source line of each operation. Those hold local paths, which must
    # not be in a file that gets shared.
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()
    program.model.metadata_props.update(metadata)
    return program.model_proto.SerializeToString()


@contextmanager
def _silence_exporter() -> Iterator[None]:
    """Hide the exporter's warnings about its internals, and the graphs it prints on failure."""
    previous_level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(previous_level)
