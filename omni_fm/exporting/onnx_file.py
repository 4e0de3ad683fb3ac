"""A model as an ONNX graph for windows of one shape and rate, in batches of any size."""

import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from copy import deepcopy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from omni_fm.extension.discovery import one_line
from omni_fm.extension.errors import InputError, missing_extra
from omni_fm.extension.networks import Classifier
from omni_fm.models.network import encoder_of, logits_of

INPUT = "windows"
MAX_BYTES = 2**31 - 2**26  # protobuf holds 2 GiB, and the graph needs some of that


class _Graph(nn.Module):
    def __init__(self, network: nn.Module, sfreq: float) -> None:
        super().__init__()
        self.network = deepcopy(network if isinstance(network, Classifier) else encoder_of(network))
        self.sfreq = sfreq
        encoder_of(self.network).fix_sfreq(sfreq)

    def forward(self, windows: Tensor) -> tuple[Tensor, ...]:
        network, signals = self.network, windows[:, None] if windows.ndim == 2 else windows
        sfreq = signals.new_full([signals.shape[0]], self.sfreq)
        embedding = encoder_of(network).embed(signals, sfreq)
        if not isinstance(network, Classifier):
            return (embedding,)
        return embedding, logits_of(network, embedding, signals, sfreq).softmax(dim=-1)


def write_file(
    path: Path, network: nn.Module, example: np.ndarray, sfreq: float, about: Mapping[str, str]
) -> Callable[[np.ndarray], list[np.ndarray]]:
    """Write the graph, and return a function that runs that file in ONNX Runtime."""
    try:
        import onnxruntime
        import onnxscript  # noqa: F401
    except ImportError as error:
        raise missing_extra("ONNX export", "onnx", error) from None
    graph = _Graph(network, sfreq).cpu().eval().requires_grad_(False)
    if sum(tensor.nbytes for tensor in graph.state_dict().values()) > MAX_BYTES:
        raise InputError("An ONNX file holds 2 GiB at most. Use --format transformers.")
    try:
        with _quiet():
            program = torch.onnx.export(
                graph,
                (torch.from_numpy(example),),
                dynamo=True,
                input_names=[INPUT],
                output_names=["embedding", "probabilities"][: 1 + isinstance(network, Classifier)],
                dynamic_shapes=[{0: torch.export.Dim("batch")}],
                verbose=False,
            )
            assert program is not None
            # The exporter notes where each operation stands in the source, with local paths.
            for node in program.model.graph.all_nodes():
                node.metadata_props.clear()
            program.model.metadata_props.update(about)
            path.write_bytes(program.model_proto.SerializeToString())
            options = onnxruntime.SessionOptions()
            options.log_severity_level = 4
            session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
            session.run(None, {INPUT: example[:1]})
    except OSError:
        raise
    except Exception as error:
        cause = one_line(error.__cause__ or error)[:200]
        raise InputError(
            f"This network cannot be written as ONNX with a free batch size ({cause}). Use "
            "--format transformers."
        ) from error
    return lambda windows: session.run(None, {INPUT: windows})


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporter warns of its own internals, and prints whole graphs when it fails."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(before)
