"""Finds what the installed plugins offer by its name, and builds it."""

import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args

from omni_fm.extension.discovery import DISABLE, Plugin, installed, one_line
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.hooks import Importer, Kind, Registration
from omni_fm.extension.options import Choice, EncoderOptions, validate


class Entry(NamedTuple):
    kind: Kind
    plugin: Plugin
    registration: Registration


def entries(kind: Kind | None = None, name: str | None = None) -> Iterator[Entry]:
    for plugin in installed():
        for own, registration in plugin.offers:
            if kind in (None, own) and name in (None, registration.name):
                yield Entry(own, plugin, registration)


def list_plugins() -> list[dict[str, str]]:
    """List what the installed plugins offer: a ``kind``, ``name``, ``plugin`` and ``summary``."""
    order = get_args(Kind)
    found = sorted(entries(), key=lambda own: (order.index(own.kind), own.registration.name))
    return [
        {"kind": kind, "name": offer.name, "plugin": plugin.module, "summary": offer.summary}
        for kind, plugin, offer in found
    ]


def find(kind: Kind, name: str, where: str) -> Entry:
    matches = list(entries(kind, name))
    if not matches:
        known = [entry.registration.name for entry in entries(kind)]
        raise InputError(f"{where}: {unknown(kind, name, known)} {where_else()}")
    if len(matches) > 1:
        raise InputError(f"{where}: {clash(kind, name, [entry.plugin for entry in matches])}")
    return matches[0]


def where_else() -> str:
    """Say where a name that no plugin offers might be."""
    reasons = [f"{own}, as {own.left_out}" for own in installed() if own.left_out]
    if reasons:
        return f"It may be in a plugin that is left out: {'; '.join(reasons[:3])}."
    return "If a plugin provides it, install that plugin."


def clash(what: str, name: str, owners: list[Plugin] | list[str]) -> str:
    return (
        f"the {what} '{name}' is offered by {' and by '.join(map(str, owners))}. Uninstall one, "
        f"or turn it off with {DISABLE}=NAME."
    )


def imported(factory: str, entry: Entry) -> Callable[..., Any]:
    try:
        return pkgutil.resolve_name(factory)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The {entry.kind} '{entry.registration.name}' cannot be imported from {factory} "
            f"({one_line(error)}). Install what it needs, or mend {entry.plugin.package}."
        ) from error


def importer(name: str) -> tuple[Importer, Callable[..., Any]]:
    """Find how the encoder of this name reads published weights, and the function that does."""
    known = [entry.registration.name for entry in entries() if entry.registration.importer]
    if name in known and (
        found := (entry := find("encoder", name, "import")).registration.importer
    ):
        return found, imported(found.factory, entry)
    raise InputError(f"import: {unknown('kind of checkpoint', name, known)}")


def option_names(kind: Kind, name: str, where: str) -> set[str]:
    return set(find(kind, name, where).registration.options.model_fields)


def free_options(encoder: str) -> tuple[str, ...]:
    """Name the options of a pretrained encoder that fine-tuning may change."""
    options = find("encoder", encoder, "model").registration.options
    return getattr(options, "FREE", EncoderOptions.FREE)


def resolve(kind: Kind, choice: Choice, where: str, section: str = "") -> Choice:
    """Check a choice against its plugin's options, and fill in the defaults."""
    schema = find(kind, choice.name, where).registration.options
    section = section or kind
    try:
        options = validate(schema, choice.options, where, section)
    except InputError as error:
        key = next((key for key in choice.options if key not in schema.model_fields), None)
        others = [
            entry.registration.name
            for entry in entries(kind)
            if key in entry.registration.options.model_fields
        ]
        if not others:
            raise
        raise InputError(
            f"{error} {choice.name} has no option {key}, which needs another {section}.name: "
            f"{listing(sorted(others))}."
        ) from None
    return Choice(name=choice.name, **options.model_dump(mode="json"))


def build(kind: Kind, choice: Choice, *arguments: object) -> Any:
    """Import the chosen factory, and call it with its options and ``arguments``."""
    where = f"{kind} '{choice.name}'"
    entry = find(kind, choice.name, where)
    options = validate(entry.registration.options, choice.options, where)
    return imported(entry.registration.factory, entry)(options, *arguments)
