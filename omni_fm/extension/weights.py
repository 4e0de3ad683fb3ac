"""Read published weights without running any code in them, and load them completely or not at all.

A state dict maps the names of a network's parameters and buffers to tensors.
"""

import pickle
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.input_needs import WindowShape

_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_REMEDY = "Use the file and the plugin versions that were saved together."
# A stored value takes a byte or more. The factor leaves room for weights that layers share.
_MAX_VALUES_PER_BYTE = 4


@dataclass(frozen=True)
class Imported:
    """A published checkpoint, converted for omni-fm. The factory of an ``Importer`` returns this.

    An ``Importer`` is the part of an encoder's plugin that ``omni-fm import`` calls.

    omni-fm checks for *leakage*: testing a model on a person that it was trained on. That check
    assumes that the model was trained on all subjects of the corpora below, except that fine-tuning
    did not use the subjects in ``held_out``. Name each corpus as ``omni-fm shard`` does in the
    column ``dataset`` of its tables.

    Attributes
    ----------
    options : mapping of str to any
        The encoder's options, with which it has the layout of ``weights``.
    shape : WindowShape
        The windows that the encoder is built for.
    weights : mapping of str to Tensor
        The state dict of the encoder or, if there are ``classes``, of a ``Classifier`` around it.
    preprocessing : sequence of mapping
        How the training data were prepared: for each modality, settings of ``omni-fm shard`` such
        as ``modality``, ``sfreq`` and ``window``. By default, ``stride`` equals ``window``.
    pretrained_on : sequence of str
        The corpora that were used in pretraining.
    classes : sequence of str
        The names of the classes, if the checkpoint has a classification head.
    finetuned_on : sequence of str
        The corpora that were used in fine-tuning.
    held_out : sequence of str
        The subjects of ``finetuned_on`` that were not used in fine-tuning.
    notes : sequence of str
        Sentences for the user, on what the conversion assumed or dropped.
    """

    options: Mapping[str, Any]
    shape: WindowShape
    weights: Mapping[str, Tensor]
    preprocessing: Sequence[Mapping[str, Any]]
    pretrained_on: Sequence[str]
    classes: Sequence[str] = ()
    finetuned_on: Sequence[str] = ()
    held_out: Sequence[str] = ()
    notes: Sequence[str] = ()


def read_weights(source: str | Path) -> dict[str, Tensor]:
    """Read a state dict, without running any code in the file.

    A state dict that a trainer has stored under the key ``state_dict``, ``model_state_dict`` or
    ``model`` is taken out. The prefixes that DDP and ``torch.compile`` add to names are removed.

    Parameters
    ----------
    source : str or Path
        A file written by safetensors or by ``torch.save``, or a folder with ``model.safetensors``
        or ``pytorch_model.bin``. A string ``OWNER/NAME`` that is not a local path names a
        repository on the Hugging Face Hub, from which one of those two files is downloaded.

    Returns
    -------
    dict of str to Tensor
        The tensors, on the CPU.

    Raises
    ------
    InputError
        If the file is missing or damaged, is not a plain state dict, or holds NaN.
    """
    path = _locate(source)
    with path.open("rb") as file:
        first_bytes = file.read(64)
    if first_bytes.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch the weights with `git lfs pull`.")
    # A safetensors file starts with 8 bytes that give the length of the JSON header after them.
    is_safetensors = first_bytes[8:9] == b"{"
    try:
        with warnings.catch_warnings(action="ignore"):
            if is_safetensors:
                content = load_file(path)
            else:
                content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} is not a plain state dict, and anything else could run code, so it is not "
            "opened. Give a file that torch.save(model.state_dict(), FILE) wrote."
        ) from None
    except (SafetensorError, RuntimeError, EOFError, ValueError, LookupError, OSError):
        raise InputError(
            f"{path} is damaged, or holds no PyTorch weights. Download it again."
        ) from None
    tensors = _extract_state_dict(content, path)
    _check_values(tensors, path)
    return tensors


