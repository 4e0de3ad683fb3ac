"""``omni-fm benchmark``: models × tasks × adapters × seeds, one resumable run for each cell."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch

from omni_fm.evaluation.scoring import COMMON
from omni_fm.extension.errors import InputError, ProcessFailed, unknown
from omni_fm.extension.options import Options, validate
from omni_fm.logs import RESULTS
from omni_fm.models.config import WEIGHTS
from omni_fm.models.packages import usable_config
from omni_fm.models.places import model_folder
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe, FinetuneRecipe, NamedRecipe, PretrainRecipe
from omni_fm.report.benchmark import write_benchmark
from omni_fm.shards.locations import Paths, as_texts
from omni_fm.shards.shard_set import ShardSet
from omni_fm.storage import StrPath, digest, sha256, write_json
from omni_fm.training.launch import Job
from omni_fm.training.ranks import Ranks
from omni_fm.training.rendezvous import placement
from omni_fm.workflows import finetune, pretrain
from omni_fm.workflows.benchmark_cells import Cell, cells_of, spelt
from omni_fm.workflows.benchmark_summary import summarise
from omni_fm.workflows.run_folder import fingerprint, open_run, start_run

log = logging.getLogger(__name__)


def benchmark(
    recipe: StrPath,
    shards: Paths,
    out: StrPath,
    *,
    nproc: int = 1,
    overrides: layers.Overrides = (),
    isolate: bool = True,
) -> dict[str, Any]:
    """Run every cell, and return ``results.json``. Its ``failed`` maps cells to reasons.

    Calling it again resumes, and tries the failed cells again. Each run has a process of its
    own, so that a crash fails only its cell; ``isolate=False`` saves the seconds that this takes.
    """
    if nproc < 1 or placement(os.environ):
        raise InputError("A benchmark starts its own ranks. Run it once, with --nproc 1 or more.")
    where, out = str(recipe), Path(out).expanduser()
    settings = validate(BenchmarkRecipe, layers.load("recipes/benchmark", recipe, overrides), where)
    cells, metric = cells_of(settings, where), settings.metric
    # A task's own metrics are not known yet, so only a near miss of a common one is refused.
    if metric and metric not in COMMON and get_close_matches(metric.lower(), COMMON, cutoff=0.8):
        raise InputError(f"{where}: {unknown('metric', metric, COMMON)}")
    runner = _Runner(cells, as_texts(shards), out, nproc, isolate)
    folders = {cell.model: model_folder(cell.start) for cell in cells if cell.start}
    digests = {f"the model {m}": fingerprint(sha256(path / WEIGHTS)) for m, path in folders.items()}
    alone, values = Ranks(0, 1, torch.device("cpu")), settings.model_dump(mode="json")
    with open_run(out, alone, "benchmark", values, ShardSet(shards), digests):
        failed = {}
        for number, cell in enumerate(cells, 1):
            log.info("Cell %d of %d: %s", number, len(cells), cell.name)
            if reason := runner.run(cell):
                log.warning("It failed: %s", reason)
                failed[cell.name] = reason
        done = {
            task: [cell for cell in cells if cell.task == task and cell.name not in failed]
            for task in settings.tasks
        }
        results: dict[str, Any] = {
            "command": "benchmark",
            "title": f"Benchmark {Path(where).stem}",
            "tasks": [summarise(out, t, own, settings.metric) for t, own in done.items() if own],
            "cells": [_listed(cell, failed.get(cell.name)) for cell in cells],
            "failed": failed,
            "notes": [f"{name} failed: {reason}" for name, reason in failed.items()],
        }
        write_benchmark(out, results)
        write_json(out / RESULTS, results)
    return results


def _listed(cell: Cell, error: str | None) -> dict[str, Any]:
    names = {key: getattr(cell, key) for key in ("task", "model", "adapter", "seed", "folder")}
    return names | {"setting": spelt(cell.point), "error": error}


@dataclass
class _Runner:
    """Checks every cell's recipes when it is made, so that a misspelt key costs no time."""

    cells: Sequence[Cell]
    shards: list[str]
    out: Path
    nproc: int
    isolate: bool
    _pretrained: dict[str, str | None] = field(default_factory=dict)  # reasons for failing

    def __post_init__(self) -> None:
        self._recipes = {cell.folder: self._resolved(cell) for cell in self.cells}
        named = (job for cell in self.cells for job in (cell.finetune, cell.pretrain) if job)
        for paths in {tuple(job.shards) for job in named if job.shards}:
            ShardSet(paths)
        # Pretraining leaves out everyone whom a cell will be tested on.
        self._tested: dict[str, NamedRecipe] = {}
        for cell in self.cells:
            own, job = self._recipes[cell.folder][1], cell.finetune
            if not own.data.allow_leakage:
                chosen = {key: job.set[key] for key in ("task", "data") if key in job.set}
                task = job.model_copy(update={"set": chosen | {"adapter": cell.adapter}})
                self._tested.setdefault(digest([job.recipe, job.shards, chosen]), task)

    def _resolved(self, cell: Cell) -> tuple[PretrainRecipe | None, FinetuneRecipe]:
        try:
            first = (
                pretrain.resolved(cell.pretrain.recipe, cell.pretrain.set)
                if cell.pretrain
                else None
            )
            encoder = (
                usable_config(model_folder(cell.start)).encoder
                if cell.start
                else (first.model if first else None)
            )
            return first, finetune.resolved(cell.finetune.recipe, cell.finetune.set, encoder)
        except InputError as error:
            raise InputError(f"The cell {cell.name}: {error}") from None

    def run(self, cell: Cell) -> str | None:
        """Return the reason if it fails."""
        first, second = self._recipes[cell.folder]
        start = str(model_folder(cell.start)) if cell.start else None
        if first and cell.pretrain:
            folder = cell.pretrain_folder
            if folder not in self._pretrained:
                first = self._excluding(first, elsewhere=bool(cell.pretrain.shards))
                self._pretrained[folder] = self._attempt(pretrain.run, first, cell.pretrain, folder)
            if reason := self._pretrained[folder]:
                return f"Its pretraining failed: {reason}"
            start = str(self.out / folder / "model")
        return self._attempt(finetune.run, second, cell.finetune, cell.folder, start=start)

    def _excluding(self, recipe: PretrainRecipe, elsewhere: bool) -> PretrainRecipe:
        tasks = [
            task.model_copy(update={"shards": task.shards or self.shards}) if elsewhere else task
            for task in self._tested.values()
        ]
        data = recipe.data.model_copy(update={"exclude_tasks": recipe.data.exclude_tasks + tasks})
        return recipe.model_copy(update={"data": data})

    def _attempt(
        self, job: Job, recipe: Options, named: NamedRecipe, folder: str, **more: str | None
    ) -> str | None:
        # A finished run is only checked against its recipe and data, which needs no process.
        busy = not (self.out / folder / RESULTS).exists()
        shards, nproc = named.shards or self.shards, self.nproc if busy else 1
        try:
            start_run(job, recipe, shards, self.out / folder, nproc, self.isolate and busy, **more)
        except (InputError, OSError) as error:
            if not busy:  # its inputs have changed, and the tables that it is in should stay
                raise
            return str(error)
        except ProcessFailed as error:
            log.warning("%s", error)
            return str(error).strip().splitlines()[-1]
        except Exception as error:
            return repr(error)
        return None
