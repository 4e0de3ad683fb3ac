"""Choose the windows that pretraining trains and validates on, and make batches of them.

Pretraining reads whole *blocks*: runs of windows that lie together in a shard's tar file.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from omni_fm.evaluation.cohort import Cohort
from omni_fm.extension.batch import Batch
from omni_fm.extension.errors import InputError
from omni_fm.extension.sampling import BatchNeeds
from omni_fm.pretraining.exclusion import tested_by
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.shards.blocks import Blocks
from omni_fm.shards.related_windows import RelatedWindows
from omni_fm.shards.settings import shard_set_of_recordings
from omni_fm.shards.shard_set import blocks_of, window_coordinates
from omni_fm.shards.stream import apportion
from omni_fm.splits.pretraining import PretrainingSplit, pretraining_split
from omni_fm.training.batches import (
    related_batches,
    related_validation_batches,
    streamed_batches,
    streamed_validation_batches,
)

log = logging.getLogger(__name__)

# Groups of blocks, each with the number of its windows in every batch.
BatchShares = list[tuple[Blocks, int]]


@dataclass(frozen=True)
class PretrainingData:
    """A cohort's split, with the blocks of its training and validation parts."""

    cohort: Cohort
    split: PretrainingSplit
    training: Blocks
    validation: Blocks

    @property
    def has_validation(self) -> bool:
        return self.validation.windows > 0

    @property
    def reported(self) -> Blocks:
        """The blocks behind the report's histograms and figures."""
        return self.validation if self.has_validation else self.training


def select_data(cohort: Cohort, recipe: PretrainRecipe) -> PretrainingData:
    person = cohort.identities["person"]
    share = recipe.data.validation
    split = pretraining_split(
        _fixed_parts(cohort, recipe), person, cohort.usable, share, recipe.seed
    )
    if share and not split["validation"].any():
        log.warning("There is only one subject to train on, so none is kept back for validation.")

    blocks = replace(blocks_of(cohort.shards), subject_of_recording=pd.factorize(person)[0])
    training = blocks.of_recordings(split["train"]).share(recipe.data.share, recipe.seed)
    # data.share may leave a recording no block, and then the model has not seen it.
    has_block = np.isin(np.arange(len(person)), training.table["recording"])
    split = replace(split, parts=np.where(split["train"] & ~has_block, "", split.parts))
    return PretrainingData(cohort, split, training, blocks.of_recordings(split["validation"]))


def batch_shares(data: PretrainingData, recipe: PretrainRecipe, group_size: int) -> BatchShares:
    """Divide a batch among the shard sets by ``data.weights``. Without weights, they are pooled."""
    weights, batch_size = recipe.data.weights, recipe.train.batch_size
    paths = data.cohort.shards.paths
    if batch_size % group_size:
        raise InputError(
            f"train.batch_size is {batch_size}, but the objective {recipe.objective.name} takes "
            f"groups of {group_size} windows. Set it to a multiple of {group_size}."
        )
    if weights and len(weights) != len(paths):
        raise InputError(
            f"data.weights has {len(weights)} weight(s) for {len(paths)} shard set(s). "
            "Give one for each, in the order of --shards."
        )

    training = replace(data.training, max_windows_per_subject=recipe.data.per_subject)
    shares = {"the shard sets": (training, batch_size)}
    if weights:
        shard_set = shard_set_of_recordings(data.cohort.shards)
        group_counts = apportion(batch_size // group_size, weights)
        shares = {
            path: (training.of_recordings(shard_set == number), n_groups * group_size)
            for number, (path, n_groups) in enumerate(zip(paths, group_counts, strict=True))
        }
    for name, (blocks, n_windows) in shares.items():
        if recipe.train.steps and not 0 < n_windows <= blocks.epoch_windows:
            keys = "train.batch_size or data.weights" if weights else "train.batch_size"
            raise InputError(
                f"A batch takes {n_windows:,} windows from {name}, where the selection and the "
                f"split leave {blocks.epoch_windows:,} to train on. Change those or {keys}."
            )
    return list(shares.values())


def batch_functions(
    data: PretrainingData,
    shares: BatchShares,
    needs: BatchNeeds,
    recipe: PretrainRecipe,
    ranks: Ranks,
) -> tuple[Callable[[int], Iterator[Batch]], Callable[[], Iterator[Batch]]]:
    """Return what yields the training batches from a step on, and the fixed reported batches."""
    train, seed = recipe.train, recipe.seed
    if not needs.relates_windows:
        return (
            partial(streamed_batches, shares, seed, ranks),
            partial(streamed_validation_batches, data.reported, train, seed, ranks, needs.gathers),
        )
    places = window_coordinates(data.cohort.shards)
    samplers = [(RelatedWindows(blocks, places, needs), n_windows) for blocks, n_windows in shares]
    reported = RelatedWindows(data.reported, places, needs)
    return (
        partial(related_batches, samplers, seed, ranks),
        partial(related_validation_batches, reported, train, seed, ranks),
    )


def _fixed_parts(cohort: Cohort, recipe: PretrainRecipe) -> pd.Series:
    """Return the part that each recording must be in, or null where it is free."""
    parts = cohort.recordings["split"]
    if recipe.data.split == "all":
        parts = pd.Series(None, parts.index, object)
    if recipe.data.exclude_tasks:
        tested = tested_by(recipe.data.exclude_tasks, cohort)
        if tested[cohort.usable].all():
            raise InputError(
                "The tasks of data.exclude_tasks test on every subject here, as one with several "
                "folds does. Pretrain on other data, or name one fold with set: {data.fold: N}."
            )
        parts = parts.mask(tested, "test")
    return parts
