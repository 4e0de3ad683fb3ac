"""Find the people whom later tasks will be tested on, so that pretraining can leave them out.

A *recipe* is a YAML file with a run's settings. The pretraining setting ``data.exclude_tasks``
lists fine-tuning recipes. This module makes the same splits that those fine-tunings will make, and
collects their test subjects. A *shard set* is a folder of prepared windows, and a *cohort* is the
recordings that a recipe selects from shard sets.
"""

from collections.abc import Sequence

import numpy as np

from omni_fm.evaluation import leakage
from omni_fm.evaluation.cohort import Cohort, same_person
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.models.config import SeenSubjects
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe, NamedRecipe
from omni_fm.shards.shard_set import ShardSet
from omni_fm.splits.background import label_and_split


def tested_by(tasks: Sequence[NamedRecipe], cohort: Cohort) -> np.ndarray:
    """Return a mask, shape (n_recordings,), of the recordings of the tasks' test subjects.

    Each task has the name of a fine-tuning ``recipe``, changes to its settings (``set``), and
    optionally its own ``shards``. By default, a task uses the shard sets of ``cohort``.
    """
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
    # Fine-tuning refuses to test on people whom pretraining has seen. To find exactly the
    # recordings that its check would match, run the same check as if these names had been seen.
    as_if_seen = SeenSubjects().adding("pretraining", names)
    return leakage.seen_in(as_if_seen, cohort.identities)["pretraining"]


def _test_subject_names(task: NamedRecipe, default_shards: ShardSet) -> set[str]:
    """Return every name and signal hash by which the task's test subjects can be recognised."""
    values = layers.load("recipes/finetune", task.recipe, task.set)
    recipe = validate(FinetuneRecipe, values, task.recipe)
    cohort = Cohort(ShardSet(task.shards) if task.shards else default_shards, recipe.data)
    task_choice = registry.resolve("task", recipe.task, task.recipe)
    names: set[str] = set()
    for fold in label_and_split(task_choice, cohort, recipe.data):
        test_mask = same_person(cohort.identities["person"], fold.unseen_recordings)
        names |= leakage.aliases(cohort.identities[test_mask])
    return names
