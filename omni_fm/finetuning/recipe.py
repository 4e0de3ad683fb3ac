"""Load a fine-tuning recipe, and check the options of the plugins that it names."""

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
    """Return the recipe with its overrides, and with every plugin's defaults filled in.

    ``pretrained_encoder`` is the name and options of the encoder that ``--from`` gives.
    """
    where = str(name_or_path)
    values = layers.load("recipes/finetune", name_or_path, overrides)
    recipe = validate(FinetuneRecipe, values, where)
    methods = [MODEL, CONSTANT, *(choice.name for choice in recipe.baselines)]
    if len(set(methods)) < len(methods):
        raise InputError(
            f"{where}: baselines should name each once, and not {MODEL} or {CONSTANT}."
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
    if "name" not in model_keys:
        raise InputError(
            f"{where} names no encoder. Start from a pretrained one with --from MODEL, "
            "or from an untrained one with model.name=NAME."
        )
    return registry.resolve("encoder", validate(Choice, model_keys, where, "model"), where, "model")


def _changed_encoder(pretrained: Choice, model_keys: dict[str, Any], where: str) -> Choice:
    """Apply the recipe's ``model`` keys, which may not change the shape of the weights."""
    before = registry.resolve("encoder", pretrained, "The model to start from", "model")
    merged = validate(Choice, layers.merge(before.model_dump(), model_keys), where, "model")
    after = registry.resolve("encoder", merged, where, "model")
    ignored = dict.fromkeys(registry.free_options(before.name))
    changes = differences(before.model_dump() | ignored, after.model_dump() | ignored, "model.")
    if changes:
        raise InputError(
            f"{where} changes the pretrained encoder: {changes[0]}. "
            f"With --from, only {' and '.join(f'model.{key}' for key in ignored)} can change."
        )
    return after
