"""Read and describe a model folder's ``config.json``, without importing torch.

The names of the fields are the stored format, which docs/formats.md describes.

Terms used here:

- A ``Choice`` is a plugin's name with its options. The *objective* is the plugin that computes the
  pretraining loss, the *task* labels the windows, and the *adapter* fits the encoder to the task,
  as a linear probe does. A *baseline* is a classical estimator that is scored beside the model.
- The *leakage guard* refuses to test a model on subjects that it was trained on.
- In a *transfer*, a model is fine-tuned on *source* subjects and adapted to *target* subjects.
- *Imported* weights were trained outside omni-fm.
"""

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
from omni_fm.models.decoding import Decoding
from omni_fm.models.training_profile import TrainingProfile
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.storage import parse_versioned
from omni_fm.tables.text import read_text
from omni_fm.version import __version__

FORMAT_VERSION = 1
CONFIG = "config.json"
WEIGHTS = "model.safetensors"
CARD = "README.md"

_MAX_CONFIG_BYTES = 2**26

StageName = Literal["pretraining", "fine-tuning"]


class SeenSubjects(Options):
    """The subjects that a model was trained on, which the leakage guard keeps out of tests.

    Attributes
    ----------
    salt : str
        Random text that is hashed with each name, so that the config shows no name.
    hashes : dict
        For each stage of training, the hashes of its subjects' names.
    corpora : dict
        For each stage, the names of whole corpora that it used. This is for imported weights,
        whose individual subjects are not known.
    held_out : list of str
        Hashes of the subjects of ``corpora`` whom the imported fine-tuning did not use.
    """

    salt: str = Field(default_factory=lambda: secrets.token_hex(16))
    hashes: dict[StageName, list[str]] = Field(default_factory=dict)
    corpora: dict[StageName, list[str]] = Field(default_factory=dict)
    held_out: list[str] = Field(default_factory=list)

    def hash(self, name: str) -> str:
        """Return the salted hash of a subject's name, ignoring letter case."""
        return hashlib.sha256(f"{self.salt}{name.casefold()}".encode()).hexdigest()[:20]

    def adding(self, stage: StageName, names: Iterable[str]) -> Self:
        """Return a copy in which this stage has also seen these subjects."""
        hashes = sorted({*self.hashes.get(stage, []), *map(self.hash, names)})
        return self.model_copy(update={"hashes": self.hashes | {stage: hashes}})


class Shape(Options):
    """The windows that the encoder was built for."""

    channels: int = Field(ge=1)
    samples: int = Field(ge=1)
    sfreq: float = Field(gt=0)


class TrainingStage(Options):
    """One pretraining or fine-tuning in a model's history."""

    stage: StageName
    datasets: list[str] = Field(default_factory=list)
    windows: int | None = None
    simulated: bool = False
    shuffled: bool = False  # whether the labels were shuffled, as a control
    source: str | None = None  # the name of the weights, if they were trained outside omni-fm

    def describe(self) -> str:
        """Describe this stage in one sentence, as for the model card."""
        data = ", ".join(self.datasets) or "unknown data"
        if self.simulated:
            data += " (simulated)"
        if self.windows is not None:
            data = f"{self.windows:,} windows of {data}"
        where = f" elsewhere ({self.source})" if self.source else ""
        return f"{self.stage.capitalize()}{where} on {data}."

    def leakage_caveat(self) -> str | None:
        """For imported weights, say what the leakage guard cannot check. Otherwise return None."""
        if not self.source:
            return None
        if not self.datasets:
            return (
                f"The encoder started from the weights {self.source}. The subjects that they were "
                "trained on are not known, so the leakage guard cannot check them."
            )
        return (
            f"The subjects behind {self.source} are known by corpus alone. The leakage guard "
            "misses a copy of those corpora that has another dataset name and no shipped spec."
        )


def leakage_caveats(history: Iterable[TrainingStage]) -> list[str]:
    """List the distinct caveats of all stages."""
    caveats = (stage.leakage_caveat() for stage in history)
    return list(dict.fromkeys(caveat for caveat in caveats if caveat))


def without_folders(source: str) -> str:
    """Cut a local path to its file name, because models get shared and a path may name a person.

    Anything else, such as a model's name on the Hugging Face Hub, is returned unchanged.
    """
    path = Path(source).expanduser()
    return path.name if path.is_absolute() or os.path.lexists(path) else source


class Thresholds(Options):
    """What turns a model's or a baseline's probabilities into decisions.

    Attributes
    ----------
    threshold : float or None
        The lowest score at which an item of the task, such as a window or a channel, gets the
        second of two classes. With more classes it is None, and the likeliest class wins.
    event_threshold : float or None
        The same for the windows that are joined into events.
    learnt : dict
        Further values that the task fitted on the training and validation subjects, in
        ``Task.learn``. An example is the coefficients of a regression on surgical outcome.
    decoding : Decoding or None
        How a seizure model's probabilities become events. Without it, each positive window is one.
    """

    threshold: float | None = None
    event_threshold: float | None = None
    learnt: dict[str, float] = Field(default_factory=dict)
    decoding: Decoding | None = None


class SavedBaseline(Thresholds):
    """A fitted baseline. Its parameters are in ``baseline-N.txt``, where N counts from 1."""

    baseline: Choice
    sha256: str  # the checksum of that file's text


class Findings(Options):
    """The classes that ``omni-fm predict`` reports as events, and how it finds those events."""

    classes: list[str] = Field(default_factory=list)
    on_all_channels: bool = False  # whether events come from the mean over the channels
    seizures: list[str] = Field(default_factory=list)  # the classes that mean a seizure


