"""A program written against a released omni-fm keeps working.

``api.txt`` has a line for each promise. ``python tests/released/test_public_api.py`` adds the new
ones, and never takes one away.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer.main
from pydantic import BaseModel

import omni_fm
import omni_fm.extension
import omni_fm.signals
from omni_fm.cli.main import app
from omni_fm.extension import registry
from omni_fm.extension.hooks import Hooks
from omni_fm.recipes import layers, schemas
from omni_fm.shards.spec import ShardSpec

SNAPSHOT = Path(__file__).with_name("api.txt")


def plain(value):
    simple = isinstance(value, str | int | float | bool | tuple | list | Path | None)
    return repr(str(value) if isinstance(value, Path) else value) if simple else "…"


def of_function(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    # A caller can leave out a private keyword, so it is no promise.
    parameters = [p for p in parameters if not (p.kind is p.KEYWORD_ONLY and p.name[0] == "_")]
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires ({', '.join(required)})"
    for number, own in enumerate(parameters):
        place = "" if own.kind is own.KEYWORD_ONLY else f" at {number}"
        default = "" if own.default is own.empty else f" = {plain(own.default)}"
        if place or default:
            yield f"{name} takes {own.name}{place}{default}"


def of_class(name, value):
    yield name
    ours = [own for own in value.__mro__ if own.__module__.startswith("omni_fm")]
    if abstract := getattr(value, "__abstractmethods__", None):
        yield f"{name} asks for {', '.join(sorted(abstract))}"
    built = dataclasses.is_dataclass(value) or issubclass(value, tuple) or "__init__" in vars(value)
    # A Model and a ShardSet come from functions, and a Protocol is not built at all.
    if (
        built
        and name not in ("omni_fm.Model", "omni_fm.ShardSet")
        and not getattr(value, "_is_protocol", False)
    ):
        yield from of_function(name, value)
    members = {key for own in ours for key in (*vars(own), *inspect.get_annotations(own))}
    for key in sorted(own for own in members if not own.startswith(("_", "model_"))):
        member = inspect.getattr_static(value, key, None)
        if inspect.isfunction(member):
            yield from of_function(f"{name}.{key}", member)
        else:
            yield f"{name}.{key}"


def of_command(name, command):
    yield name
    for key, own in getattr(command, "commands", {}).items():
        yield from of_command(f"{name} {key}", own)
    arguments = [own for own in command.params if not own.opts[0].startswith("-")]
    flags = [own for own in command.params if own not in arguments]
    required = [own.metavar for own in arguments if own.required]
    required += sorted(own.opts[0] for own in flags if own.required)
    yield from [f"{name} requires {' '.join(required)}"] * bool(required)
    yield from (f"{name} takes {own.opts[0]}" for own in flags if not own.required)


def keys(schema, prefix=""):
    for key, field in schema.model_fields.items():
        section = isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel)
        yield from keys(field.annotation, f"{prefix}{key}.") if section else [prefix + key]


def promises():
    for module in (omni_fm, omni_fm.extension, omni_fm.signals):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            if inspect.isclass(value):
                yield from of_class(name, value)
            else:
                yield from of_function(name, value) if inspect.isfunction(value) else [name]
    yield from (f"hook {key}" for key in vars(Hooks) if re.match("omni_fm_", key))
    yield from of_command("omni-fm", typer.main.get_command(app))
    for kind, _, offer in registry.entries():
        yield f"{kind} {offer.name}"
        yield from (f"{kind} {offer.name} takes {key}" for key in keys(offer.options))
    for family, noun in layers.NOUNS.items():
        yield from (f"{noun} {name}" for name in layers.shipped(family))
    recipes = (
        getattr(schemas, f"{own}Recipe")
        for own in ("Pretrain", "Finetune", "Evaluate", "Explain", "Benchmark")
    )
    for schema in (ShardSpec, *recipes):
        yield from (f"{schema.__name__} takes {key}" for key in keys(schema))


def test_no_promise_is_broken():
    assert sorted(set(SNAPSHOT.read_text("utf-8").splitlines()) - set(promises())) == []


def test_every_public_name_is_promised():
    assert sorted(set(promises()) - set(SNAPSHOT.read_text("utf-8").splitlines())) == []


if __name__ == "__main__":
    known = SNAPSHOT.read_text("utf-8").splitlines() if SNAPSHOT.exists() else []
    SNAPSHOT.write_text("\n".join(sorted({*known, *promises()})) + "\n", "utf-8")
