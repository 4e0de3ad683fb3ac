"""Loads the installed plugins. One that cannot be used is reported, and takes no other down."""

import logging
import os
import re
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, get_args

import pluggy

from omni_fm.extension.errors import unknown
from omni_fm.extension.hooks import API_VERSION, ENTRY_POINT_GROUP, Hooks, Kind, Registration
from omni_fm.extension.options import Options

log = logging.getLogger(__name__)

DISABLE = "OMNI_FM_DISABLE_PLUGINS"
OWN_PACKAGE = "omni-fm"
_THIRD_PARTY = "third-party"


@dataclass(frozen=True)
class Plugin:
    """One entry point. ``package`` is what pip installs, and ``left_out`` says why it is unused."""

    module: str
    package: str
    version: str
    names: frozenset[str]  # all that a user may call it, as ``plain`` spells them
    offers: tuple[tuple[Kind, Registration], ...] = ()
    folder: Path | None = None  # which may hold recipes and specs
    api: int | None = None  # as it declares it
    left_out: str | None = None

    def __str__(self) -> str:
        same = plain(self.module) == plain(self.package)
        return self.module if same else f"{self.module} of {self.package}"


def plain(name: str) -> str:
    """Spell a package's name as pip compares it."""
    return re.sub(r"[-_.]+", "-", name.strip()).lower()


@cache
def installed() -> list[Plugin]:
    off = set(map(plain, re.findall(r"[^,\s]+", os.environ.get(DISABLE, ""))))
    points = sorted(entry_points(group=ENTRY_POINT_GROUP), key=lambda point: point.value)
    metadata = {dist: dist.metadata for dist in {point.dist for point in points} if dist}
    plugins = []
    for point in points:
        about: Any = metadata[point.dist] if point.dist else {}
        module = point.value.partition(":")[0].strip()
        package = about.get("Name") or module
        names = frozenset(map(plain, (point.name, module, package)))
        names |= {name.removeprefix(f"{OWN_PACKAGE}-") for name in names}
        if names & off or (_THIRD_PARTY in off and plain(package) != OWN_PACKAGE):
            found = {"left_out": f"{DISABLE} turns it off"}
        elif reason := (found := _load(point)).get("left_out"):
            log.warning(
                "The plugin %s is left out, as %s. To hide this, uninstall %s or set %s=%s.",
                *(module, reason, package, DISABLE, module),
            )
        plugins.append(Plugin(module, package, about.get("Version") or "", names, **found))  # type: ignore[arg-type]
    known = {_THIRD_PARTY}.union(*(plugin.names for plugin in plugins))
    for name in sorted(off - known):
        log.warning("%s: %s", DISABLE, unknown("plugin", name, known))
    return plugins


def _load(point: EntryPoint) -> dict[str, Any]:
    try:
        with redirect_stdout(sys.stderr):  # what a plugin prints must not spoil --json
            module = point.load()
            api = getattr(module, "OMNI_FM_API", None)
            if api not in (None, API_VERSION):
                behind = "omni-fm" if isinstance(api, int) and api > API_VERSION else "the plugin"
                return {
                    "left_out": f"it is built for version {api!r} of the plugin API, and this "
                    f"omni-fm has version {API_VERSION} (upgrade {behind})"
                }
            offers = _offers(module, point.name)
    except (Exception, SystemExit) as error:
        return {"left_out": f"it fails to load ({one_line(error)})"}
    folders = getattr(sys.modules.get(point.module), "__path__", ())
    return {"offers": offers, "api": api, "folder": next(map(Path, folders), None)}


def _offers(module: object, name: str) -> tuple[tuple[Kind, Registration], ...]:
    manager = pluggy.PluginManager(ENTRY_POINT_GROUP)
    manager.add_hookspecs(Hooks)
    manager.register(module, name)
    manager.check_pending()
    offers = tuple(
        (kind, offer)
        for kind in get_args(Kind)
        for offered in getattr(manager.hook, f"omni_fm_{kind}s")()
        for offer in offered
    )
    for kind, offer in offers:
        if not isinstance(offer, Registration):
            raise TypeError(f"omni_fm_{kind}s should return a list of Registration")
        if not all(isinstance(own, str) for own in (offer.name, offer.summary, offer.factory)):
            raise TypeError("a Registration's name, summary and factory should be strings")
        if not (isinstance(offer.options, type) and issubclass(offer.options, Options)):
            raise TypeError(f"the options of {offer.name} should be a subclass of Options")
    return offers


def one_line(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:300]
