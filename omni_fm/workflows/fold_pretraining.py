"""A fine-tuning recipe's ``pretraining``: each fold gets an encoder that never saw its test set."""

import glob
from pathlib import Path

from omni_fm.evaluation import leakage
from omni_fm.evaluation.folds import Fold
from omni_fm.extension.errors import InputError
from omni_fm.models.folder import load_model
from omni_fm.models.model import Model, config_of
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe, PretrainRecipe, Selection
from omni_fm.training.ranks import Ranks
from omni_fm.workflows import pretrain

_BACKEND = {"backend", "zero_stage", "offload", "deepspeed_config"}


def resolved(recipe: FinetuneRecipe, has_start: bool, where: str) -> PretrainRecipe:
    """It takes the fine-tuning's seed, selection and backend, unless it sets its own."""
    named = recipe.pretraining
    assert named
    if has_start:
        raise InputError(
            f"{where} pretrains its own encoder. Leave out --from, or set pretraining=null."
        )
    if named.shards or recipe.data.split == "chronological":
        raise InputError(
            f"{where}: pretraining takes each fold's other subjects, and so neither shards of its "
            "own nor a split in time. Run `omni-fm pretrain`, and give its model with --from."
        )
    selection = recipe.data.model_dump(include=set(Selection.model_fields))
    train = recipe.train.model_dump(include=_BACKEND)
    inherited = {"seed": recipe.seed, "data": selection | {"split": "all"}, "train": train}
    own = pretrain.resolved(named.recipe, layers.merge(inherited, named.set))
    if own.train.uses_deepspeed and not recipe.train.uses_deepspeed:
        raise InputError(f"{where}: its pretraining uses DeepSpeed. Set train.backend=deepspeed.")
    return own


def pretrained(
    recipe: FinetuneRecipe, fold: Fold, paths: list[str], out: Path, ranks: Ranks
) -> tuple[Model, list[str]]:
    """Return the model, and the note on any leakage that the recipe allows."""
    own, cohort = resolved(recipe, False, "The recipe"), fold.labelled.cohort
    tested, values = fold.recordings("test"), own.model_dump(mode="json")
    values["data"]["exclude_subjects"] += map(glob.escape, cohort.who["name"][tested].unique())
    pretrain.run(ranks, values, paths, str(out))
    ranks.barrier()
    model = load_model(out / "model", "cpu")
    seen = leakage.seen_in(config_of(model).seen, cohort.who)
    leaks = {stage: marks & tested for stage, marks in seen.items()}
    remedy = "Leave out the copies of their recordings, with data.exclude_subjects."
    return model, leakage.guard(leaks, cohort.who, recipe.data.allow_leakage, remedy)