class PluginOrigin(Options):
    """The package that one of a model's plugins came from.

    The patterns are strict because a message puts the package's name into a pip command.
    """

    kind: Kind
    name: str
    package: str = Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length=200)
    version: str = Field(pattern=r"^[A-Za-z0-9.+!_-]*$", max_length=200)


class ModelConfig(Thresholds):
    """All that is needed to build a model's network, and to prepare its input."""

    format_version: int = FORMAT_VERSION
    omni_fm_version: str = __version__
    encoder: Choice
    shape: Shape
    # The channels' names in order, if the encoder takes several channels together.
    channels: list[str] = Field(default_factory=list)
    # If the adapter takes subjects with different channels: each such list, with hashed names.
    layouts: list[Annotated[list[str], Field(min_length=1)]] = Field(default_factory=list)
    # After a transfer: the fewest channels that a target subject had.
    target_channels: int | None = Field(None, ge=1)
    # The distinct settings with which the training recordings were filtered and cut.
    preprocessing: list[ResolvedPreprocessing] = Field(min_length=1)
    # The sampling rate of the fine-tuning windows, before they were resampled for the model.
    sharded_at: dict[Modality, Annotated[float, Field(ge=1, le=1e5)]] = Field(default_factory=dict)
    # For each modality, what the signal of the fine-tuning recordings was like.
    profiles: list[TrainingProfile] = Field(default_factory=list)
    objective: Choice | None = None
    adapter: Choice | None = None
    task: Choice | None = None
    classes: list[str] = Field(default_factory=list)
    class_counts: list[int] = Field(default_factory=list)  # of the training windows
    unit: str = "window"  # what the task scores as one item
    findings: Findings = Findings()
    baselines: list[SavedBaseline] = Field(default_factory=list)
    plugins: list[PluginOrigin] = Field(default_factory=list)
    history: list[TrainingStage] = Field(default_factory=list)
    seen: SeenSubjects = Field(default_factory=SeenSubjects)

    @property
    def channel_counts(self) -> list[int]:
        """The distinct numbers of channels in ``layouts``."""
        return sorted({len(layout) for layout in self.layouts})

    @property
    def is_transfer(self) -> bool:
        """Whether the model was made by a transfer from source subjects to target subjects."""
        return self.target_channels is not None

    @property
    def is_imported(self) -> bool:
        """Whether all of the model's training took place outside omni-fm."""
        # A classifier that was trained in omni-fm always has a task.
        has_imported_head = bool(self.classes) and not self.task
        all_elsewhere = bool(self.history) and all(stage.source for stage in self.history)
        return has_imported_head or all_elsewhere

    def cautions(self) -> list[str]:
        """Return the warnings about the model's training that are shown whenever it is used."""
        notes = []
        if any(stage.simulated for stage in self.history):
            notes.append("The model has learnt from simulated data.")
        if any(stage.shuffled for stage in self.history):
            notes.append("The model and its baselines have learnt from shuffled labels.")
        return notes + leakage_caveats(self.history)

    @model_validator(mode="after")
    def _findings_are_classes(self) -> Self:
        if not {*self.findings.classes, *self.findings.seizures} <= set(self.classes):
            raise ValueError("findings should name only the model's classes")
        methods: list[ModelConfig | SavedBaseline] = [self, *self.baselines]
        for method in methods:
            if method.decoding and (len(self.classes) != 2 or method.event_threshold is None):
                raise ValueError("a decoding should come with two classes and an event_threshold")
        return self


def read_config(folder: Path) -> ModelConfig:
    """Read and validate the ``config.json`` of a model folder."""
    text = read_text(folder / CONFIG, _MAX_CONFIG_BYTES)
    if re.search(r'^ *"model_type": "omni-fm"', text, re.M):
        raise InputError(
            f"{folder} is an export for transformers. Give the model that it was made from, or "
            "use transformers' own from_pretrained and push_to_hub."
        )
    return parse_config(text, folder / CONFIG)


def parse_config(text: str, where: object) -> ModelConfig:
    """Validate a config's text. ``where`` names its file in messages."""
    content = parse_versioned(text, where, "model folder", FORMAT_VERSION)
    return validate(ModelConfig, content, str(where))


def with_threshold(config: ModelConfig, threshold: float | None) -> ModelConfig:
    """Put the user's threshold, if there is one, in place of the model's."""
    if threshold is None:
        return config
    if len(config.classes) != 2:
        raise InputError(
            f"A threshold needs two classes, and the model has {len(config.classes)}. Leave it out."
        )
    return config.model_copy(update={"threshold": threshold, "event_threshold": threshold})


def with_false_alarms(
    config: ModelConfig, false_alarms: float | None, threshold: float | None
) -> tuple[ModelConfig, list[str]]:
    """Set the threshold for events by the user's false alarms an hour, if there is such a number.

    The baselines get theirs too. Also return notes on how well the model's is borne out.
    ``threshold`` is the user's own, which cannot be given as well.
    """
    if false_alarms is None:
        return config, []
    if threshold is not None:
        raise InputError("A threshold and a number of false alarms are both given. Leave one out.")
    if not (config.decoding and config.decoding.operating_points):
        raise InputError(
            "The model does not store the false alarms of its thresholds. Give a threshold, or "
            "fine-tune with events=true on data whose validation set has time without seizures."
        )
    baselines = [
        saved.model_copy(update={"event_threshold": saved.decoding.threshold_for(false_alarms)[0]})
        if saved.decoding and saved.decoding.operating_points
        else saved
        for saved in config.baselines
    ]
    chosen, notes = config.decoding.threshold_for(false_alarms)
    return config.model_copy(update={"event_threshold": chosen, "baselines": baselines}), notes
