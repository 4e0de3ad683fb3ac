"""Keeps with a model the packages that its plugins came from, and names one that is missing."""

import logging
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import registry
from omni_fm.extension.discovery import OWN_PACKAGE, installed, plain
from omni_fm.extension.errors import InputError
from omni_fm.extension.hooks import Kind
from omni_fm.models.config import ModelConfig, Origin, read_config

log = logging.getLogger(__name__)


def _named(config: ModelConfig) -> Iterator[tuple[Kind, str]]:
    kinds: tuple[Kind, ...] = ("encoder", "objective", "adapter", "task")
    yield from ((kind, choice.name) for kind in kinds if (choice := getattr(config, kind)))
    yield from (("baseline", saved.baseline.name) for saved in config.baselines)


def recorded(config: ModelConfig) -> ModelConfig:
    origins = [
        Origin(kind=kind, name=name, package=entry.plugin.package, version=entry.plugin.version)
        for kind, name in _named(config)
        for entry in registry.entries(kind, name)
    ]
    return config.model_copy(update={"plugins": origins})


def usable_config(folder: Path, *also: Kind) -> ModelConfig:
    """Read a config whose network, and whose plugins of the kinds ``also``, are installed."""
    config = read_config(folder)
    require_plugins(config, str(folder), *also)
    return config


def require_plugins(config: ModelConfig, where: str, *also: Kind) -> None:
    for origin in _needed(config, *also):
        offered = [own.plugin for own in registry.entries(origin.kind, origin.name)]
        what = f"{where} needs the {origin.kind} '{origin.name}' of the package {origin.package}"
        if not offered:
            raise InputError(f"{what}{_remedy(origin)}")
        # omni-fm's own plugins keep their answers from release to release. Another's may not.
        found = offered[0]
        if plain(found.package) != plain(origin.package) or (
            found.version != origin.version and plain(found.package) != OWN_PACKAGE
        ):
            log.warning(
                "%s %s, and gets that of %s %s. Its answers may differ.",
                *(what, origin.version, found.package, found.version),
            )


def _needed(config: ModelConfig, *also: Kind) -> list[Origin]:
    kinds = {"encoder", "adapter" if config.adapter else "objective", *also}
    return [origin for origin in config.plugins if origin.kind in kinds]


def _remedy(origin: Origin) -> str:
    there = [plugin for plugin in installed() if plain(plugin.package) == plain(origin.package)]
    if reason := next(filter(None, (plugin.left_out for plugin in there)), None):
        return f", which is left out, as {reason}."
    if there:
        return (
            f". Its version {there[0].version} is installed, and does not offer that. Install "
            f"version {origin.version}, which made the model."
        )
    return (
        f" (version {origin.version} made it), which is not installed. If you trust that "
        f"package, run: pip install {origin.package}"
    )


def outside_packages(config: ModelConfig, *also: Kind) -> set[str]:
    return {own.package for own in _needed(config, *also) if plain(own.package) != OWN_PACKAGE}
