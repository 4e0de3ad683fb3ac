"""A run's checkpoints: single safetensors files, which any number of ranks can resume from."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from omni_fm.models.weights import read_tensors, write_tensors
from omni_fm.storage import parse_versioned

FORMAT_VERSION = 1
KEPT = 3


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    tensors: dict[str, Tensor]
    about: dict[str, Any]  # "step", and for the best one "validation_loss"


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    def save(self, step: int, tensors: Mapping[str, Tensor]) -> None:
        _write(self.folder / f"step-{step:09}.safetensors", tensors, step=step)
        for old in self._steps()[:-KEPT]:
            old.unlink()

    def latest(self) -> Checkpoint | None:
        paths = self._steps()
        return _read(paths[-1]) if paths else None

    def save_best(self, step: int, loss: float, weights: Mapping[str, Tensor]) -> None:
        _write(self.folder / "best.safetensors", weights, step=step, validation_loss=loss)

    def best(self) -> Checkpoint | None:
        path = self.folder / "best.safetensors"
        return _read(path) if path.exists() else None

    def _steps(self) -> list[Path]:
        return sorted(self.folder.glob("step-*.safetensors"))


def _write(path: Path, tensors: Mapping[str, Tensor], **about: float) -> None:
    write_tensors(path, tensors, json.dumps({"format_version": FORMAT_VERSION, **about}))


def _read(path: Path) -> Checkpoint:
    tensors, text = read_tensors(path)
    about = parse_versioned(text, path, "checkpoint", FORMAT_VERSION, ["step"])
    return Checkpoint(path, tensors, about)
