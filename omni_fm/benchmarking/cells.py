"""Expand a benchmark recipe into its *cells*, each with the overrides of its runs.

A cell is one task, model, adapter, setting and seed. A *setting* has one value for each key that
the recipe's ``sweep`` varies. Keys under ``pretrain`` go to the model's pretraining.
"""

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
# A baseline's score depends on these sections of a fine-tuning recipe alone.
_BASELINE_SECTIONS = ("data", "task", "baselines", "threshold")
_RESERVED_KEYS = frozenset({"seed", "adapter", "adapter.name", f"{_PRETRAIN}.seed"})

Setting = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """One fine-tuning. It starts from a ``pretrain`` run, the folder ``start``, or nothing."""

    task: str
    model: str
    adapter: str
    setting: Setting
    seed: int
    finetune: NamedRecipe
    pretrain: NamedRecipe | None
    start: str | None

    @property
    def name(self) -> str:
        setting = format_setting(self.setting)
        parts = (self.task, self.model, self.adapter, setting, f"seed {self.seed}")
        return ", ".join(part for part in parts if part)

    @property
    def baseline_setting(self) -> Setting:
        """The swept values that a baseline's score depends on."""
        return _in_sections(self.setting, *_BASELINE_SECTIONS)

    @property
    def folder(self) -> str:
        setting = format_setting(self.setting)
        return f"cells/{_folder_name(self.task, self.model, self.adapter, setting, self.seed)}"

    @property
    def pretrain_folder(self) -> str:
        setting = format_setting(_in_sections(self.setting, _PRETRAIN))
        return f"pretrained/{_folder_name(self.model, setting, self.seed)}"


def cells_of(recipe: BenchmarkRecipe, where: str) -> list[Cell]:
    """List the recipe's distinct cells. ``where`` names the recipe in messages."""
    sweep = dict(_values_by_key(recipe.sweep))
    adapters = {name: model.adapters or recipe.adapters for name, model in recipe.models.items()}
    _check_keys(recipe, where)
    _check_size(recipe, adapters, sweep, where)
    options_by_adapter = {
        adapter: set(registry.resolve("adapter", Choice(name=adapter), where).options)
        for adapter in itertools.chain(*adapters.values())
    }
    all_options = set().union(*options_by_adapter.values())
    has_pretrain_keys = _in_sections(sweep, _PRETRAIN) or _PRETRAIN in recipe.set
    if has_pretrain_keys and not any(model.pretrain for model in recipe.models.values()):
        raise InputError(f"{where} has keys under `{_PRETRAIN}`, but no model that it pretrains.")

    settings = [dict(zip(sweep, each, strict=True)) for each in itertools.product(*sweep.values())]
    cells = {}  # by folder, since settings that differ only in keys that do not apply are one
    for task, model in _task_model_pairs(recipe, where):
        for adapter, setting, seed in itertools.product(adapters[model], settings, recipe.seeds):
            other_options = all_options - options_by_adapter[adapter]
            cell = _make_cell(recipe, task, model, adapter, setting, seed, other_options)
            cells[cell.folder] = cell
    return list(cells.values())


def format_setting(setting: Setting) -> str:
    """Write a setting as overrides are written: ``key=value key=value``."""

    def as_text(value: object) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return " ".join(f"{key}={as_text(value)}" for key, value in setting.items())


def _in_sections(setting: Setting, *sections: str) -> Setting:
    return {key: value for key, value in setting.items() if key.split(".")[0] in sections}


def _folder_name(*names: object) -> str:
    """Make a safe folder name from any text. Its hash keeps different names apart."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(map(str, names))).strip("-")
    return f"{readable[:90]}-{digest(names)[:6]}"


def _values_by_key(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Flatten nested keys into dotted ones, each with its list of values."""
    for key, values in section.items():
        if isinstance(values, Mapping):
            yield from _values_by_key(values, f"{prefix}{key}.")
        elif isinstance(values, str):
            yield prefix + key, [parse_scalar(part.strip()) for part in values.split(",")]
        else:
            yield prefix + key, values if isinstance(values, list) else [values]


def _check_keys(recipe: BenchmarkRecipe, where: str) -> None:
    sections = [
        recipe.sweep,
        recipe.set,
        *(model.set for model in recipe.models.values()),
        *(task.set for task in recipe.tasks.values()),
    ]
    keys = {key for section in sections for key, _ in _values_by_key(section)}
    if reserved := keys & _RESERVED_KEYS:
        raise InputError(
            f"{where}: {min(reserved)} cannot be set or swept. List `seeds` and `adapters`."
        )
    for section in (recipe.set, recipe.sweep):
        if not isinstance(section.get(_PRETRAIN, {}), dict):
            raise InputError(
                f"{where}: {_PRETRAIN} should hold keys, as in set.pretrain.KEY=VALUE."
            )


def _check_size(
    recipe: BenchmarkRecipe,
    adapters: Mapping[str, list[str]],
    sweep: Mapping[str, list[Any]],
    where: str,
) -> None:
    n_model_adapter_pairs = sum(map(len, adapters.values()))
    n_settings = math.prod(map(len, sweep.values()))
    n_cells = len(recipe.tasks) * len(recipe.seeds) * n_model_adapter_pairs * n_settings
    if not 0 < n_cells <= MAX_CELLS:
        raise InputError(
            f"{where} makes {n_cells:,} cells. Give it 1 to {MAX_CELLS:,}: it needs "
            "`models` (as in models=P/model), `tasks`, `adapters`, `seeds`, and values for each "
            "swept key."
        )


def _task_model_pairs(recipe: BenchmarkRecipe, where: str) -> Iterator[tuple[str, str]]:
    """A model is fitted to every task, or to those that it names."""
    for name, model in recipe.models.items():
        for task in model.tasks:
            if task not in recipe.tasks:
                problem = unknown("task", task, recipe.tasks)
                raise InputError(f"{where}: models.{name}.tasks: {problem}")
    for task, (name, model) in itertools.product(recipe.tasks, recipe.models.items()):
        if task in model.tasks or not model.tasks:
            yield task, name


def _make_cell(
    recipe: BenchmarkRecipe,
    task: str,
    model: str,
    adapter: str,
    setting: Setting,
    seed: int,
    other_options: set[str],
) -> Cell:
    """``other_options`` belong to the benchmark's other adapters, and are left out here."""
    task_entry, model_entry = recipe.tasks[task], recipe.models[model]

    def applies(key: str) -> bool:
        if key.startswith(f"{_PRETRAIN}."):
            return model_entry.pretrain is not None
        return not (key.startswith("adapter.") and key.split(".")[1] in other_options)

    setting = {key: value for key, value in setting.items() if applies(key)}
    overrides: dict[str, Any] = {}
    for layer in (recipe.set, task_entry.set, model_entry.set, layers.nest_overrides(setting)):
        overrides = layers.merge(overrides, layer)
    overrides["seed"] = seed
    options = overrides.pop("adapter", {})
    options = {key: value for key, value in options.items() if key not in other_options}
    overrides["adapter"] = {"name": adapter} | options
    overrides.pop(_PRETRAIN, None)
    finetune = task_entry.model_copy(update={"set": overrides})

    pretrain = model_entry.pretrain
    if pretrain:
        values = layers.merge(recipe.set.get(_PRETRAIN, {}), pretrain.set)
        values = layers.merge(values, layers.nest_overrides(setting).get(_PRETRAIN, {}))
        pretrain = pretrain.model_copy(update={"set": values | {"seed": seed}})
    return Cell(task, model, adapter, setting, seed, finetune, pretrain, model_entry.folder)
