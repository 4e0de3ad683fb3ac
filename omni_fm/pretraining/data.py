"""Choose the windows that pretraining trains and validates on, and make batches of them.

The windows are stored in *shard sets*, which are folders of tar files. Pretraining reads whole
*blocks*: up to 64 windows of one recording that are stored together. The *recipe* holds the user's
settings, and the *cohort* is the recordings that it selects. A *person* is all the subject names
that belong to one human or animal.

The *objective* is the self-supervised loss. It may ask for *related* windows: groups from one
recording or subject, or a partner for each window, such as another channel at the same time.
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

# The mix of a batch. Each pair is a set of blocks, and how many windows every batch takes from it.
BatchShares = list[tuple[Blocks, int]]


@dataclass(frozen=True)
class PretrainingData:
    """The selected recordings, their split, and the blocks for training and for validation."""

    cohort: Cohort
    split: PretrainingSplit
    training: Blocks
    validation: Blocks

    @property
    def has_validation(self) -> bool:
        return self.validation.windows > 0

    @property
    def reported(self) -> Blocks:
        """The blocks on which the final loss and the report's figures are computed."""
        return self.validation if self.has_validation else self.training


def select_data(cohort: Cohort, recipe: PretrainRecipe) -> PretrainingData:
    """Split the people into training and validation, and collect the blocks of both."""
    person = cohort.identities["person"]
    validation_share = recipe.data.validation
    split = pretraining_split(
        _fixed_parts(cohort, recipe), person, cohort.usable, validation_share, recipe.seed
    )
    if validation_share and not split["validation"].any():
        log.warning("There is only one subject to train on, so none is kept back for validation.")

    # Number the people, so that limits and groups by subject treat one person as one subject.
    blocks = replace(blocks_of(cohort.shards), subject_of_recording=pd.factorize(person)[0])
    training_blocks = blocks.of_recordings(split["train"]).share(recipe.data.share, recipe.seed)
    # ``data.share`` keeps only a random share of the blocks. A recording that has lost all of its
    # blocks is not trained on, so mark it as unused ("").
    has_block = np.isin(np.arange(len(person)), training_blocks.table["recording"])
    # `parts` holds the name of each recording's part of the split, such as "train".
    split = replace(split, parts=np.where(split["train"] & ~has_block, "", split.parts))
    return PretrainingData(
        cohort, split, training_blocks, blocks.of_recordings(split["validation"])
    )


def batch_shares(data: PretrainingData, recipe: PretrainRecipe, group_size: int) -> BatchShares:
    """Decide how many windows of each batch come from each shard set.

    The numbers follow ``data.weights``. Without weights, all shard sets are treated as one. Each
    number is a multiple of ``group_size``, the size of the objective's groups of related windows.
    """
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

    training_blocks = replace(data.training, max_windows_per_subject=recipe.data.per_subject)
    # The keys are only for the error message below.
    shares = {"the shard sets": (training_blocks, batch_size)}
    if weights:
        shard_set_numbers = shard_set_of_recordings(data.cohort.shards)
        group_counts = apportion(batch_size // group_size, weights)
        shares = {
            path: (
                training_blocks.of_recordings(shard_set_numbers == number),
                n_groups * group_size,
            )
            for number, (path, n_groups) in enumerate(zip(paths, group_counts, strict=True))
        }
    for name, (blocks, n_windows) in shares.items():
        if recipe.train.steps and not 0 < n_windows <= blocks.epoch_windows:
            keys = "train.batch_size or data.weights" if weights else "train.batch_size"
            raise InputError(
                f"A batch takes {n_windows:,} windows from {name}, where the selection and the "
                f"split leave {blocks.epoch_windows:,} to train on. Change the selection, the "
                f"split or {keys}."
            )
    return list(shares.values())


def batch_functions(
    data: PretrainingData,
    shares: BatchShares,
    needs: BatchNeeds,
    recipe: PretrainRecipe,
    ranks: Ranks,
) -> tuple[Callable[[int], Iterator[Batch]], Callable[[], Iterator[Batch]]]:
    """Return two functions that yield batches, for this process of a distributed run.

    The first takes the number of steps already done, and yields the training batches from there on.
    The second yields batches of ``data.reported``, which are the same at every call. ``needs`` says
    how the objective wants its batches to be drawn.
    """
    train_settings, seed = recipe.train, recipe.seed
    if not needs.relates_windows:
        return (
            partial(streamed_batches, shares, seed, ranks),
            partial(
                streamed_validation_batches,
                data.reported,
                train_settings,
                seed,
                ranks,
                needs.gathers,
            ),
        )
    onsets_and_channels = window_coordinates(data.cohort.shards)
    samplers = [
        (RelatedWindows(blocks, onsets_and_channels, needs), n_windows)
        for blocks, n_windows in shares
    ]
    reported_sampler = RelatedWindows(data.reported, onsets_and_channels, needs)
    return (
        partial(related_batches, samplers, seed, ranks),
        partial(related_validation_batches, reported_sampler, train_settings, seed, ranks),
    )


def _fixed_parts(cohort: Cohort, recipe: PretrainRecipe) -> pd.Series:
    """Return the part ("train", "validation" or "test") that is prescribed for each recording.

    It comes from the official split of the data, unless ``data.split`` is "all". It is null where
    nothing is prescribed. The test subjects of the fine-tuning recipes in ``data.exclude_tasks``
    get "test".
    """
    parts = cohort.recordings["split"]
    if recipe.data.split == "all":
        parts = pd.Series(None, parts.index, object)
    if recipe.data.exclude_tasks:
        test_mask = tested_by(recipe.data.exclude_tasks, cohort)
        if test_mask[cohort.usable].all():
            raise InputError(
                "The tasks of data.exclude_tasks test on every subject here, as a task with "
                "several folds does. Pretrain on other data, or name one fold with "
                "set: {data.fold: N}."
            )
        parts = parts.mask(test_mask, "test")
    return parts
