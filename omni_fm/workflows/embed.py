"""``omni-fm embed``: a shard set or recordings in, one embedding per window out."""

import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality, Recording
from omni_fm.models.model import (
    Model,
    checked,
    config_of,
    device_of,
    embeddings_for,
    encoder_of,
    load_model,
)
from omni_fm.models.preparation import prepare_for
from omni_fm.models.surroundings import surroundings
from omni_fm.progress import progress
from omni_fm.recipes.layers import Overrides
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.format import MANIFEST
from omni_fm.shards.inputs import Inputs, open_inputs
from omni_fm.shards.locations import is_url
from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.faults import Fault
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.windows import cut
from omni_fm.storage import StrPath, atomic
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import as_given_to

log = logging.getLogger(__name__)


def embed(
    model: StrPath | Model,
    input: StrPath,
    out: StrPath | None = None,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Embed each window of a shard set, or of recordings cut by the model's own preprocessing.

    Returns ``embeddings`` of shape (n, dim), the index's columns as arrays, and ``skipped``,
    which maps recordings to reasons. The arrays are also written to ``out``, an ``.npz`` file.
    """
    target = None if out is None else Path(out).expanduser()
    if target and (target.suffix != ".npz" or target.is_dir()):
        raise InputError(f"--out is {target}, but it should be a file that ends in .npz.")
    loaded = model if isinstance(model, Model) else load_model(model)
    skipped: dict[str, str] = {}
    if is_url(input) or (Path(input).expanduser() / MANIFEST).exists():
        if spec or overrides:
            raise InputError(
                f"{input} is already cut into windows. Leave out --spec and key=value."
            )
        embeddings, index = _of_shards(loaded, ShardSet(input), modality)
    else:
        embeddings, index = _of_recordings(
            loaded, open_inputs(input, spec, modality, overrides), skipped
        )
    arrays = {"embeddings": embeddings} | {
        name: column.to_numpy()
        if column.dtype.kind in "iuf"
        else np.array(column.fillna("").tolist(), str)
        for name, column in index.items()
    }
    if target:
        with atomic(target) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
    return arrays | {"skipped": skipped}


def _of_shards(
    model: Model, shards: ShardSet, modality: Modality | None
) -> tuple[np.ndarray, pd.DataFrame]:
    encoder, chosen = encoder_of(model.network), Cohort(shards, Selection(modality=modality)).usable
    rows = np.flatnonzero(chosen[recording_of_rows(shards)])
    alone = Ranks(0, 1, device_of(model.network))
    windows = as_given_to(model, shards, chosen, alone).at(rows)
    for note in windows.notes:
        log.warning("%s", note)
    return windows.apply(encoder, encoder.embed, "embedding"), windows.index


def _of_recordings(
    model: Model, inputs: Inputs, skipped: dict[str, str]
) -> tuple[np.ndarray, pd.DataFrame]:
    found: list[tuple[np.ndarray, pd.DataFrame]] = []
    with progress("embedding", len(inputs.files), "recordings") as update:
        for done, name in enumerate(inputs.files, 1):
            try:
                recording = inputs.read(name)
                if inputs.spec.modality in (None, recording.modality) or not recording.modality:
                    found += _of_recording(model, name, recording, inputs.spec)
            except (InputError, OSError) as error:
                skipped[name] = str(error)
            update(done)
    if not found:
        reason = next((f"{name}: {why}" for name, why in skipped.items()), "Leave out --modality.")
        raise InputError(f"No recording in the input gives a window. {reason}")
    embeddings, tables = zip(*found, strict=True)
    return np.concatenate(embeddings), pd.concat(tables)


def _of_recording(
    model: Model, name: str, recording: Recording, asked: Preprocessing
) -> list[tuple[np.ndarray, pd.DataFrame]]:
    prepared = prepare_for(config_of(model), recording, asked)
    settings = prepared.settings
    channels = np.array([*(derivation.name for derivation in prepared.derivations), ""])
    dropped: Counter[tuple[int, Fault]] = Counter()
    found = []
    around = surroundings(model, prepared, [], "a shard set of all its recordings")
    for windows in cut(prepared, dropped):
        index = {
            "dataset": recording.dataset,
            "subject": recording.subject or name,
            "recording": name,
            "channel": channels[windows.channels],
            "onset": windows.onsets,
            "sfreq": settings.sfreq,
            "modality": settings.modality,
        }
        given = settings.sfreq, settings.modality
        embeddings = embeddings_for(
            model, checked(windows.signals, *given), *given, around(windows)
        )
        found.append((embeddings, pd.DataFrame(index)))
    if not found:
        raise InputError("It has no window free of flat, missing or saturated stretches.")
    faults = [f"{dropped.total():,} windows with a fault are left out."] if dropped else []
    for warning in prepared.warnings + faults:
        log.warning("%s: %s", name, warning)
    return found
