"""Embed every window of a shard set or of raw recordings, for ``omni-fm embed``.

A *shard set* is a folder of windows that ``omni-fm shard`` has already cut. Its *index* is a table
with one row for each window. ``Inputs`` holds raw recordings that are still to be cut, and the
*spec*: the user's settings for reading and preprocessing them.
"""

import logging
from functools import partial

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality
from omni_fm.inference.context import run_on_chunks
from omni_fm.inference.examples import ShardExamples
from omni_fm.inference.model import Model, config_of, transform_of
from omni_fm.inference.runner import embedding_forward
from omni_fm.inference.sources.shards import ShardSource
from omni_fm.inference.whole_recordings import run_on_recording
from omni_fm.models.network import device_of
from omni_fm.progress import progress
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import Selection
from omni_fm.shards.inputs import ExcludedBySpec, Inputs
from omni_fm.shards.people import recording_of_rows
from omni_fm.shards.shard_set import ShardSet

log = logging.getLogger(__name__)


def embed_shards(
    model: Model, shards: ShardSet, modality: Modality | None
) -> tuple[np.ndarray, pd.DataFrame]:
    """Return the embeddings, (n_windows, dim), and the windows' rows of the index.

    If ``modality`` is given, only the recordings of that modality are embedded.
    """
    # A mask with one value for each recording.
    is_selected = Cohort(shards, Selection(modality=modality)).usable
    source = ShardSource(shards, is_selected, transform_of(model))
    for note in source.notes(config_of(model)):
        log.warning("%s", note)
    rows = np.flatnonzero(is_selected[recording_of_rows(shards)])
    single_process = Ranks(rank=0, size=1, device=device_of(model.network))
    windows = ShardExamples(source, single_process, rows)
    return windows.embeddings(model.network), windows.index


def embed_recordings(
    model: Model, inputs: Inputs
) -> tuple[np.ndarray, pd.DataFrame, dict[str, str]]:
    """Cut raw recordings into windows, and embed them.

    Returns
    -------
    embeddings : ndarray, shape (n_windows, dim)
    index : DataFrame
        One row for each window, which says where the window is from.
    skipped : dict
        The reason for each recording that could not be used, by the recording's name.
    """
    run = partial(run_on_chunks, embedding_forward(model.network))
    config, transform = config_of(model), transform_of(model)
    results = []
    skipped: dict[str, str] = {}
    other_modality: dict[str, str] = {}
    with progress("embedding", len(inputs.files), "recordings") as update:
        for n_done, name in enumerate(inputs.files, 1):
            try:
                recording = inputs.read_unless_excluded(name)
                results.append(
                    run_on_recording(run, config, transform, name, recording, inputs.spec)
                )
            except ExcludedBySpec as reason:
                other_modality[name] = str(reason)
            except (InputError, OSError) as error:
                skipped[name] = inputs.skip_reason(error)
            update(n_done)
    if not results:
        raise inputs.none_usable_error(skipped, other_modality)
    if other_modality:
        log.warning("%d recording(s) of the other modality are left out.", len(other_modality))
    embeddings, tables = zip(*results, strict=True)
    return np.concatenate(embeddings), pd.concat(tables), skipped
