"""The plugin under test, and the simulated data that it is tried on."""

import atexit
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from omni_fm.extension import registry
from omni_fm.extension.hooks import Kind
from omni_fm.extension.options import Choice
from omni_fm.simulation.cohort import simulate
from omni_fm.workflows.shard import shard


def require(holds: object, advice: str) -> None:
    if not holds:
        raise AssertionError(advice)


@dataclass(frozen=True)
class Candidate:
    entry: registry.Entry
    options: Mapping[str, Any]
    input: Path | None

    def choice(self, **usual: Any) -> Choice:
        """The ``usual`` options apply where it has them, and the user has not given them."""
        kind, _, offer = self.entry
        known = {key: value for key, value in usual.items() if key in offer.options.model_fields}
        choice = Choice(name=offer.name, **(known | dict(self.options)))
        return registry.resolve(kind, choice, "Its options", "")

    def build(self, contract: type, *arguments: object) -> Any:
        built = registry.build(self.entry.kind, self.choice(), *arguments)
        require_instance(built, contract)
        return built


def require_instance(built: object, contract: type) -> None:
    require(
        isinstance(built, contract),
        f"It gives a {type(built).__name__}. Give an omni_fm.extension.{contract.__name__}.",
    )


Checks = dict[Kind, list[Callable[[Candidate], None]]]


def new_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="omni-fm-check-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def simulated_corpus() -> Path:
    return simulate(new_folder() / "cohort", scalp=3, ieeg=0, channels=4, scalp_seconds=240)


@cache
def simulated_shards() -> Path:
    out = new_folder() / "shards"
    shard(simulated_corpus(), out, overrides={"window": 4}, workers=1)
    return out
