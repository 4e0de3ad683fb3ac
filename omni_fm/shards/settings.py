"""Look up the preprocessing that made a shard set's windows."""

import numpy as np

from omni_fm.extension.options import validate
from omni_fm.shards.shard_set import ShardSet
from omni_fm.signals.preprocessing import ResolvedPreprocessing


def shard_set_of_recordings(shards: ShardSet) -> np.ndarray:
    """Where several shard sets are opened as one, number the one that each recording is from."""
    sizes = [manifest["counts"]["recordings"] for manifest in shards.manifests]
    return np.repeat(np.arange(len(sizes)), sizes)


def distinct_preprocessing(shards: ShardSet, selected: np.ndarray) -> list[ResolvedPreprocessing]:
    """Return the distinct settings behind the recordings that the mask ``selected`` marks."""
    shard_set = shard_set_of_recordings(shards)
    distinct: list[ResolvedPreprocessing] = []
    for number, manifest in enumerate(shards.manifests):
        modalities = set(shards.recordings["modality"][selected & (shard_set == number)])
        for values in manifest["preprocessing"]:
            # These settings get saved with models, and a channel's name may hold a subject's.
            unneeded = {"exclude"} if values.get("multichannel") else {"exclude", "channels"}
            needed = {key: value for key, value in values.items() if key not in unneeded}
            settings = validate(ResolvedPreprocessing, needed, shards.paths[number])
            if settings.modality in modalities and settings not in distinct:
                distinct.append(settings)
    return distinct
