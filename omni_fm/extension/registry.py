"""Finds the installed plugins, and builds what a recipe names."""

import logging
import pkgutil
from functools import cache
from importlib.metadata import entry_points
from typing import Any, NamedTuple, get_args

import pluggy

from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.hooks import ENTRY_POINT_GROUP, Hooks, Importer, Kind, Registration
from omni_fm.extension.options import Choice, EncoderOptions, validate

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    kind: Kind
    plugin: str
    registration: Registration


@cache
def _entries() -> list[_Entry]:
    entries: list[_Entry] = []
    for point in sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda point: point.value):
        # Each plugin has a manager of its own, so that a broken one takes no other down.
        manager = pluggy.PluginManager(ENTRY_POINT_GROUP)
        manager.add_hookspecs(Hooks)
        try:
            manager.register(point.load(), point.name)
            manager.check_pending()
            entries += [
                _Entry(kind, point.module, registration)
                for kind in get_args(Kind)
                for offered in getattr(manager.hook, f"omni_fm_{kind}s")()
                for registration in offered
            ]
        except Exception as error:
            log.warning("The plugin %s is left out, as it fails to load: %r", point.module, error)
    return entries


def list_plugins() -> list[dict[str, str]]:
    """List what the installed plugins offer: a ``kind``, ``name``, ``plugin`` and ``summary``."""
    order = get_args(Kind)
    entries = sorted(_entries(), key=lambda e: (order.index(e.kind), e.registration.name))
    return [
        {"kind": kind, "name": offer.name, "plugin": plugin, "summary": offer.summary}
        for kind, plugin, offer in entries
    ]


def _find(kind: Kind, name: str, where: str) -> Registration:
    of_kind = [entry for entry in _entries() if entry.kind == kind]
    matches = [entry for entry in of_kind if entry.registration.name == name]
    if not matches:
        known = [entry.registration.name for entry in of_kind]
        raise InputError(
            f"{where}: {unknown(kind, name, known)} If a plugin provides it, install that plugin."
        )
    if len(matches) > 1:
        raise InputError(
            f"{where}: the {kind} '{name}' is offered by several plugins "
            f"({listing(entry.plugin for entry in matches)}). Uninstall all but one."
        )
    return matches[0].registration


def importer(name: str) -> Importer:
    """Find how the encoder of this name reads published weights."""
    known = [entry.registration.name for entry in _entries() if entry.registration.importer]
    if name in known and (found := _find("encoder", name, "import").importer):
        return found
    raise InputError(f"import: {unknown('kind of checkpoint', name, known)}")


def option_names(kind: Kind, name: str, where: str) -> set[str]:
    return set(_find(kind, name, where).options.model_fields)


def free_options(encoder: str) -> tuple[str, ...]:
    """Name the options of a pretrained encoder that fine-tuning may change."""
    return getattr(_find("encoder", encoder, "model").options, "FREE", EncoderOptions.FREE)


def resolve(kind: Kind, choice: Choice, where: str, section: str = "") -> Choice:
    """Check a choice against its plugin's options, and fill in the defaults."""
    schema = _find(kind, choice.name, where).options
    options = validate(schema, choice.options, where, section or kind)
    return Choice(name=choice.name, **options.model_dump(mode="json"))


def build(kind: Kind, choice: Choice, *arguments: object) -> Any:
    """Import the chosen factory, and call it with its options and ``arguments``."""
    where = f"{kind} '{choice.name}'"
    registration = _find(kind, choice.name, where)
    options = validate(registration.options, choice.options, where)
    return pkgutil.resolve_name(registration.factory)(options, *arguments)
