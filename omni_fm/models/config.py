"""A model folder's ``config.json``. Reading it does not import torch."""

import hashlib
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Self

from pydantic import Field

from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice, Options, validate
from omni_fm.signals.preprocessing import Resolved
from omni_fm.storage import StrPath, parse_versioned
from omni_fm.text import read_text
from omni_fm.version import __version__

FORMAT_VERSION = 1
CONFIG = "config.json"
WEIGHTS = "model.safetensors"

Stage = Literal["pretraining", "fine-tuning"]


class Seen(Options):
    """The people whose signals shaped the weights, as salted hashes of their names."""

    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    hashes: dict[Stage, list[str]] = Field(default_factory=dict)

    def hash(self, name: str) -> str:
        return hashlib.sha256(f"{self.salt}{name.casefold()}".encode()).hexdigest()[:20]

    def adding(self, stage: Stage, names: Iterable[str]) -> Self:
        hashes = sorted({*self.hashes.get(stage, []), *map(self.hash, names)})
        return self.model_copy(update={"hashes": self.hashes | {stage: hashes}})


class Shape(Options):
    channels: int = Field(ge=1)
    samples: int = Field(ge=1)
    sfreq: float = Field(gt=0)


class Lesson(Options):
    """One stage of a model's training."""

    stage: Stage
    datasets: list[str]
    windows: int
    simulated: bool


class ModelConfig(Options):
    format_version: int = FORMAT_VERSION
    omni_fm_version: str = __version__
    encoder: Choice
    shape: Shape
    preprocessing: list[Resolved] = Field(min_length=1)
    objective: Choice | None = None
    adapter: Choice | None = None
    task: Choice | None = None
    classes: list[str] = Field(default_factory=list)
    class_counts: list[int] = Field(default_factory=list)  # of the training windows
    threshold: float | None = None  # on the second of two classes
    history: list[Lesson] = Field(default_factory=list)
    seen: Seen = Field(default_factory=Seen)


def model_folder(path: StrPath) -> Path:
    """Accept a model folder, or the run folder that holds one."""
    folder = Path(path).expanduser()
    for candidate in (folder, folder / "model"):
        if (candidate / CONFIG).is_file():
            return candidate
    cause = f"has no {CONFIG}, so it is not a model folder" if folder.exists() else "is not there"
    raise InputError(f"{folder} {cause}. Give the folder `model` of a finished run.")


def read_config(folder: Path) -> ModelConfig:
    path = folder / CONFIG
    content = parse_versioned(read_text(path, 2**26), path, "model folder", FORMAT_VERSION)
    return validate(ModelConfig, content, str(path))
