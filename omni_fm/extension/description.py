"""Describe a plugin and its options as plain data, for ``omni-fm plugins show``.

A plugin's *options* are the fields of a pydantic model, and a *section* is an option that holds
further options. Only the plugin's registration and that model are read. The code that builds the
plugin is not imported, so torch is not imported either.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from omni_fm.extension import registry
from omni_fm.extension.errors import InputError, unknown

_TYPE_NAMES: dict[object, str] = {
    Any: "any value",
    NoneType: "null",
    bool: "true or false",
    dict: "mapping",
    float: "number",
    int: "integer",
    str: "text",
}
_LIMIT_SIGNS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


def describe_plugins(name: str) -> list[dict[str, Any]]:
    """Describe everything that is registered under a name, such as an encoder and an objective.

    docs/plugins.md lists the keys of each description.
    """
    matches = registry.sorted_entries(name)
    if not matches:
        known_names = [entry.registration.name for entry in registry.entries()]
        raise InputError(f"{unknown('plugin', name, known_names)} {registry.missing_plugin_hint()}")
    return [_describe_entry(entry) for entry in matches]


def _describe_entry(entry: registry.Entry) -> dict[str, Any]:
    registration = entry.registration
    importer = registration.importer
    return {
        "kind": entry.kind,
        "name": registration.name,
        "plugin": entry.plugin.module,
        "package": entry.plugin.package,
        "version": entry.plugin.version,
        "summary": registration.summary,
        "options": describe_options(registration.options),
        # TINY holds the options of a small version of an encoder, for tests and for CPUs.
        "tiny": _as_json(dict(getattr(registration.options, "TINY", {}))) or None,
        "importer_options": describe_options(importer.options) if importer else None,
    }


def describe_options(schema: type[BaseModel]) -> list[dict[str, Any]]:
    """List each option with its ``key``, ``type``, ``required``, ``default`` and ``description``.

    A section is followed by the options within it. Their keys are ``section.key``, or
    ``section.NAME.key`` if the section is a mapping of such sets of options, or ``section[].key``
    if it is a list of them.
    """
    return list(_describe_fields(schema, prefix="", section_default=None, ancestors=()))


def _describe_fields(
    schema: type[BaseModel], prefix: str, section_default: object, ancestors: tuple[type, ...]
) -> Iterator[dict[str, Any]]:
    """Describe the fields of ``schema``, and recursively those of its sections.

    ``prefix`` begins each key. If ``schema`` is a section, ``section_default`` is that section's
    default value, and ``ancestors`` are the classes that contain it.
    """
    if schema in ancestors:  # a class that contains itself would be listed without end
        return
    schema.model_rebuild(raise_errors=False)  # resolves annotations that are written as strings
    for name, field in schema.model_fields.items():
        if isinstance(section_default, schema):
            # The default of a section may have other values than the defaults of its class.
            required = False
            default = getattr(section_default, name)
        else:
            required = field.is_required()
            default = _default_of(field)
        yield {
            "key": prefix + name,
            "type": _describe_type(field.annotation, field.metadata),
            "required": required,
            "default": _as_json(default),
            "description": field.description,
        }
        for section_key, section in _sections_in(field.annotation, prefix + name):
            yield from _describe_fields(section, f"{section_key}.", default, (*ancestors, schema))


def _default_of(field: FieldInfo) -> object:
    if field.is_required():
        return None
    try:
        return field.get_default(call_default_factory=True)
    except ValueError:  # pydantic's way to say that the factory needs the other options' values
        return "(computed from other options)"


def _as_json(value: object) -> Any:
    return to_jsonable_python(value, inf_nan_mode="strings", fallback=str)


def _sections_in(annotation: Any, key: str) -> Iterator[tuple[str, type[BaseModel]]]:
    """Yield each class of options within a type, and the key that leads to it."""
    if _is_subclass(annotation, BaseModel):
        yield key, annotation
        return
    origin = get_origin(annotation)
    if _is_subclass(origin, Mapping):
        key += ".NAME"
    elif _is_subclass(origin, Iterable):
        key += "[]"
    for argument in get_args(annotation):
        yield from _sections_in(argument, key)


def _is_subclass(candidate: object, base: type) -> bool:
    return isinstance(candidate, type) and issubclass(candidate, base)


def _describe_type(annotation: Any, constraints: Iterable[object] = ()) -> str:
    """Put a type into words, such as ``integer (>= 1) or null``."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _describe_type(arguments[0], [*constraints, *arguments[1:]])
    if origin in (Union, UnionType):
        return " or ".join(_describe_type(argument, constraints) for argument in arguments)
    if origin is Literal or _is_subclass(annotation, Enum):
        allowed_values = _as_json(arguments or list(annotation))
        return " or ".join(json.dumps(value, ensure_ascii=False) for value in allowed_values)
    if arguments and _is_subclass(origin, Iterable):
        return _describe_collection(origin, arguments)
    if _is_subclass(annotation, BaseModel):
        return "section"
    name = _TYPE_NAMES.get(annotation) or getattr(annotation, "__name__", str(annotation))
    limits = list(_describe_limits(constraints))
    if limits and annotation in (int, float):
        return f"{name} ({', '.join(limits)})"
    return name


def _describe_collection(origin: Any, arguments: tuple[Any, ...]) -> str:
    items = [_describe_type(argument) for argument in arguments if argument is not Ellipsis]
    if _is_subclass(origin, Mapping):
        return f"{{{': '.join(items)}, ...}}"
    has_fixed_length = origin is tuple and Ellipsis not in arguments
    if has_fixed_length:
        return f"[{', '.join(items)}]"
    return f"[{items[0]}, ...]"


def _describe_limits(constraints: Iterable[object]) -> Iterator[str]:
    for constraint in constraints:
        if isinstance(constraint, FieldInfo):  # as in Annotated[int, Field(ge=1)]
            yield from _describe_limits(constraint.metadata)
            continue
        for attribute, sign in _LIMIT_SIGNS.items():
            limit = getattr(constraint, attribute, None)
            if limit is not None:
                yield f"{sign} {str(limit).removesuffix('.0')}"
