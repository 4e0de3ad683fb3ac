"""Run a benchmark's *cells*: each is one fine-tuning, after any pretraining of its model."""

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
    pretraining: PretrainRecipe | None
    finetuning: FinetuneRecipe


def load_cell_recipes(cell: Cell) -> CellRecipes:
    try:
        pretraining, encoder = None, None
        if cell.pretrain:
            pretraining = load_pretrain_recipe(cell.pretrain.recipe, cell.pretrain.set)
            encoder = pretraining.model
        if cell.start:
            encoder = usable_config(resolve_model_folder(cell.start)).encoder
        finetuning = load_finetune_recipe(cell.finetune.recipe, cell.finetune.set, encoder)
    except InputError as error:
        raise InputError(f"The cell {cell.name}: {error}") from None
    return CellRecipes(pretraining, finetuning)


class CellRunner:
    """Checks every cell's recipes and shard sets when it is made, so a mistake costs no time."""

    def __init__(
        self, cells: Sequence[Cell], shard_paths: list[str], out: Path, nproc: int, isolate: bool
    ) -> None:
        self._shard_paths = shard_paths
        self._out = out
        self._nproc = nproc
        self._isolate = isolate
        self._recipes = {cell.folder: load_cell_recipes(cell) for cell in cells}
        jobs = (job for cell in cells for job in (cell.finetune, cell.pretrain) if job)
        for paths in {tuple(job.shards) for job in jobs if job.shards}:
            ShardSet(paths)
        self._tasks_to_exclude = self._distinct_tests(cells)
        # Cells share pretrainings. By folder: why one failed, or None if it finished.
        self._pretraining_failures: dict[str, str | None] = {}

    def run(self, cell: Cell) -> str | None:
        """Run one cell, and return the reason if it fails."""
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

    def _distinct_tests(self, cells: Sequence[Cell]) -> list[NamedRecipe]:
        """List one fine-tuning recipe for each distinct test set that must not leak."""
        tests: dict[str, NamedRecipe] = {}
        for cell in cells:
            if self._recipes[cell.folder].finetuning.data.allow_leakage:
                continue
            job = cell.finetune
            deciding_keys = {key: job.set[key] for key in ("task", "data") if key in job.set}
            test = job.model_copy(update={"set": deciding_keys | {"adapter": cell.adapter}})
            tests.setdefault(digest([job.recipe, job.shards, deciding_keys]), test)
        return list(tests.values())

    def _without_test_subjects(self, recipe: PretrainRecipe, job: NamedRecipe) -> PretrainRecipe:
        tasks = self._tasks_to_exclude
        if job.shards:  # then the tasks' shard sets are not the pretraining's, and must be named
            tasks = [
                task.model_copy(update={"shards": task.shards or self._shard_paths})
                for task in tasks
            ]
        data = recipe.data.model_copy(update={"exclude_tasks": recipe.data.exclude_tasks + tasks})
        return recipe.model_copy(update={"data": data})

    def _attempt(
        self, function: Job, recipe: Options, job: NamedRecipe, folder: str, **more: str | None
    ) -> str | None:
        """Start or resume one run, and return the reason if it fails."""
        out, shard_paths = self._out / folder, job.shards or self._shard_paths
        # A finished run is only checked against its recipe and data, which needs no new process.
        is_finished = (out / RESULTS).exists()
        nproc = 1 if is_finished else self._nproc
        separate_process = self._isolate and not is_finished
        try:
            start_run(function, recipe, shard_paths, out, nproc, separate_process, **more)
        except (InputError, OSError) as error:
            if is_finished:  # its inputs have changed, and the tables that it is in should stay
                raise
            return str(error)
        except ProcessFailed as error:
            log.warning("%s", error)
            return str(error).strip().splitlines()[-1]
        except Exception as error:
            return repr(error)
        return None
