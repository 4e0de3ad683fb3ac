"""``omni-fm evaluate``: score a fine-tuned model on shard sets.

A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings. A *task* gives
the windows their labels, and says what is scored. *Baselines* are classical methods that were
fitted during fine-tuning and saved with the model.
"""

from typing import Any

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError
from omni_fm.extension.options import validate
from omni_fm.finetuning.evaluate import run_evaluation
from omni_fm.models.packages import usable_config
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import EvaluateRecipe
from omni_fm.runs import start_run
from omni_fm.shards.locations import Paths
from omni_fm.storage import StrPath


def evaluate(
    model: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: layers.Overrides = (),
) -> dict[str, Any]:
    """Score a fine-tuned model and its baselines on its task, without training.

    Parameters
    ----------
    model : str or path
        A model folder, or a name on the Hugging Face Hub.
    shards : str, path or list of them
        The shard sets to score on. If they have an official test split, only that split is scored.
    out : str or path
        The folder for the results, the predictions and the report.
    nproc : int
        The number of processes that share the windows.
    overrides : dict or list of str
        Changes to the settings, as in ``{"data.split": "unseen"}``. The allowed keys are
        ``threshold``, and those that start with ``task.`` or ``data.``.

    Returns
    -------
    dict
        The contents of the run's ``results.json``.

    Raises
    ------
    InputError
        If the model was trained on a test subject, unless ``data.allow_leakage`` is set.
    """
    folder = resolve_model_folder(model)
    # This also checks that the model's task and baseline plugins are installed.
    config = usable_config(folder, "task", "baseline")
    if not config.classes:
        raise InputError(
            f"{folder} has no task to be scored on. Fine-tune it with `omni-fm finetune`."
        )
    defaults = {"task": config.task.model_dump()} if config.task else {}
    values = layers.merge(defaults, layers.nest_overrides(overrides))
    if "task" not in values:
        raise InputError(f"{folder} does not know its task. Name it with task.name=NAME.")
    recipe = validate(EvaluateRecipe, values, "the overrides")
    # Check the task's options, and fill in their defaults.
    recipe = recipe.model_copy(update={"task": registry.resolve("task", recipe.task, str(folder))})
    return start_run(run_evaluation, recipe, shards, out, nproc, model_folder=str(folder))
