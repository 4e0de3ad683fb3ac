"""List and run the checks of ``omni-fm plugins check``.

A *check* tests that a plugin keeps its *contract*: what the platform expects of an encoder, a task
and so on. The plugins that come with omni-fm pass the same checks. This module has those for a
package as a whole. The checks for each kind of plugin are in the ``*_checks.py`` modules.

A ``Plugin`` object stands for the module through which an installed package offers its plugins, and
a ``registry.Entry`` for one of those plugins. A ``Candidate`` is an entry that is being checked,
with the user's options. A package may also contain *recipes*, which are YAML files with the
settings of a run, and *shard specs*, which say how recordings are cut into windows.

The name of a check's function, with spaces for its underscores, is the title that users see.
"""

import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import SkipTest

import torch

from omni_fm.authoring import data_checks, encoder_checks, fitting_checks, objective_checks
from omni_fm.authoring.candidate import Candidate, require
from omni_fm.benchmarking.cells import cells_of
from omni_fm.extension import registry
from omni_fm.extension.discovery import (
    Plugin,
    describe_error,
    installed_plugins,
    normalise_package_name,
)
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.hooks import API_VERSION, Hooks
from omni_fm.extension.options import validate
from omni_fm.pretraining.recipe import load_pretrain_recipe
from omni_fm.progress import progress, quiet
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe, FinetuneRecipe
from omni_fm.shards.spec import ShardSpec
from omni_fm.storage import StrPath

# The exit status by which a child process reports that torch was imported. An exception gives 1.
_STATUS_TORCH_IMPORTED = 42

_CHECKS_BY_KIND = (
    encoder_checks.CHECKS | objective_checks.CHECKS | fitting_checks.CHECKS | data_checks.CHECKS
)


@dataclass(frozen=True)
class Check:
    """One test of a plugin. Call it, with no arguments, to run it.

    A check that fails raises ``AssertionError``, which says what to change. One that cannot run
    raises ``unittest.SkipTest``, which says why.

    Attributes
    ----------
    of : str
        What is checked, such as ``encoder epint``.
    title : str
        What must hold, such as ``trains every layer``.
    """

    of: str
    title: str
    _run: Callable[[], None]

    def __str__(self) -> str:
        return f"{self.of}: {self.title}"

    def __call__(self) -> None:
        try:
            with torch.random.fork_rng(devices=[]), quiet():
                torch.manual_seed(0)
                self._run()
        except (AssertionError, SkipTest):
            raise
        except InputError as error:  # a plugin may refuse data that it is not made for
            raise SkipTest(str(error)) from None
        except Exception as error:
            raise AssertionError(
                f"The plugin raises {describe_error(error)}{_location_in_plugin(error)}. "
                "Fix that or, if the plugin is not made for this input, raise InputError."
            ) from error


def _location_in_plugin(error: BaseException) -> str:
    """Return `` at FILE:LINE`` for the last line of a plugin in the traceback, if there is one."""
    plugin_modules = {plugin.module.split(".")[0] for plugin in installed_plugins()}
    location = ""
    for frame, line_number in traceback.walk_tb(error.__traceback__):
        top_module = frame.f_globals.get("__name__", "").split(".")[0]
        if top_module in plugin_modules:
            location = f" at {frame.f_code.co_filename}:{line_number}"
    return location


