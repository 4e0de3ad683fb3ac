"""``omni-fm plugins check``: the contract tests, which every first-party plugin passes too."""

import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import SkipTest

import torch

from omni_fm.authoring import data_checks, fitting_checks, network_checks
from omni_fm.authoring.candidate import Candidate, require
from omni_fm.extension import registry
from omni_fm.extension.discovery import Plugin, installed, one_line, plain
from omni_fm.extension.errors import InputError, unknown
from omni_fm.extension.hooks import API_VERSION, Hooks
from omni_fm.extension.options import validate
from omni_fm.progress import progress, quiet
from omni_fm.recipes import layers
from omni_fm.recipes.schemas import BenchmarkRecipe, FinetuneRecipe
from omni_fm.shards.spec import ShardSpec
from omni_fm.storage import StrPath
from omni_fm.workflows import pretrain
from omni_fm.workflows.benchmark_cells import cells_of

_BY_KIND = network_checks.CHECKS | fitting_checks.CHECKS | data_checks.CHECKS


@dataclass(frozen=True)
class Check:
    """Call it. It raises ``AssertionError`` with what to change, or ``SkipTest`` with why."""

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
        except InputError as error:  # a plugin may refuse what is not for it
            raise SkipTest(str(error)) from None
        except Exception as error:
            raise AssertionError(
                f"It raises {one_line(error)}{_place(error)}. Mend that or, if the input is not "
                "for it, raise InputError."
            ) from error


def _place(error: BaseException) -> str:
    """Find the last line that was run in a plugin."""
    modules = {plugin.module.split(".")[0] for plugin in installed()}
    lines = [
        f" at {frame.f_code.co_filename}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").split(".")[0] in modules
    ]
    return "".join(lines[-1:])


def plugin_checks(
    name: str, *, input: StrPath | None = None, overrides: layers.Overrides = ()
) -> list[Check]:
    """List the checks of all that is called ``name``, or of all in the package of that name.

    ``input`` is a corpus for a source, or a shard set for a task, in place of simulated data.
    ``overrides`` are the plugin's options. In pytest:

        @pytest.mark.parametrize("check", omni_fm.plugin_checks("my-net"), ids=str)
        def test_contract(check):
            check()
    """
    whole = [plugin for plugin in installed() if plain(name) in plugin.names]
    entries = [e for e in registry.entries() if e.registration.name == name or e.plugin in whole]
    plugins = [own for own in installed() if own in whole or any(e.plugin == own for e in entries)]
    if not plugins:
        known = [e.registration.name for e in registry.entries()]
        raise InputError(f"{unknown('plugin', name, known)} {registry.where_else()}")
    options, path = layers.nested(overrides), None if input is None else Path(input).expanduser()
    for section in ("model", *_BY_KIND):  # as a recipe writes them
        if isinstance(options.get(section), dict):
            options |= options.pop(section)
    if path and not (path.exists() and any(e.kind in ("source", "task") for e in entries)):
        raise InputError(f"--input is {path}. Give a source a corpus, or a task a shard set.")
    fields = [set(entry.registration.options.model_fields) for entry in entries]
    for key in options.keys() - set().union(*fields):
        raise InputError(f"{name}: {unknown('option', key, set().union(*fields))}")

    checks = [check for plugin in plugins for check in _of_package(plugin)]
    for entry, known_keys in zip(entries, fields, strict=True):
        own = {key: value for key, value in options.items() if key in known_keys}
        candidate, of = Candidate(entry, own, path), f"{entry.kind} {entry.registration.name}"
        if own:
            candidate.choice()
        for function in (_is_registered_well, *_BY_KIND[entry.kind]):
            checks.append(Check(of, _title(function), partial(function, candidate)))
    return checks


def check_plugin(
    name: str, *, input: StrPath | None = None, overrides: layers.Overrides = ()
) -> list[dict[str, str]]:
    """Run ``plugin_checks``. A row has the ``check``, its ``result`` and a ``message``.

    The result is ``passed``, ``failed`` or ``not run``.
    """
    checks, rows = plugin_checks(name, input=input, overrides=overrides), []
    with progress("checking", len(checks), "checks") as update:
        for done, check in enumerate(checks, 1):
            result, message = "passed", ""
            try:
                check()
            except AssertionError as error:
                result, message = "failed", str(error) or f"An assert fails{_place(error)}."
            except SkipTest as reason:
                result, message = "not run", str(reason)
            rows.append({"check": str(check), "result": result, "message": message})
            update(done)
    return rows


def _title(function: Callable[..., None]) -> str:
    return function.__name__.strip("_").replace("_", " ")


def _of_package(plugin: Plugin) -> Iterator[Check]:
    functions = [_loads_and_declares_its_api, *[_registers_without_torch] * (not plugin.left_out)]
    for function in functions:
        yield Check(f"package {plugin.module}", _title(function), partial(function, plugin))
    for family, noun in layers.NOUNS.items():
        for name in layers.files_in(plugin.folder, family) if plugin.folder else ():
            yield Check(f"{noun} {name}", "resolves", partial(_resolves, family, name))


def _loads_and_declares_its_api(plugin: Plugin) -> None:
    require(not plugin.left_out, f"It is left out, as {plugin.left_out}.")
    require(plugin.api, f"Write OMNI_FM_API = {API_VERSION} in the module {plugin.module}.")
    for name, function in vars(sys.modules[plugin.module]).items():
        require(
            not hasattr(Hooks, name) or name.startswith("_") or hasattr(function, "omni_fm_impl"),
            f"Put @hookimpl above {name}, or omni-fm does not call it.",
        )
    require(
        plugin.offers or (plugin.folder and any(plugin.folder.rglob("*.y*ml"))),
        "It offers nothing. Mark a function such as omni_fm_encoders with @hookimpl.",
    )


def _registers_without_torch(plugin: Plugin) -> None:
    program = (
        "import importlib, sys; sys.path[:0] = sys.argv[2:]; importlib.import_module(sys.argv[1]); "
        "sys.exit('torch' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, plugin.module, *sys.path], capture_output=True, check=False
    )
    require(
        not done.returncode,
        f"Importing {plugin.module} imports torch, which slows every command by seconds. Move the "
        "network to a module of its own, and name that only in the factory's string.",
    )


def _resolves(family: layers.Family, name: str) -> None:
    try:
        values = layers.load(family, name)
        if family == "recipes/pretrain":
            pretrain.resolved(name, ())
        elif family == "recipes/finetune":
            recipe = validate(FinetuneRecipe, values, name)
            registry.resolve("task", recipe.task, name)
            registry.resolve("adapter", recipe.adapter, name)
            for choice in recipe.baselines:
                registry.resolve("baseline", choice, name)
        elif family == "recipes/benchmark":
            cells_of(validate(BenchmarkRecipe, values, name), name)
        elif family == "shards" and "source" in values:
            registry.resolve("source", validate(ShardSpec, values, name).source, name)
        elif family == "shards":
            validate(ShardSpec, values | {"source": "any"}, name)
    except InputError as error:
        raise AssertionError(str(error)) from None


def _is_registered_well(candidate: Candidate) -> None:
    entry, offer = candidate.entry, candidate.entry.registration
    require(len(offer.summary.splitlines()) == 1, "Give its Registration a summary of one line.")
    require("name" not in offer.options.model_fields, "Rename its option `name`: recipes use that.")
    try:
        registry.find(entry.kind, offer.name, "Its name is taken")
        registry.imported(offer.factory, entry)
    except InputError as error:
        raise AssertionError(str(error)) from None
