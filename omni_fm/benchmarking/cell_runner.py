"""Run the cells of a benchmark.

A *cell* is one fine-tuning: one combination of task, model, adapter, swept values and seed. If the
benchmark pretrains a cell's model, that pretraining runs first, and leaves out the subjects that
the benchmark tests on. Testing on a subject that was trained on is called *leakage*.

A *recipe* holds the settings of one run. A ``NamedRecipe`` is a recipe that is not loaded yet: its
name (``recipe``), the values that override it (``set``), and its own data (``shards``), if it has
any. Data are stored as *shard sets*, which are folders of windows.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from omni_fm.benchmarking.cells import Cell
from omni_fm.extension.errors import InputError, ProcessFailed
from omni_fm.extension.options import Options
from omni_fm.finetuning.recipe import load_finetune_recipe
from omni_fm.finetuning.run import run_finetuning
from omni_fm.logs import RESULTS
from omni_fm.models.packages import usable_config
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.pretraining.recipe import load_pretrain_recipe
from omni_fm.pretraining.run import run_pretraining
from omni_fm.recipes.schemas import FinetuneRecipe, NamedRecipe, PretrainRecipe
from omni_fm.runs import start_run
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import digest
from omni_fm.training.launch import Job

log = logging.getLogger(__name__)


class CellRecipes(NamedTuple):
    """A cell's loaded recipes. ``pretraining`` is None if its model is not pretrained here."""

    pretraining: PretrainRecipe | None
    finetuning: FinetuneRecipe


def load_cell_recipes(cell: Cell) -> CellRecipes:
    """Load and check a cell's recipes. An error names the cell."""
    try:
        pretraining, encoder = None, None
        if cell.pretrain:
            pretraining = load_pretrain_recipe(cell.pretrain.recipe, cell.pretrain.set)
            encoder = pretraining.model
        if cell.start:  # the existing model to fine-tune
            encoder = usable_config(resolve_model_folder(cell.start)).encoder
        finetuning = load_finetune_recipe(cell.finetune.recipe, cell.finetune.set, encoder)
    except InputError as error:
        raise InputError(f"The cell {cell.name}: {error}") from None
    return CellRecipes(pretraining, finetuning)


class CellRunner:
    """Runs cells one at a time.

    The recipes and shard sets of all cells are checked when the runner is created, so that a
    mistake is reported before any training starts.

    Parameters
    ----------
    cells : sequence of Cell
        All cells of the benchmark.
    shard_paths : list of str
        The shard sets for the recipes that do not name their own.
    out : Path
        The benchmark's folder. Each run gets a subfolder.
    nproc : int
        The number of processes that each run trains with.
    isolate : bool
        Whether each run gets a new process, so that a crash fails only that run.
    """

    def __init__(
        self, cells: Sequence[Cell], shard_paths: list[str], out: Path, nproc: int, isolate: bool
    ) -> None:
        self._shard_paths = shard_paths
        self._out = out
        self._nproc = nproc
        self._isolate = isolate
        self._recipes = {cell.folder: load_cell_recipes(cell) for cell in cells}
        if any(recipes.finetuning.data.split == "no-test" for recipes in self._recipes.values()):
            raise InputError("A benchmark compares test scores, so choose another data.split.")
        named_recipes = (
            recipe for cell in cells for recipe in (cell.finetune, cell.pretrain) if recipe
        )
        for paths in {tuple(recipe.shards) for recipe in named_recipes if recipe.shards}:
            ShardSet(paths)  # opened only to raise an error if the paths are not valid
        self._tasks_to_exclude = self._one_recipe_per_test_set(cells)
        # Several cells may share a pretraining, which then runs only once. This maps the folder of
        # each pretraining that was tried to the reason why it failed, or to None if it finished.
        self._pretraining_failures: dict[str, str | None] = {}

    def run(self, cell: Cell) -> str | None:
        """Run one cell. Return None if it succeeds, and the reason if it fails."""
        pretraining, finetuning = self._recipes[cell.folder]
        start = str(resolve_model_folder(cell.start)) if cell.start else None
        if pretraining and cell.pretrain:
            folder = cell.pretrain_folder
            if folder not in self._pretraining_failures:
                pretraining = self._without_test_subjects(pretraining, cell.pretrain)
                self._pretraining_failures[folder] = self._attempt(
                    run_pretraining, pretraining, cell.pretrain, folder
                )
            if reason := self._pretraining_failures[folder]:
                return f"The model's pretraining failed: {reason}"
            start = str(self._out / folder / "model")
        return self._attempt(run_finetuning, finetuning, cell.finetune, cell.folder, start=start)

    def _one_recipe_per_test_set(self, cells: Sequence[Cell]) -> list[NamedRecipe]:
        """List one fine-tuning recipe for each test set that pretraining must leave out."""
        tests: dict[str, NamedRecipe] = {}
        for cell in cells:
            if self._recipes[cell.folder].finetuning.data.allow_leakage:
                continue
            named_recipe = cell.finetune
            # Only these overrides decide which subjects are in the test set.
            test_set_overrides = {
                key: named_recipe.set[key] for key in ("task", "data") if key in named_recipe.set
            }
            test = named_recipe.model_copy(
                update={"set": test_set_overrides | {"adapter": cell.adapter}}
            )
            tests.setdefault(
                digest([named_recipe.recipe, named_recipe.shards, test_set_overrides]), test
            )
        return list(tests.values())

    def _without_test_subjects(
        self, recipe: PretrainRecipe, named_recipe: NamedRecipe
    ) -> PretrainRecipe:
        """Return a copy of a pretraining recipe that excludes the test subjects of the cells."""
        tasks = self._tasks_to_exclude
        if named_recipe.shards:
            # A task without shard sets would be looked up in those of the pretraining. Here the
            # pretraining has its own, so give such a task the benchmark's shard sets.
            tasks = [
                task.model_copy(update={"shards": task.shards or self._shard_paths})
                for task in tasks
            ]
        data = recipe.data.model_copy(update={"exclude_tasks": recipe.data.exclude_tasks + tasks})
        return recipe.model_copy(update={"data": data})

    def _attempt(
        self,
        function: Job,
        recipe: Options,
        named_recipe: NamedRecipe,
        folder: str,
        **job_arguments: str | None,
    ) -> str | None:
        """Start or resume one run. Return None if it succeeds, and the reason if it fails."""
        out = self._out / folder
        shard_paths = named_recipe.shards or self._shard_paths
        # A finished run is only checked against its recipe and data, which needs no new process.
        is_finished = (out / RESULTS).exists()
        nproc = 1 if is_finished else self._nproc
        separate_process = self._isolate and not is_finished
        try:
            start_run(function, recipe, shard_paths, out, nproc, separate_process, **job_arguments)
        except (InputError, OSError) as error:
            if is_finished:
                # The inputs of a finished run have changed. Stop the benchmark, so that its tables
                # are not rewritten without this run.
                raise
            return str(error)
        except ProcessFailed as error:
            log.warning("%s", error)
            return str(error).strip().splitlines()[-1]  # the last line names the cause
        except Exception as error:
            return repr(error)
        return None