def plugin_checks(
    name: str, *, input: StrPath | None = None, overrides: layers.Overrides = ()
) -> list[Check]:
    """List the checks that a plugin must pass, without running them.

    Parameters
    ----------
    name : str
        The name of a plugin, or of a package to check all the plugins in it. Plugins of different
        kinds that share the name are all checked.
    input : path-like, optional
        A corpus for a source (a plugin that reads recordings), or a shard set (a folder that
        ``omni-fm shard`` wrote) for a task. By default, the data are simulated.
    overrides : mapping or sequence of str
        The plugin's options, as ``{"width": 32}`` or ``["width=32"]``. A key may begin with its
        section in a recipe, as in ``model.width``.

    Returns
    -------
    list of Check
        Call a check to run it. It raises ``AssertionError`` if it fails, and ``unittest.SkipTest``
        if it cannot run. ``str(check)`` joins what is checked and the check's title, as in
        ``encoder epint: trains every layer``.

    Examples
    --------
    In a file for pytest::

        @pytest.mark.parametrize("check", omni_fm.plugin_checks("my-net"), ids=str)
        def test_contract(check):
            check()
    """
    packages, entries = _find_plugins(name)
    options = _plugin_options(overrides)
    input_path = None if input is None else Path(input).expanduser()
    takes_input = any(entry.kind in ("source", "task") for entry in entries)
    if input_path and not (input_path.exists() and takes_input):
        raise InputError(
            f"--input is {input_path}. Give an existing corpus to check a source, or an existing "
            "shard set to check a task. Other plugins take no --input."
        )
    option_names = {key for entry in entries for key in entry.registration.options.model_fields}
    for key in options:
        if key not in option_names:
            raise InputError(f"{name}: {unknown('option', key, option_names)}")

    checks = [check for package in packages for check in _package_checks(package)]
    for entry in entries:
        fields = entry.registration.options.model_fields
        entry_options = {key: value for key, value in options.items() if key in fields}
        candidate = Candidate(entry, entry_options, input_path)
        if entry_options:
            # ``choice`` validates the options, and raises InputError for a wrong value. Inside a
            # check, that error would only mark the check as not run, so it is raised here.
            candidate.choice()
        label = f"{entry.kind} {entry.registration.name}"
        for function in (_is_registered_well, *_CHECKS_BY_KIND[entry.kind]):
            checks.append(Check(label, _title(function), partial(function, candidate)))
    return checks


def check_plugin(
    name: str, *, input: StrPath | None = None, overrides: layers.Overrides = ()
) -> list[dict[str, str]]:
    """Run the checks that a plugin must pass, as ``omni-fm plugins check`` does.

    Parameters
    ----------
    name : str
        The name of a plugin, or of a package to check all the plugins in it.
    input : path-like, optional
        A corpus for a source, or a shard set for a task. By default, the data are simulated.
    overrides : mapping or sequence of str
        The plugin's options, as ``{"width": 32}`` or ``["width=32"]``.

    Returns
    -------
    list of dict
        A row for each check. ``check`` names it, as in ``encoder epint: trains every layer``.
        ``result`` is ``passed``, ``failed`` or ``not run``. ``message`` says what to change, or why
        the check was not run.

    Examples
    --------
    ::

        rows = omni_fm.check_plugin("my-net")
        failures = [row for row in rows if row["result"] == "failed"]
    """
    checks = plugin_checks(name, input=input, overrides=overrides)
    rows = []
    with progress("checking", len(checks), "checks") as show_progress:
        for check in checks:
            result, message = _run_check(check)
            rows.append({"check": str(check), "result": result, "message": message})
            show_progress(len(rows))
    return rows


def _run_check(check: Check) -> tuple[str, str]:
    """Return the result and the message."""
    try:
        check()
    except AssertionError as error:
        return "failed", str(error) or f"An assert fails{_location_in_plugin(error)}."
    except SkipTest as reason:
        return "not run", str(reason)
    return "passed", ""


def _find_plugins(name: str) -> tuple[list[Plugin], list[registry.Entry]]:
    """Return the packages to check, and the plugins in them that ``name`` stands for."""
    named_packages = [
        package for package in installed_plugins() if normalise_package_name(name) in package.names
    ]
    entries = [
        entry
        for entry in registry.entries()
        if entry.registration.name == name or entry.plugin in named_packages
    ]
    relevant_packages = named_packages + [entry.plugin for entry in entries]
    packages = [package for package in installed_plugins() if package in relevant_packages]
    if not packages:
        known_names = [entry.registration.name for entry in registry.entries()]
        raise InputError(f"{unknown('plugin', name, known_names)} {registry.missing_plugin_hint()}")
    return packages, entries


def _plugin_options(overrides: layers.Overrides) -> dict[str, Any]:
    """Parse the overrides, and remove a recipe's section from keys such as ``model.width``."""
    options = layers.nest_overrides(overrides)
    for section in ("model", *_CHECKS_BY_KIND):
        if isinstance(options.get(section), dict):
            options |= options.pop(section)
    return options


def _title(function: Callable[..., None]) -> str:
    return function.__name__.strip("_").replace("_", " ")