def _locate(source: str | Path) -> Path:
    """Return the local path of the weights file, and download it first if it is on the Hub."""
    path = Path(source).expanduser()
    if path.is_dir():
        for name in _WEIGHT_FILES:
            if (path / name).is_file():
                return path / name
        raise InputError(f"{path} has no {' or '.join(_WEIGHT_FILES)}. Give the weights file.")
    if path.exists():
        return path
    looks_like_hub_name = isinstance(source, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    # A mistyped local path, such as weights/modle.pt, can have the form OWNER/NAME too.
    if (
        not looks_like_hub_name
        or path.parent.exists()
        or path.suffix in (".bin", ".pt", ".safetensors")
    ):
        raise InputError(f"{path} does not exist. Check the path.")
    return _download_from_hub(str(source))


def _download_from_hub(repository: str) -> Path:
    from huggingface_hub import hf_hub_download

    for file_name in _WEIGHT_FILES:
        try:
            return Path(str(hf_hub_download(repository, file_name)))
        except Exception as error:  # the Hub's errors have no narrower base class in common
            cause = type(error).__name__
    raise InputError(
        f"{repository} is not a local folder, and its weights cannot be downloaded from the "
        f"Hugging Face Hub ({cause}). Check the name and the network, or download the model and "
        "give its folder."
    )


def _extract_state_dict(content: object, path: Path) -> dict[str, Tensor]:
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping):
            content = content[key]
    tensors = dict(content) if isinstance(content, Mapping) else {}
    maps_names_to_tensors = all(
        isinstance(name, str) and isinstance(tensor, Tensor) for name, tensor in tensors.items()
    )
    if not tensors or not maps_names_to_tensors:
        raise InputError(f"{path} does not map names to tensors. Give a model's state dict.")
    # DDP adds the first prefix and torch.compile the second. A network may have had both.
    while all(name.startswith(("module.", "_orig_mod.")) for name in tensors):
        tensors = {name.partition(".")[2]: tensor for name, tensor in tensors.items()}
    return tensors


def _check_values(tensors: Mapping[str, Tensor], path: Path) -> None:
    # A view can repeat one stored value any number of times, so a tiny file could fill the memory.
    n_values = sum(tensor.numel() for tensor in tensors.values())
    if n_values > _MAX_VALUES_PER_BYTE * path.stat().st_size:
        raise InputError(f"{path} describes far more values than it holds. Download it again.")
    names_with_nan = [
        name
        for name, tensor in tensors.items()
        if tensor.is_floating_point() and tensor.isnan().any()
    ]
    if names_with_nan:
        raise InputError(
            f"{path} has NaN in {listing(names_with_nan, 3)}. Give an earlier checkpoint."
        )


def require_same_layout(
    expected: Mapping[str, Tensor],
    loaded: Mapping[str, Tensor],
    where: object,
    remedy: str = _REMEDY,
) -> None:
    """Raise ``InputError`` unless two state dicts have the same keys and shapes."""
    keys_by_problem = {
        "missing": [key for key in expected if key not in loaded],
        "unexpected": [key for key in loaded if key not in expected],
        "of another shape": [
            f"{key} {tuple(loaded[key].shape)} for {tuple(tensor.shape)}"
            for key, tensor in expected.items()
            if key in loaded and loaded[key].shape != tensor.shape
        ],
    }
    problems = [
        f"{problem}: {listing(keys, 5)}" for problem, keys in keys_by_problem.items() if keys
    ]
    if problems:
        raise InputError(
            f"{where} does not fit the network, so nothing was loaded. "
            f"Keys {'; '.join(problems)}. {remedy}"
        )


def load_strictly(
    network: nn.Module, tensors: Mapping[str, Tensor], where: object, remedy: str = _REMEDY
) -> None:
    """Load a state dict into a network if every key fits, and otherwise load nothing.

    Parameters
    ----------
    network : torch.nn.Module
        The network, which is changed in place.
    tensors : mapping of str to Tensor
        The state dict, such as ``read_weights`` returns.
    where : str or Path
        The origin of the state dict. An error message starts with this.
    remedy : str
        The sentence that ends an error message, and tells the user what to do.

    Raises
    ------
    InputError
        If a key is missing, is unexpected or has another shape. The message lists those keys.
    """
    require_same_layout(network.state_dict(), tensors, where, remedy)
    network.load_state_dict(tensors)
