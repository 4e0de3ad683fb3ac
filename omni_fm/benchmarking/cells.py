"""Expand a benchmark recipe into its cells.

A *recipe* is a YAML file with the settings of a run, and an *override* changes one of its keys. A
benchmark recipe lists tasks, models, *adapters* (ways to fine-tune, such as a linear probe) and
seeds. Its section ``set`` holds overrides for every run, and its section ``sweep`` lists several
values for some keys. In both sections, the keys under ``pretrain`` go to a model's pretraining,
and the others go to the fine-tuning.

A *setting* has one value for each swept key. A *cell* is one fine-tuning: one combination of task,
model, adapter, setting and seed. A *baseline* is a classical method that is scored in each cell.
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
# The benchmark sets these keys itself, from its lists of seeds and adapters.
_RESERVED_KEYS = frozenset({"seed", "adapter", "adapter.name", f"{_PRETRAIN}.seed"})

Setting = dict[str, Any]  # by dotted key, as in {"train.lr": 0.001}


@dataclass(frozen=True)
class Cell:
    """One fine-tuning of a benchmark.

    Attributes
    ----------
    task, model, adapter : str
        The names that the benchmark recipe uses.
    setting : dict
        The swept values that apply to this cell.
    seed : int
        The seed of the fine-tuning, and of the pretraining if there is one.
    finetune : NamedRecipe
        The name of the fine-tuning recipe, with all of this cell's overrides in its ``set``.
    pretrain : NamedRecipe or None
        The same for the pretraining, if the benchmark pretrains this model.
    start : str or None
        An existing model to fine-tune. If both this and ``pretrain`` are None, the encoder starts
        untrained.
    """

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
        """The folder of the fine-tuning, relative to the benchmark's folder."""
        setting = format_setting(self.setting)
        return f"cells/{_folder_name(self.task, self.model, self.adapter, setting, self.seed)}"

    @property
    def pretrain_folder(self) -> str:
        """The folder of the pretraining. Cells with the same pretraining share it."""
        setting = format_setting(_in_sections(self.setting, _PRETRAIN))
        return f"pretrained/{_folder_name(self.model, setting, self.seed)}"


def cells_of(recipe: BenchmarkRecipe, where: str) -> list[Cell]:
    """List the recipe's distinct cells. ``where`` names the recipe in messages."""
    sweep = dict(_values_by_key(recipe.sweep))
    adapters_by_model = {
        name: model.adapters or recipe.adapters for name, model in recipe.models.items()
    }
    _check_keys(recipe, where)
    _check_size(recipe, adapters_by_model, sweep, where)
    # The names of the options that each adapter accepts.
    options_by_adapter = {
        adapter: set(registry.resolve("adapter", Choice(name=adapter), where).options)
        for adapter in itertools.chain(*adapters_by_model.values())
    }
    all_options = set().union(*options_by_adapter.values())
    has_pretrain_keys = _in_sections(sweep, _PRETRAIN) or _PRETRAIN in recipe.set
    if has_pretrain_keys and not any(model.pretrain for model in recipe.models.values()):
        raise InputError(f"{where} has keys under `{_PRETRAIN}`, but no model that it pretrains.")

    settings = [
        dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())
    ]
    # A cell drops the swept keys that do not apply to it, so two settings can give the same cell.
    # Storing the cells by folder removes those duplicates.
    cells = {}
    for task, model in _task_model_pairs(recipe, where):
        adapters = adapters_by_model[model]
        for adapter, setting, seed in itertools.product(adapters, settings, recipe.seeds):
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
    """Keep the keys whose part before the first dot is one of ``sections``."""
    return {key: value for key, value in setting.items() if key.split(".")[0] in sections}


def _folder_name(*names: object) -> str:
    """Make a safe folder name from any text. Its hash keeps different names apart."""
    readable = re.sub(r"[^A-Za-z0-9]+", "-", " ".join(map(str, names))).strip("-")
    return f"{readable[:90]}-{digest(names)[:6]}"


def _values_by_key(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Flatten nested keys into dotted ones, each with a list of values. "1, 2" is two values."""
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
    adapters_by_model: Mapping[str, list[str]],
    sweep: Mapping[str, list[Any]],
    where: str,
) -> None:
    n_model_adapter_pairs = sum(map(len, adapters_by_model.values()))
    n_settings = math.prod(map(len, sweep.values()))
    n_cells = len(recipe.tasks) * len(recipe.seeds) * n_model_adapter_pairs * n_settings
    if not 0 < n_cells <= MAX_CELLS:
        raise InputError(
            f"{where} makes {n_cells:,} cells. Give it 1 to {MAX_CELLS:,}: it needs "
            "`models` (as in models=P/model), `tasks`, `adapters`, `seeds`, and values for each "
            "swept key."
        )


def _task_model_pairs(recipe: BenchmarkRecipe, where: str) -> Iterator[tuple[str, str]]:
    """Pair each model with the tasks that it names, or with every task if it names none."""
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
    """Build one cell, by merging the overrides of the benchmark, task, model and setting.

    Later overrides win, in that order. ``other_options`` names the options that only the
    benchmark's other adapters accept. They are dropped from this cell.
    """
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