def _package_checks(plugin: Plugin) -> Iterator[Check]:
    """Yield the checks of a package's module, and one for each of its recipes and shard specs."""
    functions = [_loads_and_declares_its_api]
    is_loaded = not plugin.left_out  # ``left_out`` is the reason for not loading it, or None
    if is_loaded:  # otherwise the module may not be importable
        functions.append(_registers_without_torch)
    for function in functions:
        yield Check(f"package {plugin.module}", _title(function), partial(function, plugin))
    if plugin.folder:
        # A family is a kind of YAML file: pretraining recipes, shard specs and so on.
        for family, noun in layers.NOUNS.items():
            for name in layers.files_in(plugin.folder, family):
                yield Check(f"{noun} {name}", "resolves", partial(_resolves, family, name))


def _loads_and_declares_its_api(plugin: Plugin) -> None:
    reason_not_loaded = plugin.left_out
    require(
        not reason_not_loaded,
        f"The plugin {plugin.module} is not loaded, because {reason_not_loaded}.",
    )
    require(plugin.api, f"Write OMNI_FM_API = {API_VERSION} in the module {plugin.module}.")
    for name, function in vars(sys.modules[plugin.module]).items():
        if hasattr(Hooks, name) and not name.startswith("_"):
            require(
                hasattr(function, "omni_fm_impl"),  # the mark that @hookimpl leaves
                f"Put @hookimpl above {name}, or omni-fm does not call it.",
            )
    require(
        plugin.offers or (plugin.folder and any(plugin.folder.rglob("*.y*ml"))),
        f"The module {plugin.module} offers no plugin and no recipe. Mark a function such as "
        "omni_fm_encoders with @hookimpl.",
    )


def _registers_without_torch(plugin: Plugin) -> None:
    # This process has imported torch already, so the module is imported in a new process.
    program = (
        "import importlib, sys; sys.path[:0] = sys.argv[2:]; importlib.import_module(sys.argv[1]); "
        f"sys.exit({_STATUS_TORCH_IMPORTED} if 'torch' in sys.modules else 0)"
    )
    process = subprocess.run(
        [sys.executable, "-c", program, plugin.module, *sys.path], capture_output=True, check=False
    )
    require(
        process.returncode != _STATUS_TORCH_IMPORTED,
        f"Importing {plugin.module} imports torch, which slows every command by seconds. Move the "
        "network to a module of its own, and name that only in the factory's string.",
    )
    error_lines = process.stderr.decode(errors="replace").strip().splitlines()
    cause = error_lines[-1] if error_lines else f"exit status {process.returncode}"
    require(
        process.returncode == 0,
        f"Importing {plugin.module} in a new Python process fails ({cause}). Make sure that "
        f'`python -c "import {plugin.module}"` works.',
    )


def _resolves(family: layers.Family, name: str) -> None:
    """Require that a recipe or spec in the package has valid keys, and names known plugins."""
    try:
        values = layers.load(family, name)
        if family == "recipes/pretrain":
            load_pretrain_recipe(name, ())
        elif family == "recipes/finetune":
            recipe = validate(FinetuneRecipe, values, name)
            registry.resolve("task", recipe.task, name)
            registry.resolve("adapter", recipe.adapter, name)
            for choice in recipe.baselines:
                registry.resolve("baseline", choice, name)
        elif family == "recipes/benchmark":
            # Listing the benchmark's runs (its "cells") raises InputError for a wrong setting.
            cells_of(validate(BenchmarkRecipe, values, name), where=name)
        elif family == "shards" and "source" in values:
            registry.resolve("source", validate(ShardSpec, values, name).source, name)
        elif family == "shards":  # the spec names no source, so check its other keys
            validate(ShardSpec, values | {"source": "any"}, name)
    except InputError as error:
        raise AssertionError(str(error)) from None


def _is_registered_well(candidate: Candidate) -> None:
    """Require a one-line summary, no option ``name``, a unique name and an importable factory."""
    entry = candidate.entry
    registration = entry.registration
    require(
        len(registration.summary.splitlines()) == 1,
        "Give the plugin's Registration a summary of one line.",
    )
    require(
        "name" not in registration.options.model_fields,
        "Rename the plugin's option `name`, because recipes use that key to choose a plugin.",
    )
    try:
        registry.find(entry.kind, registration.name, "The plugin's name is taken")
        registry.import_factory(registration.factory, entry)
    except InputError as error:
        raise AssertionError(str(error)) from None
