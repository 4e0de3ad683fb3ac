"""Build the config and the network of a model folder from published weights.

An encoder's plugin converts the published checkpoint into an ``Imported``, which holds the weights,
their preprocessing, and the corpora that they were trained on. The config records those corpora,
so that omni-fm can refuse to test the model on subjects that it has already seen. A *model folder*
is omni-fm's own format: the weights, and that config.
"""

from pathlib import Path

import torch

from omni_fm.evaluation import thresholds
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice, validate
from omni_fm.extension.weights import Imported, load_strictly
from omni_fm.models.config import (
    CONFIG,
    WEIGHTS,
    Findings,
    ModelConfig,
    SeenSubjects,
    Shape,
    StageName,
    TrainingStage,
    read_config,
)
from omni_fm.models.network import build_network
from omni_fm.models.weights import no_larger_than, read_tensors
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.tables.user_tables import subject_key


def imported_config(encoder: str, imported: Imported, checkpoint: Path) -> ModelConfig:
    """Build the config for the weights of the named encoder that came from ``checkpoint``."""
    seen = _seen_data(imported)
    classes = list(imported.classes)
    # With two classes, the second is the positive one, and only it is reported as events.
    is_binary = len(classes) == 2
    threshold = thresholds.DEFAULT if is_binary else None
    where = str(checkpoint)  # names the file in error messages
    return ModelConfig(
        encoder=registry.resolve("encoder", Choice(name=encoder, **imported.options), where),
        shape=validate(Shape, imported.shape._asdict(), where),
        # The stride defaults to the window length, so that windows do not overlap.
        preprocessing=[
            validate(ResolvedPreprocessing, {"stride": settings["window"], **settings}, where)
            for settings in imported.preprocessing
        ],
        classes=classes,
        # `findings` lists the classes that `predict` reports as events.
        findings=Findings(classes=classes[1:] if is_binary else classes),
        # `threshold` is for a task's scored items, and `event_threshold` for finding events.
        threshold=threshold,
        event_threshold=threshold,
        history=[
            TrainingStage(stage=stage, datasets=corpora, source=checkpoint.name)
            for stage, corpora in seen.corpora.items()
        ],
        seen=seen,
    )


def _seen_data(imported: Imported) -> SeenSubjects:
    """Mark whole corpora as seen, apart from the subjects that fine-tuning held out."""
    corpora: dict[StageName, list[str]] = {}
    if imported.pretrained_on:
        corpora["pretraining"] = list(imported.pretrained_on)
    if imported.finetuned_on:
        corpora["fine-tuning"] = list(imported.finetuned_on)
    seen = SeenSubjects(corpora=corpora)
    # Subjects are stored as hashes, so that a shared config shows no names.
    held_out_hashes = [
        seen.hash(f"{corpus}/{subject_key(subject)}")
        for corpus in imported.finetuned_on
        for subject in imported.held_out
    ]
    return seen.model_copy(update={"held_out": sorted(held_out_hashes)})


def imported_network(config: ModelConfig, imported: Imported, checkpoint: Path) -> torch.nn.Module:
    """Build the network and load the weights, without changing torch's random state."""
    # no_larger_than refuses options that would build a network far larger than the checkpoint.
    with torch.random.fork_rng(devices=[]), no_larger_than(imported.weights, checkpoint):
        network = build_network(config)
    load_strictly(network, imported.weights, checkpoint, "Give the checkpoint as it was published.")
    return network


def require_no_other_model(out: Path, network: torch.nn.Module) -> None:
    """Refuse to overwrite a model, unless it is an earlier import of the same weights.

    Importing again is how a user corrects the names of the classes or the corpora.
    """
    if not (out / WEIGHTS).exists():
        return
    old_weights, _ = read_tensors(out / WEIGHTS)
    new_weights = network.state_dict()
    same_weights = old_weights.keys() == new_weights.keys() and all(
        torch.equal(old_weights[name], new_weights[name]) for name in new_weights
    )
    # A model with a task comes from `finetune`, and not from an import.
    if not same_weights or ((out / CONFIG).exists() and read_config(out).task):
        raise InputError(f"{out} holds another model. Give --out a new folder.")
