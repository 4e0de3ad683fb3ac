"""Spreads a benchmark recipe into its cells, each with the overrides of its runs."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.options import Choice
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe, NamedRecipe
from omni_fm.recipes.yaml_text import parse_scalar
from omni_fm.storage import digest

MAX_CELLS = 10_000
_PRETRAIN = "pretrain"
# A baseline's score depends on these sections alone.
_SHARED = ("data", "task", "baselines", "threshold")

Point = dict[str, Any]  # a value for each swept key


def spelt(point: Point) -> str:
    values = (
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in point.values()
    )
    return " ".join(f"{key}={value}" for key, value in zip(point, values, strict=True))


def _within(point: Point, *sections: str) -> Point:
    return {key: value for key, value in point.items() if key.split(".")[0] in sections}


def _folder(*names: object) -> str:
    """Any names make a safe folder, and other names another."""
    plain = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(map(str, names))).strip("-")
    return f"{plain[:90]}-{digest(names)[:6]}"


@dataclass(frozen=True)
class Cell:
    """One fine-tuning, with the pretraining or the model folder that it starts from."""

    task: str
    model: str
    adapter: str
    point: Point
    seed: int
    finetune: NamedRecipe
    pretrain: NamedRecipe | None
    start: str | None

    @property
    def name(self) -> str:
        parts = (self.task, self.model, self.adapter, spelt(self.point), f"seed {self.seed}")
        return ", ".join(filter(None, parts))

    @property
    def shared_point(self) -> Point:
        return _within(self.point, *_SHARED)

    @property
    def folder(self) -> str:
        return f"cells/{_folder(self.task, self.model, self.adapter, spelt(self.point), self.seed)}"

    @property
    def pretrain_folder(self) -> str:
        return f"pretrained/{_folder(self.model, spelt(_within(self.point, _PRETRAIN)), self.seed)}"


def _axes(sweep: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in sweep.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{key}.")
        elif isinstance(values, str):
            yield prefix + key, [parse_scalar(part.strip()) for part in values.split(",")]
        else:
            yield prefix + key, values if isinstance(values, list) else [values]


def cells_of(recipe: BenchmarkRecipe, where: str) -> list[Cell]:
    axes = dict(_axes(recipe.sweep))
    jobs = [
        *(model.set for model in recipe.models.values()),
        *(t.set for t in recipe.tasks.values()),
    ]
    keys = {key for values in (recipe.sweep, recipe.set, *jobs) for key, _ in _axes(values)}
    if own := keys & {"seed", "adapter", "adapter.name", f"{_PRETRAIN}.seed"}:
        raise InputError(
            f"{where}: {min(own)} cannot be set or swept. List `seeds` and `adapters`."
        )
    if not all(isinstance(own.get(_PRETRAIN, {}), dict) for own in (recipe.set, recipe.sweep)):
        raise InputError(f"{where}: {_PRETRAIN} should hold keys, as in set.pretrain.KEY=VALUE.")
    adapters = {name: model.adapters or recipe.adapters for name, model in recipe.models.items()}
    sizes = [
        len(recipe.tasks),
        len(recipe.seeds),
        sum(map(len, adapters.values())),
        *map(len, axes.values()),
    ]
    if not 0 < math.prod(sizes) <= MAX_CELLS:
        raise InputError(
            f"{where} makes {math.prod(sizes):,} cells. Give it 1 to {MAX_CELLS:,}: it needs "
            "`models` (as in models=P/model), `tasks`, `adapters`, `seeds`, and values for each "
            "swept key."
        )
    options = {
        adapter: set(registry.resolve("adapter", Choice(name=adapter), where).options)
        for adapter in itertools.chain(*adapters.values())
    }
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    if (_within(axes, _PRETRAIN) or _PRETRAIN in recipe.set) and not any(
        m.pretrain for m in recipe.models.values()
    ):
        raise InputError(f"{where} has keys under `{_PRETRAIN}`, but no model that it pretrains.")
    cells = {}
    for task, model in _pairs(recipe, where):
        for adapter, point, seed in itertools.product(adapters[model], points, recipe.seeds):
            foreign = set().union(*options.values()) - options[adapter]
            cell = _cell(recipe, task, model, adapter, point, seed, foreign)
            cells[cell.folder] = cell
    return list(cells.values())


def _pairs(recipe: BenchmarkRecipe, where: str) -> Iterator[tuple[str, str]]:
    """A model is fitted to every task, or to those that it names."""
    for name, model in recipe.models.items():
        if strange := [task for task in model.tasks if task not in recipe.tasks]:
            problem = unknown("task", strange[0], recipe.tasks)
            raise InputError(f"{where}: models.{name}.tasks: {problem}")
    for task, (name, model) in itertools.product(recipe.tasks, recipe.models.items()):
        if task in model.tasks or not model.tasks:
            yield task, name


def _cell(
    recipe: BenchmarkRecipe,
    task: str,
    model: str,
    adapter: str,
    point: Point,
    seed: int,
    foreign: set[str],
) -> Cell:
    """Keys that are ``foreign`` to the adapter are for the others, and are left out."""
    job, own = recipe.tasks[task], recipe.models[model]
    point = {
        key: value
        for key, value in point.items()
        if not (key.startswith(f"{_PRETRAIN}.") and own.pretrain is None)
        and not (key.startswith("adapter.") and key.split(".")[1] in foreign)
    }
    values: dict[str, Any] = {}
    for layer in (recipe.set, job.set, own.set, layers.nested(point), {"seed": seed}):
        values = layers.merge(values, layer)
    given = values.pop("adapter", {})
    values["adapter"] = {"name": adapter} | {k: v for k, v in given.items() if k not in foreign}
    values.pop(_PRETRAIN, None)
    if pretrain := own.pretrain:
        common = recipe.set.get(_PRETRAIN, {})
        swept = layers.nested(point).get(_PRETRAIN, {})
        pretraining = layers.merge(layers.merge(common, pretrain.set), swept) | {"seed": seed}
        pretrain = pretrain.model_copy(update={"set": pretraining})
    return Cell(
        task,
        model,
        adapter,
        point,
        seed,
        job.model_copy(update={"set": values}),
        pretrain,
        own.folder,
    )
