"""Pretrain a separate encoder for each fold of a fine-tuning.

A *fold* is one division into training, validation and test sets. In cross-validation, every subject
is in the test set of some fold. A single encoder that was pretrained on these data would therefore
have seen test subjects, which is called *leakage*. To avoid that, a fine-tuning *recipe* (the
settings of a run) can name a pretraining recipe under its key ``pretraining``.
"""

import glob
from pathlib import Path

from omni_fm.evaluation import leakage
from omni_fm.extension.errors import InputError
from omni_fm.inference.model import Model, config_of, load_model
from omni_fm.pretraining.recipe import load_pretrain_recipe
from omni_fm.pretraining.run import run_pretraining
from omni_fm.ranks import Ranks
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe, PretrainRecipe, Selection
from omni_fm.splits.fold import Fold

# The ``train`` settings that say how training is distributed over processes.
_BACKEND_KEYS = {"backend", "zero_stage", "offload", "deepspeed_config"}


def fold_pretrain_recipe(recipe: FinetuneRecipe, where: str) -> PretrainRecipe:
    """Load the pretraining recipe that a fine-tuning recipe names.

    It takes the seed, the selection of recordings and the backend from the fine-tuning recipe,
    unless ``pretraining.set`` overrides them. ``where`` names the fine-tuning recipe in error
    messages.
    """
    named_recipe = recipe.pretraining
    assert named_recipe
    if named_recipe.shards or recipe.data.split == "chronological":
        raise InputError(
            f"{where}: pretraining uses the subjects that each fold does not test on, so it cannot "
            "have shards of its own or be combined with a split in time. Run `omni-fm pretrain`, "
            "and give its model with --from."
        )
    inherited_settings = {
        "seed": recipe.seed,
        # "all" ignores any official split, because the fold decides who is left out.
        "data": recipe.data.model_dump(include=set(Selection.model_fields)) | {"split": "all"},
        "train": recipe.train.model_dump(include=_BACKEND_KEYS),
    }
    pretrain_recipe = load_pretrain_recipe(
        named_recipe.recipe, layers.merge(inherited_settings, named_recipe.set)
    )
    if pretrain_recipe.train.uses_deepspeed and not recipe.train.uses_deepspeed:
        raise InputError(f"{where}: its pretraining uses DeepSpeed. Set train.backend=deepspeed.")
    return pretrain_recipe


def pretrain_for_fold(
    recipe: FinetuneRecipe, fold: Fold, shard_paths: list[str], out: Path, ranks: Ranks
) -> tuple[Model, list[str]]:
    """Pretrain without the fold's test subjects. Return the model, and any note on leakage.

    ``shard_paths`` are the folders of prepared windows. Every process in ``ranks`` must call this.
    """
    identities, test_mask = fold.labelled.cohort.identities, fold.unseen_recordings
    recipe_values = fold_pretrain_recipe(recipe, "The recipe").model_dump(mode="json")
    # ``exclude_subjects`` takes wildcard patterns, so characters such as [ must be escaped.
    test_subjects = identities["name"][test_mask].unique()
    recipe_values["data"]["exclude_subjects"] += map(glob.escape, test_subjects)
    run_pretraining(ranks, recipe_values, shard_paths, str(out))
    ranks.barrier()

    # A test subject's signal may also be in the data under another name, so check the result.
    model = load_model(out / "model", "cpu")
    leaks_by_stage = leakage.seen_among(config_of(model).seen, identities, test_mask)
    remedy = "Leave out the copies of their recordings, with data.exclude_subjects."
    return model, leakage.guard(leaks_by_stage, identities, recipe.data.allow_leakage, remedy)
