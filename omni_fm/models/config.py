"""A model folder's ``config.json``. Reading it does not import torch."""

import hashlib
import os
import re
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from omni_fm.extension.errors import InputError
from omni_fm.extension.hooks import Kind
from omni_fm.extension.options import Choice, Options, validate
from omni_fm.extension.recordings import Modality
from omni_fm.signals.preprocessing import Resolved
from omni_fm.storage import parse_versioned
from omni_fm.tables.text import read_text
from omni_fm.version import __version__

FORMAT_VERSION = 1
CONFIG = "config.json"
WEIGHTS = "model.safetensors"
CARD = "README.md"

Stage = Literal["pretraining", "fine-tuning"]


class Seen(Options):
    """The people whose signals shaped the weights, as salted hashes of their names.

    Of imported weights only the ``corpora`` are known, and whom fine-tuning ``held_out`` of them.
    """

    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    hashes: dict[Stage, list[str]] = Field(default_factory=dict)
    corpora: dict[Stage, list[str]] = Field(default_factory=dict)
    held_out: list[str] = Field(default_factory=list)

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
    datasets: list[str] = Field(default_factory=list)
    windows: int | None = None
    simulated: bool = False
    shuffled: bool = False  # its labels were, as a control
    source: str | None = None  # the weights that came of it, if it took place elsewhere

    def describe(self) -> str:
        amount = "" if self.windows is None else f"{self.windows:,} windows of "
        data = (", ".join(self.datasets) or "unknown data") + " (simulated)" * self.simulated
        place = f" elsewhere ({self.source})" if self.source else ""
        return f"{self.stage.capitalize()}{place} on {amount}{data}."

    def blind_spot(self) -> str | None:
        """Say what the leakage guard cannot know of this stage."""
        if not self.source:
            return None
        if not self.datasets:
            return (
                f"The encoder began as {self.source}. Whom those weights saw is not known, so the "
                "leakage guard cannot check it."
            )
        return (
            f"The subjects behind {self.source} are known by corpus alone. The leakage guard "
            "misses a copy of those corpora that has another dataset name and no shipped spec."
        )


def without_folders(source: str) -> str:
    """A model is published, and a local path may name a person. A name on a hub stays whole."""
    path = Path(source).expanduser()
    return path.name if path.is_absolute() or os.path.lexists(path) else source


def blind_spots(history: Iterable[Lesson]) -> list[str]:
    return list(dict.fromkeys(filter(None, (lesson.blind_spot() for lesson in history))))


class Thresholds(Options):
    """On the second of two classes: for the task's unit, and for the windows that make events.

    ``learnt`` is what the task has fitted to the answers for the training and validation subjects.
    """

    threshold: float | None = None
    event_threshold: float | None = None
    learnt: dict[str, float] = Field(default_factory=dict)


class SavedBaseline(Thresholds):
    """Its text is in ``baseline-N.txt``, where N counts from 1."""

    baseline: Choice
    sha256: str


class Findings(Options):
    """The classes that are reported as events, and those that mean a seizure."""

    classes: list[str] = Field(default_factory=list)
    on_all_channels: bool = False
    seizures: list[str] = Field(default_factory=list)


class Origin(Options):
    """The package that offered one of a model's plugins. Messages put its name in a command."""

    kind: Kind
    name: str
    package: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length=200)
    version: str = Field(pattern=r"^[A-Za-z0-9.+!_-]*$", max_length=200)


class ModelConfig(Thresholds):
    format_version: int = FORMAT_VERSION
    omni_fm_version: str = __version__
    encoder: Choice
    shape: Shape
    channels: list[str] = Field(default_factory=list)  # if the encoder takes them together
    # Each set of channels that fine-tuning met, as hashes in order, if the adapter bridges them.
    layouts: list[Annotated[list[str], Field(min_length=1)]] = Field(default_factory=list)
    target_channels: int | None = Field(None, ge=1)  # the fewest in a transfer's target
    preprocessing: list[Resolved] = Field(min_length=1)
    # The rates that fine-tuning's windows were cut at, before they were brought to the model's.
    sharded_at: dict[Modality, Annotated[float, Field(ge=1, le=1e5)]] = Field(default_factory=dict)
    objective: Choice | None = None
    adapter: Choice | None = None
    task: Choice | None = None
    classes: list[str] = Field(default_factory=list)
    class_counts: list[int] = Field(default_factory=list)  # of the training windows
    unit: str = "window"
    findings: Findings = Findings()
    baselines: list[SavedBaseline] = Field(default_factory=list)
    plugins: list[Origin] = Field(default_factory=list)
    history: list[Lesson] = Field(default_factory=list)
    seen: Seen = Field(default_factory=Seen)

    @property
    def channel_counts(self) -> list[int]:
        return sorted(set(map(len, self.layouts)))

    def cautions(self) -> list[str]:
        """Return what every use of this model should tell of its training."""
        notes = {
            "simulated": "The model has learnt from simulated data.",
            "shuffled": "The model and its baselines have learnt from shuffled labels.",
        }
        told = [n for key, n in notes.items() if any(getattr(own, key) for own in self.history)]
        return told + blind_spots(self.history)

    @model_validator(mode="after")
    def _finds_its_own_classes(self) -> Self:
        if not {*self.findings.classes, *self.findings.seizures} <= set(self.classes):
            raise ValueError("findings should name only the model's classes")
        return self


def read_config(folder: Path) -> ModelConfig:
    text = read_text(folder / CONFIG, 2**26)
    if re.search(r'^ *"model_type": "omni-fm"', text, re.M):
        raise InputError(
            f"{folder} is an export for transformers. Give the model that it was made from, or "
            "use transformers' own from_pretrained and push_to_hub."
        )
    return parse_config(text, folder / CONFIG)


def parse_config(text: str, where: object) -> ModelConfig:
    content = parse_versioned(text, where, "model folder", FORMAT_VERSION)
    return validate(ModelConfig, content, str(where))


def with_threshold(config: ModelConfig, threshold: float | None) -> ModelConfig:
    """Put a user's threshold, if there is one, in place of the model's own."""
    if threshold is None:
        return config
    if len(config.classes) != 2:
        raise InputError(
            f"A threshold needs two classes, and the model has {len(config.classes)}. Leave it out."
        )
    return config.model_copy(update={"threshold": threshold, "event_threshold": threshold})
