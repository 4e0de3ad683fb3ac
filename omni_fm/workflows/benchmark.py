"""``omni-fm benchmark``: fine-tune every model on every task, and compare the scores.

A *recipe* is a YAML file with the settings of a run, and an *override* changes one of them. An
*adapter* is a way to fine-tune, such as a linear probe. A *swept* key is one for which the recipe
lists several values to try. A *shard set* is a folder of windows that ``omni-fm shard`` has cut
from recordings.
"""

import os
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from omni_fm.benchmarking.run import run_benchmark
from omni_fm.evaluation.scoring import COMMON_METRICS
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.options import validate
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe
from omni_fm.shards.locations import Paths, path_strings
from omni_fm.storage import StrPath
from omni_fm.training.rendezvous import launcher_variables


def benchmark(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: layers.Overrides = (),
    isolate: bool = True,
) -> dict[str, Any]:
    """Run one fine-tuning, a *cell*, for each model, task, adapter, swept value and seed.

    Parameters
    ----------
    recipe : str or path
        The name of a shipped benchmark, or a YAML file.
    shards : str, path or list of them
        The shard sets, for the tasks and pretrainings that do not name their own.
    out : str or path
        The folder for the cells and the tables. The same call on the same folder resumes, and
        tries the failed cells again.
    nproc : int
        The number of processes that each cell trains with.
    overrides : dict or list of str
        Changes to the recipe, as ``{"seeds": [0]}`` or ``["seeds=0"]``.
    isolate : bool
        Give each cell a process of its own, so that a crash fails only that cell. False saves
        the few seconds that starting one takes.

    Returns
    -------
    dict
        The contents of ``results.json``. ``tasks`` has each task's rows and paired tests, and
        ``failed`` maps the failed cells to the reasons.
    """
    # Launchers such as torchrun set these variables, and would run the benchmark once per process.
    if nproc < 1 or launcher_variables(os.environ):
        raise InputError("A benchmark starts its own ranks. Run it once, with --nproc 1 or more.")
    recipe_name = str(recipe)
    settings = validate(
        BenchmarkRecipe, layers.load("recipes/benchmark", recipe, overrides), recipe_name
    )
    # A task may add metrics of its own, which are not known yet. So an unknown name is refused only
    # if it looks like a misspelling of a common metric.
    metric = settings.metric
    similar_metrics = metric and get_close_matches(metric.lower(), COMMON_METRICS, cutoff=0.8)
    if metric and similar_metrics and metric not in COMMON_METRICS:
        raise InputError(f"{recipe_name}: {unknown('metric', metric, COMMON_METRICS)}")
    return run_benchmark(
        settings, recipe_name, path_strings(shards), Path(out).expanduser(), nproc, isolate
    )
