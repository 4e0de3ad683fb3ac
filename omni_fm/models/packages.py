"""Record which packages a model's plugins came from, and check for them when it is loaded.

A plugin has a *kind*. To build a model's network, the plugins of two kinds are needed: the encoder,
and either the adapter (after fine-tuning) or the objective (after pretraining). ``more_kinds`` adds
kinds that the caller needs too, such as the task and the baselines for scoring.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension import registry
from omni_fm.extension.discovery import (
    FIRST_PARTY_PACKAGE,
    installed_plugins,
    normalise_package_name,
)
from omni_fm.extension.errors import InputError
from omni_fm.extension.hooks import Kind
from omni_fm.models.config import ModelConfig, PluginOrigin, read_config

log = logging.getLogger(__name__)


def with_plugin_origins(config: ModelConfig) -> ModelConfig:
    """Fill in ``config.plugins`` from the packages that are installed now."""
    origins = [
        PluginOrigin(
            kind=kind, name=name, package=entry.plugin.package, version=entry.plugin.version
        )
        for kind, name in _plugins_named(config)
        for entry in registry.entries(kind, name)
    ]
    return config.model_copy(update={"plugins": origins})


def usable_config(folder: Path, *more_kinds: Kind) -> ModelConfig:
    """Read a config, and check that the plugins of its network and of ``more_kinds`` exist."""
    config = read_config(folder)
    require_plugins(config, str(folder), *more_kinds)
    return config


def require_plugins(config: ModelConfig, where: str, *more_kinds: Kind) -> None:
    """Raise an error if a plugin that the model needs is missing.

    Warn if the plugin now comes from another package, or from another version of a third party's
    package. ``where`` names the model in the messages.
    """
    for origin in _needed_plugins(config, *more_kinds):
        providers = [entry.plugin for entry in registry.entries(origin.kind, origin.name)]
        requirement = (
            f"{where} needs the {origin.kind} '{origin.name}' of the package {origin.package}"
        )
        if not providers:
            raise InputError(f"{requirement}{_cause_and_remedy(origin)}")
        provider = providers[0]
        is_other_package = normalise_package_name(provider.package) != normalise_package_name(
            origin.package
        )
        # omni-fm's plugins give the same output in every release. A third party's may not.
        is_other_version = provider.version != origin.version and _is_third_party(provider.package)
        if is_other_package or is_other_version:
            log.warning(
                "%s %s, and gets that of %s %s. The model's output may differ.",
                requirement,
                origin.version,
                provider.package,
                provider.version,
            )


def third_party_packages(config: ModelConfig, *more_kinds: Kind) -> set[str]:
    """Name the packages, other than omni-fm, that the network and ``more_kinds`` need."""
    packages = {origin.package for origin in _needed_plugins(config, *more_kinds)}
    return set(filter(_is_third_party, packages))


def _is_third_party(package: str) -> bool:
    return normalise_package_name(package) != FIRST_PARTY_PACKAGE


def _plugins_named(config: ModelConfig) -> Iterator[tuple[Kind, str]]:
    """Yield the kind and the name of each plugin in the config."""
    kinds: tuple[Kind, ...] = ("encoder", "objective", "adapter", "task")
    for kind in kinds:
        if choice := getattr(config, kind):
            yield kind, choice.name
    for saved in config.baselines:
        yield "baseline", saved.baseline.name


def _needed_plugins(config: ModelConfig, *more_kinds: Kind) -> list[PluginOrigin]:
    kinds = {"encoder", "adapter" if config.adapter else "objective", *more_kinds}
    return [origin for origin in config.plugins if origin.kind in kinds]


def _cause_and_remedy(origin: PluginOrigin) -> str:
    """Return the end of the message on a missing plugin: why it is missing, and what to do."""
    plugins = [
        plugin
        for plugin in installed_plugins()
        if normalise_package_name(plugin.package) == normalise_package_name(origin.package)
    ]
    for plugin in plugins:
        if plugin.left_out:  # the reason why an installed plugin is not in use
            return f", which is left out because {plugin.left_out}."
    if plugins:
        return (
            f". Version {plugins[0].version} is installed, and does not offer that. Install "
            f"version {origin.version}, which made the model."
        )
    return (
        f" (version {origin.version} made it), which is not installed. If you trust that "
        f"package, run: pip install {origin.package}"
    )
