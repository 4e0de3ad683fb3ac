"""Run a benchmark: every cell in turn, and then the tables that compare the cells.

A *cell* is one fine-tuning: one combination of task, model, adapter (a way to fine-tune), swept
values and seed. The *recipe* lists these. A *shard set* is a folder of stored windows.
"""

import logging
from pathlib import Path
from typing import Any

import torch

from omni_fm.benchmarking.cell_runner import CellRunner
from omni_fm.benchmarking.cells import Cell, cells_of, format_setting
from omni_fm.benchmarking.summary import summarise_task
from omni_fm.digests import digest_values
from omni_fm.logs import RESULTS
from omni_fm.models.config import WEIGHTS
from omni_fm.models.resolve import resolve_model_folder
from omni_fm.ranks import Ranks
from omni_fm.recipes.schemas import BenchmarkRecipe
from omni_fm.report.benchmark import write_benchmark
from omni_fm.runs import open_run
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import sha256, write_json

log = logging.getLogger(__name__)


def run_benchmark(
    recipe: BenchmarkRecipe,
    recipe_name: str,
    shard_paths: list[str],
    out: Path,
    nproc: int,
    isolate: bool,
) -> dict[str, Any]:
    """Run all cells in the folder ``out``, and return the contents of ``results.json``.

    A cell that fails is listed in the results, and the other cells still run. Each cell trains with
    ``nproc`` processes. With ``isolate``, it never trains in this process, so that a crash fails
    only that cell. ``recipe_name`` is used in messages and in the title.
    """
    cells = cells_of(recipe, recipe_name)
    runner = CellRunner(cells, shard_paths, out, nproc, isolate)
    model_folders = {cell.model: resolve_model_folder(cell.start) for cell in cells if cell.start}
    # `cell.start` is an existing model to fine-tune. With the hashes of their weights, open_run
    # refuses to resume a benchmark whose models have changed.
    digests = {
        f"the model {name}": digest_values(sha256(folder / WEIGHTS))
        for name, folder in model_folders.items()
    }
    one_process = Ranks(rank=0, size=1, device=torch.device("cpu"))
    recipe_values = recipe.model_dump(mode="json")
    with open_run(out, one_process, "benchmark", recipe_values, ShardSet(shard_paths), digests):
        failed = {}  # the reason, by the cell's name
        for number, cell in enumerate(cells, 1):
            log.info("Cell %d of %d: %s", number, len(cells), cell.name)
            if reason := runner.run(cell):
                log.warning("The cell failed: %s", reason)
                failed[cell.name] = reason

        summaries = []
        for task in recipe.tasks:
            finished_cells = [
                cell for cell in cells if cell.task == task and cell.name not in failed
            ]
            if finished_cells:
                summaries.append(summarise_task(out, task, finished_cells, recipe.metric))
        results: dict[str, Any] = {
            "command": "benchmark",
            "title": f"Benchmark {Path(recipe_name).stem}",
            "tasks": summaries,
            "cells": [_cell_entry(cell, failed.get(cell.name)) for cell in cells],
            "failed": failed,
            "notes": [f"{name} failed: {reason}" for name, reason in failed.items()],
        }
        write_benchmark(out, results)
        write_json(out / RESULTS, results)
    return results


def _cell_entry(cell: Cell, error: str | None) -> dict[str, Any]:
    names = {key: getattr(cell, key) for key in ("task", "model", "adapter", "seed", "folder")}
    return names | {"setting": format_setting(cell.setting), "error": error}
