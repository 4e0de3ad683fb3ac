"""Look up by name what the installed plugins offer, check its options, and build it.

A kind is one of the seven contracts, such as "encoder". A choice is the section of a recipe that
names a plugin and sets its options. The argument ``where`` is the origin of a name, such as a
recipe's file, and each error message starts with it. A recipe is the YAML file with a run's
settings. A factory is the class or function that builds a plugin.
"""

import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, get_args

from omni_fm.extension.discovery import DISABLE_VARIABLE, Plugin, describe_error, installed_plugins
from omni_fm.extension.errors import InputError, listing, unknown
from omni_fm.extension.hooks import Importer, Kind, Registration
from omni_fm.extension.options import Choice, EncoderOptions, validate


class Entry(NamedTuple):
    """One registration, with its kind and the plugin module that offers it."""

    kind: Kind
    plugin: Plugin
    registration: Registration


def entries(kind: Kind | None = None, name: str | None = None) -> Iterator[Entry]:
    """Yield all that the plugins offer, or only the entries of one kind or with one name."""
    for plugin in installed_plugins():
        for offered_kind, registration in plugin.offers:
            if kind in (None, offered_kind) and name in (None, registration.name):
                yield Entry(offered_kind, plugin, registration)


def sorted_entries(name: str | None = None) -> list[Entry]:
    """List all entries, or those with one name, by kind (in the order of ``Kind``) and by name."""
    kinds = get_args(Kind)
    return sorted(
        entries(name=name), key=lambda entry: (kinds.index(entry.kind), entry.registration.name)
    )


def list_plugins() -> list[dict[str, str]]:
    """List what the installed plugins offer, as ``omni-fm plugins list`` does.

    Returns
    -------
    list of dict
        One row for each source, encoder, objective, task, adapter, baseline and detector, in that
        order and then by name. The keys are ``kind``, ``name``, ``plugin`` (the module that
        registers it) and ``summary``.

    Examples
    --------
    >>> import omni_fm
    >>> [row["kind"] for row in omni_fm.list_plugins() if row["name"] == "omni2"]
    ['encoder', 'objective']
    """
    return [
        {
            "kind": entry.kind,
            "name": entry.registration.name,
            "plugin": entry.plugin.module,
            "summary": entry.registration.summary,
        }
        for entry in sorted_entries()
    ]


def find(kind: Kind, name: str, where: str) -> Entry:
    """Return the entry of this kind and name. Raise ``InputError`` unless there is exactly one."""
    matches = list(entries(kind, name))
    if not matches:
        known_names = [entry.registration.name for entry in entries(kind)]
        raise InputError(f"{where}: {unknown(kind, name, known_names)} {missing_plugin_hint()}")
    if len(matches) > 1:
        raise InputError(
            f"{where}: {clash_message(kind, name, [entry.plugin for entry in matches])}"
        )
    return matches[0]


def missing_plugin_hint() -> str:
    """Word the sentence that follows "unknown name": the plugin may be broken or not installed."""
    # ``left_out`` is the reason why an installed module is not used, or None if it is used.
    reasons = [
        f"{plugin}, because {plugin.left_out}" for plugin in installed_plugins() if plugin.left_out
    ]
    if reasons:
        return f"The name may belong to a plugin that is not used: {'; '.join(reasons[:3])}."
    return "If a plugin provides it, install that plugin."


def clash_message(what: str, name: str, owners: list[Plugin] | list[str]) -> str:
    """Word the message for a name that several plugins offer."""
    return (
        f"the {what} '{name}' is offered by {' and by '.join(map(str, owners))}. Uninstall one, "
        f"or turn it off with {DISABLE_VARIABLE}=NAME."
    )


def import_factory(factory: str, entry: Entry) -> Callable[..., Any]:
    """Import one of an entry's factories, given as ``"module:callable"``."""
    try:
        return pkgutil.resolve_name(factory)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The {entry.kind} '{entry.registration.name}' cannot be imported from {factory} "
            f"({describe_error(error)}). Install what it needs, or fix the package "
            f"{entry.plugin.package}."
        ) from error


def find_importer(name: str) -> tuple[Importer, Callable[..., Any]]:
    """Return an encoder's ``Importer``, and the function that converts its published weights."""
    known_names = [entry.registration.name for entry in entries() if entry.registration.importer]
    if name in known_names:
        entry = find("encoder", name, "import")
        encoder_importer = entry.registration.importer
        if encoder_importer:
            return encoder_importer, import_factory(encoder_importer.factory, entry)
    raise InputError(f"import: {unknown('kind of checkpoint', name, known_names)}")


def option_names(kind: Kind, name: str, where: str) -> set[str]:
    """Return the names of a plugin's top-level options."""
    return set(find(kind, name, where).registration.options.model_fields)


def free_options(encoder: str) -> tuple[str, ...]:
    """Return the names of the options that fine-tuning may change in a pretrained encoder."""
    schema = find("encoder", encoder, "model").registration.options
    return getattr(schema, "FREE", EncoderOptions.FREE)


def resolve(kind: Kind, choice: Choice, where: str, section: str = "") -> Choice:
    """Check a choice against its plugin's options, and return it with the defaults filled in.

    ``section`` is the recipe's key for the choice, if that differs from the kind.
    """
    schema = find(kind, choice.name, where).registration.options
    section = section or kind
    try:
        options = validate(schema, choice.options, where, section)
    except InputError as error:
        # An unknown option often belongs to another plugin of this kind. If so, name that plugin.
        unknown_key = next((key for key in choice.options if key not in schema.model_fields), None)
        plugins_with_key = [
            entry.registration.name
            for entry in entries(kind)
            if unknown_key in entry.registration.options.model_fields
        ]
        if not plugins_with_key:
            raise
        raise InputError(
            f"{error} {choice.name} has no option {unknown_key}, which needs another "
            f"{section}.name: {listing(sorted(plugins_with_key))}."
        ) from None
    return Choice(name=choice.name, **options.model_dump(mode="json"))


def build(kind: Kind, choice: Choice, *arguments: object) -> Any:
    """Import the chosen plugin's factory, and call it with its options and then ``arguments``."""
    where = f"{kind} '{choice.name}'"
    entry = find(kind, choice.name, where)
    options = validate(entry.registration.options, choice.options, where)
    factory = import_factory(entry.registration.factory, entry)
    return factory(options, *arguments)
