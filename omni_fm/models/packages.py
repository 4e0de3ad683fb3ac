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
    kinds = {"encoder", "adapter" if config.adapter else "objective", *also}
    for origin in (own for own in config.plugins if own.kind in kinds):
        offered = [plain(own.plugin.package) for own in registry.entries(origin.kind, origin.name)]
        what = f"{where} needs the {origin.kind} '{origin.name}' of the package {origin.package}"
        if not offered:
            raise InputError(f"{what}{_remedy(origin)}")
        if plain(origin.package) not in offered:
            log.warning("%s, and gets that of %s, which may differ.", what, offered[0])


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


def outside_packages(config: ModelConfig) -> list[str]:
    return sorted({own.package for own in config.plugins if plain(own.package) != OWN_PACKAGE})
