"""Load a pretraining recipe, and check the options of the plugins that it names.

A *recipe* is a YAML file with a run's settings, and an *override* is a ``key=value`` that changes
one of them. The recipe names two plugins: the encoder (under the key ``model``) and the
*objective*, which is the self-supervised loss.
"""

from omni_fm.extension import registry
from omni_fm.extension.options import validate
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import PretrainRecipe
from omni_fm.storage import StrPath


def load_pretrain_recipe(name_or_path: StrPath, overrides: layers.Overrides) -> PretrainRecipe:
    """Return the recipe with its overrides applied, and with every plugin's defaults filled in."""
    where = str(name_or_path)  # names the recipe in error messages
    values = layers.load("recipes/pretrain", name_or_path, overrides)
    recipe = validate(PretrainRecipe, values, where)
    plugins = {
        "model": registry.resolve("encoder", recipe.model, where, "model"),
        "objective": registry.resolve("objective", recipe.objective, where),
    }
    return recipe.model_copy(update=plugins)
