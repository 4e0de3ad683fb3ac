"""``omni-fm explain``: show what a model's layers, embeddings and predictions depend on.

A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings. A *task* gives
the windows their classes. By default, it is the task that the model was fine-tuned on.
"""

from pathlib import Path
from typing import Any

from omni_fm.explanation.run import run_explanation
from omni_fm.extension import registry
from omni_fm.extension.options import validate
from omni_fm.models.packages import usable_config
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import ExplainRecipe
from omni_fm.shards.locations import Paths
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath


def explain(
    model: StrPath, shards: Paths, out: StrPath, *, overrides: layers.Overrides = ()
) -> dict[str, Any]:
    """Analyse a model on a sample of windows, and write a page of figures.

    Parameters
    ----------
    model : str or path
        A model folder, or a name on the Hugging Face Hub.
    shards : str, path or list of them
        The shard sets to draw the windows from.
    out : str or path
        The folder for the page and its tables.
    overrides : dict or list of str
        Settings, such as ``{"windows": 500}``, or ``{"compare": "other/model"}``.

    Returns
    -------
    dict
        The contents of ``results.json``, which include:

        - ``features``: how similar the embeddings are to classic EEG features.
        - ``cka``: how similar they are to the embeddings of the models in ``compare``.
        - ``bands``: the importance of each frequency band, from SHAP values.
        - ``corpus_test``: whether the embeddings cluster by the corpus that they are from.
    """
    folder = resolve_model_folder(model)
    config = usable_config(folder, "task")  # also checks that the task's plugin is installed
    defaults = {"task": config.task.model_dump()} if config.task else {}
    values = layers.merge(defaults, layers.nest_overrides(overrides))
    recipe = validate(ExplainRecipe, values, "the overrides")
    if recipe.task:
        task = registry.resolve("task", recipe.task, "the overrides")
        recipe = recipe.model_copy(update={"task": task})
    # The first model is explained, and the others are compared with it.
    folders = {str(model): folder} | {name: resolve_model_folder(name) for name in recipe.compare}
    return run_explanation(recipe, folders, ShardSet(shards), Path(out).expanduser())
