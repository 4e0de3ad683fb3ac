"""A program written against a released omni-fm keeps working.

``api.txt`` has a line for each promise. ``python tests/released/test_public_api.py`` adds the new
ones, and never takes one away.
"""

import dataclasses
import inspect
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


def default_text(value):
    """Write a simple default as Python does. Any other is promised only to exist."""
    if isinstance(value, Path):
        return repr(str(value))
    if isinstance(value, str | int | float | bool | tuple | list | None):
        return repr(value)
    return "…"


def is_public(parameter):
    # A caller can leave out a private keyword, so it is no promise.
    is_private_keyword = parameter.kind is parameter.KEYWORD_ONLY and parameter.name[0] == "_"
    return parameter.name != "self" and not is_private_keyword


def function_promises(name, function):
    parameters = list(filter(is_public, inspect.signature(function).parameters.values()))
    required = [p.name for p in parameters if p.default is p.empty and "VAR" not in p.kind.name]
    yield f"{name} requires ({', '.join(required)})"
    for number, parameter in enumerate(parameters):
        details = ""
        if parameter.kind is not parameter.KEYWORD_ONLY:
            details += f" at {number}"
        if parameter.default is not parameter.empty:
            details += f" = {default_text(parameter.default)}"
        if details:
            yield f"{name} takes {parameter.name}{details}"


def has_public_constructor(name, cls):
    # A Model and a ShardSet come from functions, and a Protocol is not built at all.
    if name in ("omni_fm.Model", "omni_fm.ShardSet") or getattr(cls, "_is_protocol", False):
        return False
    return dataclasses.is_dataclass(cls) or issubclass(cls, tuple) or "__init__" in vars(cls)


def class_promises(name, cls):
    yield name
    abstract_methods = getattr(cls, "__abstractmethods__", None)
    if abstract_methods:
        yield f"{name} asks for {', '.join(sorted(abstract_methods))}"
    if has_public_constructor(name, cls):
        yield from function_promises(name, cls)
    member_names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("omni_fm"):
            member_names.update(vars(base), inspect.get_annotations(base))
    for key in sorted(member_names):
        if key.startswith(("_", "model_")):  # the second are pydantic's
            continue
        member = inspect.getattr_static(cls, key, None)
        if inspect.isfunction(member):
            yield from function_promises(f"{name}.{key}", member)
        else:
            yield f"{name}.{key}"


def command_promises(name, command):
    yield name
    for key, subcommand in getattr(command, "commands", {}).items():
        yield from command_promises(f"{name} {key}", subcommand)
    flags = [parameter for parameter in command.params if parameter.opts[0].startswith("-")]
    arguments = [parameter for parameter in command.params if parameter not in flags]
    required = [argument.metavar for argument in arguments if argument.required]
    required += sorted(flag.opts[0] for flag in flags if flag.required)
    if required:
        yield f"{name} requires {' '.join(required)}"
    yield from (f"{name} takes {flag.opts[0]}" for flag in flags if not flag.required)


def dotted_keys(schema, prefix=""):
    for key, field in schema.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from dotted_keys(field.annotation, f"{prefix}{key}.")
        else:
            yield prefix + key


def promises():
    for module in (omni_fm, omni_fm.extension, omni_fm.signals):
        for key in module.__all__:
            name = f"{module.__name__}.{key}"
            value = getattr(module, key)
            if inspect.isclass(value):
                yield from class_promises(name, value)
            elif inspect.isfunction(value):
                yield from function_promises(name, value)
            else:
                yield name
    yield from (f"hook {key}" for key in vars(Hooks) if key.startswith("omni_fm_"))
    yield from command_promises("omni-fm", typer.main.get_command(app))
    for kind, _, registration in registry.entries():
        name = f"{kind} {registration.name}"
        yield name
        yield from (f"{name} takes {key}" for key in dotted_keys(registration.options))
    for family, noun in layers.NOUNS.items():
        yield from (f"{noun} {name}" for name in layers.shipped_names(family))
    recipes = [
        getattr(schemas, f"{command}Recipe")
        for command in ("Pretrain", "Finetune", "Evaluate", "Explain", "Benchmark")
    ]
    for schema in (ShardSpec, *recipes):
        yield from (f"{schema.__name__} takes {key}" for key in dotted_keys(schema))


def test_no_promise_is_broken():
    assert sorted(set(SNAPSHOT.read_text("utf-8").splitlines()) - set(promises())) == []


def test_every_public_name_is_promised():
    assert sorted(set(promises()) - set(SNAPSHOT.read_text("utf-8").splitlines())) == []


if __name__ == "__main__":
    known = SNAPSHOT.read_text("utf-8").splitlines() if SNAPSHOT.exists() else []
    SNAPSHOT.write_text("\n".join(sorted({*known, *promises()})) + "\n", "utf-8")
