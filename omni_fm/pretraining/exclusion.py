"""Find the people whom later tasks will be tested on, so that pretraining can leave them out."""

from collections.abc import Sequence

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.evaluation.labelling import label
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.models.config import SeenSubjects
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe, NamedRecipe
from omni_fm.shards.shard_set import ShardSet
from omni_fm.splits.schemes import make_folds


def tested_by(tasks: Sequence[NamedRecipe], cohort: Cohort) -> np.ndarray:
    """Mark the cohort's recordings that are from a test subject of these fine-tuning recipes."""
    names: set[str] = set()
    for task in tasks:
        try:
            names |= _test_subject_names(task, cohort.shards)
        except InputError as error:
            message = f"data.exclude_tasks, {task.recipe}: {error}"
            if not task.shards:
                message += (
                    " If its data are not among --shards, give them as {recipe: NAME, shards: DIR}."
                )
            raise InputError(message) from None
    # Ask the leakage guard itself, so that it will have no reason to refuse the model later.
    as_if_seen = SeenSubjects().adding("pretraining", names)
    return leakage.seen_in(as_if_seen, cohort.identities)["pretraining"]


def _test_subject_names(task: NamedRecipe, default_shards: ShardSet) -> set[str]:
    values = layers.load("recipes/finetune", task.recipe, task.set)
    recipe = validate(FinetuneRecipe, values, task.recipe)
    cohort = Cohort(ShardSet(task.shards) if task.shards else default_shards, recipe.data)
    labelled = label(registry.resolve("task", recipe.task, task.recipe), cohort)
    names: set[str] = set()
    for fold in make_folds(labelled, recipe.data):
        tested = same_person(cohort.identities["person"], fold.recording_mask("test"))
        names |= leakage.aliases(cohort.identities[tested])
    return names
