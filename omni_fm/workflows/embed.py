"""``omni-fm embed``: compute one embedding for each window of a shard set or of recordings.

A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings. Its *index* is
a table with one row for each window. A *shard spec* holds the settings for reading and
preprocessing recordings, such as the montage and the filters. It has that name because
``omni-fm shard`` takes the same settings.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality
from omni_fm.inference.model import Model, as_model
from omni_fm.prediction.embeddings import embed_recordings, embed_shards
from omni_fm.recipes.layers import Overrides
from omni_fm.shards.format import MANIFEST
from omni_fm.shards.inputs import open_path_or_mne
from omni_fm.shards.locations import is_url
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.mne_objects import MneData
from omni_fm.storage import StrPath, atomic


def embed(
    model: StrPath | Model,
    input: "StrPath | MneData",
    out: StrPath | None = None,
    *,
    spec: StrPath | None = None,
    modality: Modality | None = None,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Compute one embedding for each window, and say where each window is from.

    Parameters
    ----------
    model : Model, str or path
        A loaded model, a model folder, or a name on the Hugging Face Hub.
    input : str, path, mne.io.Raw or mne.Epochs
        A shard set, a recording, or a folder of recordings. A URL is always read as a shard set.
        Recordings are preprocessed and cut into windows with the settings stored in the model.
    out : str or path, optional
        An ``.npz`` file to write the arrays to.
    spec : str or path, optional
        The name or YAML file of a shard spec, which says how to read the recordings. Not allowed
        for a shard set.
    modality : {"scalp", "ieeg"}, optional
        Leave out the recordings that state another modality. A recording that states no modality
        is treated as having this one.
    overrides : dict or list of str
        Keys of a shard spec, such as ``{"stride": 1}``. They replace the settings stored in the
        model. Not allowed for a shard set.

    Returns
    -------
    dict
        ``embeddings`` has the shape (n_windows, dim). ``dataset``, ``subject``, ``recording``,
        ``channel``, ``onset`` (s), ``sfreq`` (Hz) and ``modality`` have one value for each window.
        ``skipped`` maps each unusable recording to the reason.
    """
    out_file = None if out is None else Path(out).expanduser()
    if out_file and (out_file.suffix != ".npz" or out_file.is_dir()):
        raise InputError(f"--out is {out_file}, but it should be a file that ends in .npz.")
    model = as_model(model)
    skipped: dict[str, str] = {}
    if isinstance(input, str | os.PathLike) and _is_shard_set(input):
        if spec or overrides:
            raise InputError(
                f"{input} is already cut into windows. Leave out --spec and key=value."
            )
        embeddings, index = embed_shards(model, ShardSet(input), modality)
    else:
        inputs = open_path_or_mne(input, spec, modality, overrides)
        embeddings, index, skipped = embed_recordings(model, inputs)

    arrays = {"embeddings": embeddings}
    arrays |= {name: _without_objects(column) for name, column in index.items()}
    if out_file:
        with atomic(out_file) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
    return arrays | {"skipped": skipped}


def _is_shard_set(path: StrPath) -> bool:
    """Tell whether a path is a URL, or a folder with the manifest file of a shard set."""
    return is_url(path) or (Path(path).expanduser() / MANIFEST).exists()


def _without_objects(column: pd.Series) -> np.ndarray:
    """Return numbers or fixed-width strings, which NumPy can save without pickling."""
    if column.dtype.kind in "iuf":
        return column.to_numpy()
    return np.array(column.fillna("").tolist(), str)
