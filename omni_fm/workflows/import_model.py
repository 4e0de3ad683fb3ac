"""``omni-fm import``: published weights in, a model folder out."""

from pathlib import Path
from typing import Any

import torch

from omni_fm.evaluation import thresholds
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice, validate
from omni_fm.extension.weights import Imported, load_strictly, read_weights
from omni_fm.models.config import (
    CONFIG,
    WEIGHTS,
    Findings,
    Lesson,
    ModelConfig,
    Seen,
    Shape,
    Stage,
    read_config,
)
from omni_fm.models.folder import save_model
from omni_fm.models.network import build_network, encoder_of
from omni_fm.models.weights import no_larger_than, read_tensors
from omni_fm.recipes import layers
from omni_fm.signals.preprocessing import Resolved
from omni_fm.storage import StrPath, claim
from omni_fm.tables.text import require_content
from omni_fm.tables.user_tables import subject_key


def import_model(
    encoder: str, checkpoint: StrPath, out: StrPath, *, overrides: layers.Overrides = ()
) -> dict[str, Any]:
    """Write a model folder from the published weights of an encoder, such as ``"epint"``.

    Returns its ``encoder``, ``parameters``, ``classes``, ``history`` and ``notes``. No code in the
    checkpoint is run.
    """
    path, out = Path(checkpoint).expanduser(), Path(out).expanduser()
    importer, convert = registry.importer(encoder)
    options = validate(importer.options, layers.nested(overrides), "the overrides")
    require_content(path)
    imported: Imported = convert(options, read_weights(path), str(path))
    config = _config(encoder, imported, path)
    with torch.random.fork_rng(devices=[]), no_larger_than(imported.weights, path):
        network = build_network(config)
    load_strictly(network, imported.weights, path, "Give the checkpoint as it was published.")
    notes = [*imported.notes, *config.cautions()]
    with claim(out, [WEIGHTS], "model folder"):
        _require_replaceable(out, network)
        save_model(out, config, network, {"notes": notes})
    return {
        "encoder": config.encoder.model_dump(),
        "parameters": sum(parameter.numel() for parameter in encoder_of(network).parameters()),
        "classes": config.classes,
        "history": [lesson.describe() for lesson in config.history],
        "notes": notes,
    }


def _config(encoder: str, imported: Imported, path: Path) -> ModelConfig:
    stages: dict[Stage, list[str]] = {
        "pretraining": list(imported.pretrained_on),
        "fine-tuning": list(imported.finetuned_on),
    }
    seen = Seen(corpora={stage: corpora for stage, corpora in stages.items() if corpora})
    spared = [f"{c}/{subject_key(s)}" for c in imported.finetuned_on for s in imported.held_out]
    classes = list(imported.classes)
    threshold = thresholds.DEFAULT if len(classes) == 2 else None
    return ModelConfig(
        encoder=registry.resolve("encoder", Choice(name=encoder, **imported.options), str(path)),
        shape=validate(Shape, imported.shape._asdict(), str(path)),
        preprocessing=[
            validate(Resolved, {"stride": own["window"], **own}, str(path))
            for own in imported.preprocessing
        ],
        classes=classes,
        findings=Findings(classes=classes[1:] if threshold else classes),
        threshold=threshold,
        event_threshold=threshold,
        history=[
            Lesson(stage=stage, datasets=corpora, source=path.name)
            for stage, corpora in seen.corpora.items()
        ],
        seen=seen.model_copy(update={"held_out": sorted(map(seen.hash, spared))}),
    )


def _require_replaceable(out: Path, network: torch.nn.Module) -> None:
    """The same weights may be imported again, with other names. No other model is overwritten."""
    if not (out / WEIGHTS).exists():
        return
    old, new = read_tensors(out / WEIGHTS)[0], network.state_dict()
    same = old.keys() == new.keys() and all(torch.equal(old[key], new[key]) for key in new)
    if not same or ((out / CONFIG).exists() and read_config(out).task):
        raise InputError(f"{out} holds another model. Give --out a new folder.")
