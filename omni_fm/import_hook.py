"""Register omni-fm's exported models with ``transformers.AutoModel``, once that is imported.

Importing transformers takes seconds, so ``import omni_fm`` must not do it. Instead it installs an
import hook, which makes the registration when the user's program imports the Auto classes.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_AUTO_CONFIG_MODULE = "transformers.models.auto.configuration_auto"


def _register() -> None:
    """Import the module that registers omni-fm's classes as a side effect."""
    try:
        importlib.import_module("omni_fm.exporting.auto_config")
    except Exception as error:  # whatever is wrong here must not break transformers itself
        import logging

        logging.getLogger(__name__).warning("AutoModel cannot load omni-fm's exports: %r", error)


class _AutoConfigFinder:
    """Finds one module as Python would, and has ``_register`` run after that module has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _AUTO_CONFIG_MODULE:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec and spec.loader:
            original_exec_module = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                original_exec_module(module)
                _register()

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


def install() -> None:
    """Register now if transformers is already imported, and otherwise install the hook."""
    if _AUTO_CONFIG_MODULE in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _AutoConfigFinder())
