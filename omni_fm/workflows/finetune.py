"""``omni-fm finetune``: fit a model to a task, and score it on subjects that it never saw.

- A *recipe* is a YAML file with the settings of a run, and an *override* changes one of them.
- A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings.
- A *task* gives the windows their labels.
- A *fold* is one division of the data into training, validation and test sets.
- *Baselines* are classical methods that are scored for comparison.
"""

from typing import Any

from omni_fm.finetuning.recipe import load_finetune_recipe
from omni_fm.finetuning.run import run_finetuning
from omni_fm.models.packages import usable_config
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.recipes.layers import Overrides
from omni_fm.runs import start_run
from omni_fm.shards.locations import Paths
from omni_fm.storage import StrPath


def finetune(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    model: StrPath | None = None,
    nproc: int = 1,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Fit a model to a task, and score it beside the baselines on a test set.

    Parameters
    ----------
    recipe : str or path
        The name of a shipped recipe, such as ``"seizure-detection"``, or a YAML file.
    shards : str, path or list of them
        The shard sets with the task's data, as folders or URLs.
    out : str or path
        The run's folder. The model is saved in ``out/model`` or, with several folds, in
        ``out/fold-N/model``. The same call on the same folder resumes.
    model : str or path, optional
        The model to start from: a folder, or a name on the Hugging Face Hub. If no model is
        given, the recipe must either have a ``pretraining``, which is run for each fold, or name
        an untrained encoder in ``model.name``.
    nproc : int
        The number of processes to train with: one for each GPU.
    overrides : dict or list of str
        Changes to the recipe, as ``{"data.split": "k-fold"}`` or ``["data.split=k-fold"]``.

    Returns
    -------
    dict
        The contents of the run's ``results.json``, such as ``metrics``, ``baselines`` and
        ``notes``.

    Examples
    --------
    ::

        results = omni_fm.finetune(
            "seizure-detection", "runs/shards", "runs/seizures", model="runs/pretrained"
        )
        print(results["metrics"]["auc"])
    """
    start_folder = None if model is None else resolve_model_folder(model)
    pretrained_encoder = usable_config(start_folder).encoder if start_folder else None
    settings = load_finetune_recipe(recipe, overrides, pretrained_encoder)
    start = str(start_folder) if start_folder else None  # text, to be sent to other processes
    return start_run(run_finetuning, settings, shards, out, nproc, start=start)
