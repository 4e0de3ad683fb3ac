"""Makes ``transformers.AutoModel`` know omni-fm's exports, without importing transformers.

That import takes seconds, so the registration waits until the program makes it.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

_AWAITED = "transformers.models.auto.configuration_auto"


def _register() -> None:
    try:
        importlib.import_module("omni_fm.exporting.auto_config")
    except Exception as error:  # whatever is wrong here must not break transformers itself
        import logging

        logging.getLogger(__name__).warning("AutoModel cannot load omni-fm's exports: %r", error)


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == _AWAITED else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def exec_module(module: ModuleType) -> None:
                execute(module)
                _register()

            spec.loader.exec_module = exec_module  # type: ignore[method-assign]
        return spec


def install() -> None:
    if _AWAITED in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _Finder())
