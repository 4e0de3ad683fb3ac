"""``omni-fm embed``: a shard set or recordings in, one embedding per window out."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality, Recording
from omni_fm.models.folder import loaded
from omni_fm.models.given import over_recording
from omni_fm.models.inference import Inference
from omni_fm.models.model import Model, config_of
from omni_fm.models.network import device_of, encoder_of
from omni_fm.models.preparation import prepare_for
from omni_fm.progress import progress
from omni_fm.recipes.layers import Overrides
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.format import MANIFEST
from omni_fm.shards.inputs import Inputs, LeftOut, open_path_or_mne
from omni_fm.shards.locations import is_url
from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.mne_objects import MneData
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.storage import StrPath, atomic
from omni_fm.training.ranks import Ranks
from omni_fm.workflows.examples import as_given_to

log = logging.getLogger(__name__)


def embed(
    model: StrPath | Model,
    input: "StrPath | MneData",
    out: StrPath | None = None,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Embed each window of a shard set, or of recordings cut by the model's own preprocessing.

    ``input`` may also be one of MNE's ``Raw`` and ``Epochs``.
    Returns ``embeddings`` of shape (n, dim), the index's columns as arrays, and ``skipped``,
    which maps recordings to reasons. The arrays are also written to ``out``, an ``.npz`` file.
    """
    target = None if out is None else Path(out).expanduser()
    if target and (target.suffix != ".npz" or target.is_dir()):
        raise InputError(f"--out is {target}, but it should be a file that ends in .npz.")
    given = loaded(model)
    skipped: dict[str, str] = {}
    if isinstance(input, str | os.PathLike) and (
        is_url(input) or (Path(input).expanduser() / MANIFEST).exists()
    ):
        if spec or overrides:
            raise InputError(
                f"{input} is already cut into windows. Leave out --spec and key=value."
            )
        embeddings, index = _of_shards(given, ShardSet(input), modality)
    else:
        embeddings, index = _of_recordings(
            given, open_path_or_mne(input, spec, modality, overrides), skipped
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
    left_out: dict[str, str] = {}
    with progress("embedding", len(inputs.files), "recordings") as update:
        for done, name in enumerate(inputs.files, 1):
            try:
                found += _of_recording(model, name, inputs.read_if_asked_for(name), inputs.spec)
            except LeftOut as reason:
                left_out[name] = str(reason)
            except (InputError, OSError) as error:
                skipped[name] = inputs.reason(error)
            update(done)
    if not found:
        raise inputs.none_usable(skipped, left_out)
    if left_out:
        log.warning("%d recording(s) of the other modality are left out.", len(left_out))
    embeddings, tables = zip(*found, strict=True)
    return np.concatenate(embeddings), pd.concat(tables)


def _of_recording(
    model: Model, name: str, recording: Recording, asked: Preprocessing
) -> list[tuple[np.ndarray, pd.DataFrame]]:
    prepared = prepare_for(config_of(model), recording, asked)
    settings = prepared.settings
    channels = np.array([*(derivation.name for derivation in prepared.derivations), ""])
    inference = Inference(config_of(model), model.network, settings.sfreq, settings.modality)
    found = []
    for windows, around in over_recording(inference, name, prepared):
        index = {
            "dataset": recording.dataset,
            "subject": recording.subject or name,
            "recording": name,
            "channel": channels[windows.channels],
            "onset": windows.onsets,
            "sfreq": settings.sfreq,
            "modality": settings.modality,
        }
        found.append((inference.embeddings(windows.signals, around), pd.DataFrame(index)))
    return found
