"""Load a fine-tuning recipe, and check the options of the plugins that it names.

A *recipe* is a YAML file with a run's settings, and an *override* is a ``key=value`` that changes
one of them. A ``Choice`` is the name of a plugin with its options. ``registry.resolve`` checks a
choice and fills in its defaults. ``where`` is always the recipe's name, for error messages.
"""

from typing import Any

from omni_fm.evaluation.methods import CONSTANT, MODEL
from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import Choice, validate
from omni_fm.finetuning.fold_pretraining import fold_pretrain_recipe
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import FinetuneRecipe
from omni_fm.storage import StrPath, differences


def load_finetune_recipe(
    name_or_path: StrPath, overrides: layers.Overrides, pretrained_encoder: Choice | None
) -> FinetuneRecipe:
    """Return the recipe with its overrides applied, and with every plugin's defaults filled in.

    ``pretrained_encoder`` describes the encoder of the model that the user gave with ``--from``. It
    is None if the user gave no model.
    """
    where = str(name_or_path)
    values = layers.load("recipes/finetune", name_or_path, overrides)
    recipe = validate(FinetuneRecipe, values, where)
    # The results list the model, a constant prediction and each baseline by name.
    method_names = [MODEL, CONSTANT, *(choice.name for choice in recipe.baselines)]
    if len(set(method_names)) < len(method_names):
        raise InputError(
            f"{where}: baselines should name each baseline once, and not {MODEL} or {CONSTANT}."
        )
    if recipe.pretraining:
        if pretrained_encoder is not None:
            raise InputError(
                f"{where} pretrains its own encoder. Leave out --from, or set pretraining=null."
            )
        pretrained_encoder = fold_pretrain_recipe(recipe, where).model

    model_keys = {"name": recipe.model} if isinstance(recipe.model, str) else recipe.model
    if pretrained_encoder is None:
        encoder = _new_encoder(model_keys, where)
    else:
        encoder = _changed_encoder(pretrained_encoder, model_keys, where)
    plugins = {
        "model": encoder.model_dump(),
        "task": registry.resolve("task", recipe.task, where),
        "adapter": registry.resolve("adapter", recipe.adapter, where),
        "baselines": [registry.resolve("baseline", choice, where) for choice in recipe.baselines],
    }
    return recipe.model_copy(update=plugins)


def _new_encoder(model_keys: dict[str, Any], where: str) -> Choice:
    """Return the encoder that the recipe's section ``model`` names."""
    if "name" not in model_keys:
        raise InputError(
            f"{where} names no encoder. Start from a pretrained one with --from MODEL, "
            "or from an untrained one with model.name=NAME."
        )
    return registry.resolve("encoder", validate(Choice, model_keys, where, "model"), where, "model")


def _changed_encoder(pretrained: Choice, model_keys: dict[str, Any], where: str) -> Choice:
    """Apply the recipe's section ``model`` to the options of a pretrained encoder.

    The pretrained weights must still fit, so only the options that the encoder declares as *free*,
    such as dropout, may change.
    """
    before = registry.resolve("encoder", pretrained, "The model to start from", "model")
    merged_choice = validate(Choice, layers.merge(before.model_dump(), model_keys), where, "model")
    after = registry.resolve("encoder", merged_choice, where, "model")
    # Set the free options to None on both sides, so that the comparison ignores them.
    free_options = dict.fromkeys(registry.free_options(before.name))
    changes = differences(
        before.model_dump() | free_options, after.model_dump() | free_options, "model."
    )
    if changes:
        free_keys = " and ".join(f"model.{key}" for key in free_options)
        raise InputError(
            f"{where} changes the pretrained encoder: {changes[0]}. "
            f"With --from, only {free_keys} can change."
        )
    return after
