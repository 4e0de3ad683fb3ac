"""Save and load the checkpoints of a training run.

A checkpoint is one safetensors file, from which any number of ranks and any backend can resume.
It stores no position in the data and no random state, because the batches, the learning rate and
all random numbers follow from the step. A *rank* is one process of a distributed run, and the
*backend* is DDP or DeepSpeed.
"""

import json
import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from omni_fm.extension.errors import InputError
from omni_fm.extension.weights import require_same_layout
from omni_fm.models.weights import read_tensors, write_tensors
from omni_fm.storage import DamagedFile, parse_versioned

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """The contents of one checkpoint file.

    Attributes
    ----------
    tensors : dict of str to Tensor
        ``model/...``, ``optimizer/...`` and ``guard`` (the fp16 loss scale, and counts of skipped
        steps). The best checkpoint holds only the network's ``state_dict``, with no prefix.
    metadata : dict
        The ``step``, and for the best checkpoint also the ``validation_loss``.
    """

    tensors: dict[str, Tensor]
    metadata: dict[str, Any]


@dataclass(frozen=True)
class Checkpoints:
    """A folder with the last few ``step-N.safetensors``, and ``best.safetensors``.

    The methods that load take a ``layout``: tensors with the keys and shapes that the caller
    expects. A checkpoint with other keys or shapes raises an ``InputError``.
    """

    folder: Path

    def save(self, step: int, tensors: Mapping[str, Tensor], n_kept: int) -> None:
        """Write a checkpoint, and only then delete all but the last ``n_kept``."""
        path = self.folder / f"step-{step:09}.safetensors"
        _write(path, tensors, step=step)
        # A checkpoint of a later step can only be a damaged one that the run fell back from.
        up_to_this_step = [other for other in self._step_paths() if other <= path]
        for outdated in set(self._step_paths()) - set(up_to_this_step[-n_kept:]):
            outdated.unlink()

    def latest(self, layout: Mapping[str, Tensor] | None = None) -> Checkpoint | None:
        """Load the last checkpoint that is not damaged, or return None if none was saved."""
        paths = self._step_paths()
        for path in reversed(paths):
            try:
                return _read(path, layout)
            except DamagedFile:
                if path == paths[0]:
                    raise InputError(
                        f"Every checkpoint in {self.folder} is damaged, such as {path.name}. "
                        "Copy one again, or delete that folder to start from the first step."
                    ) from None
                log.warning("%s is damaged. The checkpoint before it is used.", path)
        return None

    def save_best(self, step: int, loss: float, weights: Mapping[str, Tensor]) -> None:
        """Write the weights with the lowest validation loss so far."""
        _write(self.folder / "best.safetensors", weights, step=step, validation_loss=loss)

    def best(self, layout: Mapping[str, Tensor] | None = None) -> Checkpoint | None:
        """Load the best checkpoint, or return None if it is missing or damaged."""
        path = self.folder / "best.safetensors"
        if not path.exists():
            return None
        try:
            return _read(path, layout)
        except DamagedFile:
            log.warning("%s is damaged. The best step will be chosen from the later steps.", path)
            return None

    def _step_paths(self) -> list[Path]:
        return sorted(self.folder.glob("step-*.safetensors"))


def _checksum(tensors: Mapping[str, Tensor]) -> int:
    """Return a CRC-32, because safetensors notices a truncated file but not a changed byte."""
    crc = 0
    for key in sorted(tensors):
        raw_bytes = tensors[key].detach().cpu().contiguous().flatten().view(torch.uint8)
        crc = zlib.crc32(raw_bytes.numpy().data, crc)
    return crc


def _write(path: Path, tensors: Mapping[str, Tensor], **metadata: float) -> None:
    tensors = {key: value.cpu() for key, value in tensors.items()}
    metadata |= {"format_version": FORMAT_VERSION, "crc32": _checksum(tensors)}
    write_tensors(path, tensors, json.dumps(metadata))


def _read(path: Path, layout: Mapping[str, Tensor] | None) -> Checkpoint:
    tensors, text = read_tensors(path)
    try:
        metadata = parse_versioned(text, path, "checkpoint", FORMAT_VERSION, ["step", "crc32"])
    except DamagedFile:
        # Do not raise yet, because an error about wrong tensor names helps the user more. If the
        # names are right, the missing checksum raises DamagedFile below.
        metadata = {}
    if layout is not None:
        require_same_layout(layout, tensors, path)
    if metadata.get("crc32") != _checksum(tensors):
        raise DamagedFile
    return Checkpoint(tensors, metadata)
