"""Look up the preprocessing that made a shard set's windows.

A *shard set* is a folder of stored windows, and one ``ShardSet`` object can open several. Each has
a *manifest*, which counts its recordings and lists its settings for each modality (scalp or iEEG).
"""

import numpy as np

from omni_fm.extension.options import validate
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.preprocessing import ResolvedPreprocessing


def shard_set_of_recordings(shards: ShardSet) -> np.ndarray:
    """Return, for each row of ``shards.recordings``, the number of the shard set that it is in."""
    sizes = [manifest["counts"]["recordings"] for manifest in shards.manifests]
    return np.repeat(np.arange(len(sizes)), sizes)


def distinct_preprocessing(shards: ShardSet, selected: np.ndarray) -> list[ResolvedPreprocessing]:
    """Return the settings with which some recordings were preprocessed, without repeats.

    ``selected`` is a mask over ``shards.recordings``. The setting ``exclude`` is left empty, and so
    is ``channels`` for single-channel windows.
    """
    set_numbers = shard_set_of_recordings(shards)
    distinct: list[ResolvedPreprocessing] = []
    for number, manifest in enumerate(shards.manifests):
        modalities = set(shards.recordings["modality"][selected & (set_numbers == number)])
        for values in manifest["preprocessing"]:
            # These settings get saved with models, and a channel's name may reveal a subject's
            # name. So lists of channels are removed unless the model needs them.
            removed_keys = {"exclude"} if values.get("multichannel") else {"exclude", "channels"}
            kept_values = {key: value for key, value in values.items() if key not in removed_keys}
            settings = validate(ResolvedPreprocessing, kept_values, shards.paths[number])
            if settings.modality in modalities and settings not in distinct:
                distinct.append(settings)
    return distinct


def strides_of_recordings(shards: ShardSet) -> np.ndarray:
    """Return the seconds from one window's onset to the next, for each recording."""
    strides = {
        (number, values["modality"]): values["stride"]
        for number, manifest in enumerate(shards.manifests)
        for values in manifest["preprocessing"]
    }
    keys = zip(shard_set_of_recordings(shards).tolist(), shards.recordings["modality"], strict=True)
    return np.array([strides[key] for key in keys], float)
