"""Carry out a fine-tuning recipe's ``pretraining``: each fold gets an encoder of its own.

In cross-validation every subject is tested on once, so no single encoder could avoid them all.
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

_BACKEND_KEYS = {"backend", "zero_stage", "offload", "deepspeed_config"}


def fold_pretrain_recipe(recipe: FinetuneRecipe, where: str) -> PretrainRecipe:
    """Load the pretraining's recipe. It inherits the seed, the selection and the backend."""
    named = recipe.pretraining
    assert named
    if named.shards or recipe.data.split == "chronological":
        raise InputError(
            f"{where}: pretraining takes each fold's other subjects, and so neither shards of its "
            "own nor a split in time. Run `omni-fm pretrain`, and give its model with --from."
        )
    inherited = {
        "seed": recipe.seed,
        "data": recipe.data.model_dump(include=set(Selection.model_fields)) | {"split": "all"},
        "train": recipe.train.model_dump(include=_BACKEND_KEYS),
    }
    pretraining = load_pretrain_recipe(named.recipe, layers.merge(inherited, named.set))
    if pretraining.train.uses_deepspeed and not recipe.train.uses_deepspeed:
        raise InputError(f"{where}: its pretraining uses DeepSpeed. Set train.backend=deepspeed.")
    return pretraining


def pretrain_for_fold(
    recipe: FinetuneRecipe, fold: Fold, shard_paths: list[str], out: Path, ranks: Ranks
) -> tuple[Model, list[str]]:
    """Pretrain without the fold's test subjects. Return the model, and any note on leakage."""
    identities, tested = fold.labelled.cohort.identities, fold.recording_mask("test")
    values = fold_pretrain_recipe(recipe, "The recipe").model_dump(mode="json")
    # The key takes wildcard patterns, and a subject's name may hold a bracket.
    values["data"]["exclude_subjects"] += map(glob.escape, identities["name"][tested].unique())
    run_pretraining(ranks, values, shard_paths, str(out))
    ranks.barrier()

    model = load_model(out / "model", "cpu")
    leaks = leakage.seen_among(config_of(model).seen, identities, tested)
    remedy = "Leave out the copies of their recordings, with data.exclude_subjects."
    return model, leakage.guard(leaks, identities, recipe.data.allow_leakage, remedy)
