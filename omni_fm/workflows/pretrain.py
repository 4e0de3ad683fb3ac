"""``omni-fm pretrain``: pretrain an encoder on shard sets, and save it as a model folder.

A *shard set* is a folder of windows that ``omni-fm shard`` has cut from recordings. A *recipe* is a
YAML file with the settings of a run, and an *override* changes one of them.
"""

from typing import Any

from omni_fm.pretraining.recipe import load_pretrain_recipe
from omni_fm.pretraining.run import run_pretraining
from omni_fm.recipes.layers import Overrides
from omni_fm.runs import start_run
from omni_fm.shards.locations import Paths
from omni_fm.storage import StrPath


def pretrain(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: Overrides = (),
) -> dict[str, Any]:
    """Pretrain an encoder without labels.

    Parameters
    ----------
    recipe : str or path
        The name of a shipped recipe, such as ``"omni2-small"``, or a YAML file.
    shards : str, path or list of them
        The shard sets to train on, as folders or URLs.
    out : str or path
        The run's folder. The model is saved in ``out/model``. The same call on the same folder
        resumes from the last checkpoint.
    nproc : int
        The number of processes to train with: one for each GPU.
    overrides : dict or list of str
        Changes to the recipe, as ``{"train.steps": 500}`` or ``["train.steps=500"]``.

    Returns
    -------
    dict
        The contents of the run's ``results.json``.

    Examples
    --------
    ::

        omni_fm.pretrain("omni2-small", "runs/shards", "runs/pretrained")
    """
    return start_run(run_pretraining, load_pretrain_recipe(recipe, overrides), shards, out, nproc)
