"""Find and import the installed plugin packages.

A package declares a module in the entry-point group ``omni_fm``, and that module's hooks return
what it offers: one ``Registration`` for each encoder, task or other kind of plugin. A module that
cannot be used gets a warning, and all the others still work.
"""

import logging
import os
import re
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, get_args

import pluggy

from omni_fm.extension.errors import unknown
from omni_fm.extension.hooks import API_VERSION, ENTRY_POINT_GROUP, Hooks, Kind, Registration
from omni_fm.extension.options import Options

log = logging.getLogger(__name__)

DISABLE_VARIABLE = "OMNI_FM_DISABLE_PLUGINS"
FIRST_PARTY_PACKAGE = "omni-fm"
_THIRD_PARTY = "third-party"  # in that variable, this stands for every package but omni-fm
_MAX_ERROR_LENGTH = 300  # characters


@dataclass(frozen=True)
class Plugin:
    """One module of the entry-point group ``omni_fm``.

    Attributes
    ----------
    module : str
        The name under which the module is imported.
    package : str
        The name of the package that pip installs.
    version : str
        The version of that package, or an empty string if it states none.
    names : frozenset of str
        Every name by which a user may refer to the module, after ``normalise_package_name``.
    offers : tuple of (str, Registration)
        The kind and the registration of each thing that the module offers.
    folder : Path or None
        The module's folder, which may hold YAML files of settings (recipes and shard specs). None
        if the module is a single file.
    api : int or None
        The version of the plugin API that the module declares as ``OMNI_FM_API``.
    left_out : str or None
        Why the module is not used, worded to follow "because". None if it is used.
    """

    module: str
    package: str
    version: str
    names: frozenset[str]
    offers: tuple[tuple[Kind, Registration], ...] = ()
    folder: Path | None = None
    api: int | None = None
    left_out: str | None = None

    def __str__(self) -> str:
        if normalise_package_name(self.module) == normalise_package_name(self.package):
            return self.module
        return f"{self.module} of {self.package}"


def normalise_package_name(name: str) -> str:
    """Normalise a package's name as pip does: ``EEG_Tools`` becomes ``eeg-tools``."""
    return re.sub(r"[-_.]+", "-", name.strip()).lower()


@cache
def installed_plugins() -> list[Plugin]:
    """Import the plugin modules on the first call, and list them, the unusable ones too."""
    setting = os.environ.get(DISABLE_VARIABLE, "")
    disabled_names = {normalise_package_name(name) for name in re.findall(r"[^,\s]+", setting)}
    points = sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda point: point.value)
    # Each use of ``metadata`` reads a file, and one package may have many entry points.
    distributions = {point.dist for point in points}
    metadata = {dist: dist.metadata for dist in distributions if dist}

    plugins = []
    for point in points:
        plugin = _identify(point, metadata[point.dist] if point.dist else {})
        if _is_disabled(plugin, disabled_names):
            plugin = replace(plugin, left_out=f"{DISABLE_VARIABLE} turns it off")
        else:
            plugin = _load(plugin, point)
            if plugin.left_out:
                _warn_of_unusable(plugin)
        plugins.append(plugin)

    known_names = {_THIRD_PARTY}.union(*(plugin.names for plugin in plugins))
    for name in sorted(disabled_names - known_names):
        log.warning("%s: %s", DISABLE_VARIABLE, unknown("plugin", name, known_names))
    return plugins


def _identify(point: EntryPoint, metadata: Any) -> Plugin:
    """Name an entry point's module and package, without importing the module."""
    module = point.value.partition(":")[0].strip()
    package = metadata.get("Name") or module
    names = frozenset(normalise_package_name(name) for name in (point.name, module, package))
    short_names = {name.removeprefix(f"{FIRST_PARTY_PACKAGE}-") for name in names}
    return Plugin(module, package, metadata.get("Version") or "", names | short_names)


def _is_disabled(plugin: Plugin, disabled_names: set[str]) -> bool:
    if plugin.names & disabled_names:
        return True
    return (
        _THIRD_PARTY in disabled_names
        and normalise_package_name(plugin.package) != FIRST_PARTY_PACKAGE
    )


def _warn_of_unusable(plugin: Plugin) -> None:
    log.warning(
        "The plugin %s is not used, because %s. To hide this warning, uninstall %s or set %s=%s.",
        plugin.module,
        plugin.left_out,
        plugin.package,
        DISABLE_VARIABLE,
        plugin.module,
    )


def _load(plugin: Plugin, point: EntryPoint) -> Plugin:
    """Import the module. Return the plugin with its offers, or with why it cannot be used."""
    try:
        with redirect_stdout(sys.stderr):  # what a plugin prints must not spoil --json
            module = point.load()
            api = getattr(module, "OMNI_FM_API", None)
            if api not in (None, API_VERSION):
                return replace(plugin, left_out=_describe_api_mismatch(api))
            offers = _collect_offers(module, point.name)
    except (Exception, SystemExit) as error:
        return replace(plugin, left_out=f"it fails to load ({describe_error(error)})")
    # Only a module that is a folder has __path__.
    folders = getattr(sys.modules.get(point.module), "__path__", ())
    return replace(plugin, offers=offers, api=api, folder=next(map(Path, folders), None))


def _describe_api_mismatch(api: object) -> str:
    plugin_is_newer = isinstance(api, int) and api > API_VERSION
    outdated = "omni-fm" if plugin_is_newer else "the plugin"
    return (
        f"it is built for version {api!r} of the plugin API, and this "
        f"omni-fm has version {API_VERSION} (upgrade {outdated})"
    )


def _collect_offers(module: object, name: str) -> tuple[tuple[Kind, Registration], ...]:
    # Each module gets a manager to itself, so that an error in its hooks affects no other module.
    manager = pluggy.PluginManager(ENTRY_POINT_GROUP)
    manager.add_hookspecs(Hooks)
    manager.register(module, name)
    manager.check_pending()  # refuses a hook whose name is misspelt
    offers: list[tuple[Kind, Registration]] = []
    for kind in get_args(Kind):
        hook = getattr(manager.hook, f"omni_fm_{kind}s")
        for registrations in hook():
            offers += [(kind, registration) for registration in registrations]
    for kind, registration in offers:
        _check_registration(kind, registration)
    return tuple(offers)


def _check_registration(kind: Kind, registration: object) -> None:
    if not isinstance(registration, Registration):
        raise TypeError(f"omni_fm_{kind}s should return a list of Registration")
    texts = (registration.name, registration.summary, registration.factory)
    if not all(isinstance(text, str) for text in texts):
        raise TypeError("a Registration's name, summary and factory should be strings")
    if not (isinstance(registration.options, type) and issubclass(registration.options, Options)):
        raise TypeError(f"the options of {registration.name} should be a subclass of Options")


def describe_error(error: BaseException) -> str:
    """Return an exception's type and text as one short line, to quote in a message."""
    return " ".join(f"{type(error).__name__}: {error}".split())[:_MAX_ERROR_LENGTH]
