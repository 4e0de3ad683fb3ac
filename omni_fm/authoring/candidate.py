"""Provide what all plugin checks share: the plugin under test, and simulated data to try it on.

A *check* tests that a plugin behaves as omni-fm expects. A *source* is a plugin that reads the
recordings of a corpus. A *task* is a plugin that labels the windows of a *shard set*, which is a
folder of windows that ``omni-fm shard`` wrote. A plugin's *factory* is the class or function that
builds it.
"""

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


def require(condition: object, advice: str) -> None:
    """Fail a check unless the condition is true. Unlike ``assert``, this survives ``python -O``."""
    if not condition:
        raise AssertionError(advice)


@dataclass(frozen=True)
class Candidate:
    """The plugin that is being checked.

    Attributes
    ----------
    entry : registry.Entry
        Its kind, its package and its registration.
    options : mapping
        The options that the user has set.
    input : Path or None
        The user's corpus for a source, or shard set for a task, in place of simulated data.
    """

    entry: registry.Entry
    options: Mapping[str, Any]
    input: Path | None

    def choice(self, **defaults: Any) -> Choice:
        """Return the plugin's name with its validated options.

        Each of ``defaults`` applies if the plugin has that option, and the user has not set it.
        """
        registration = self.entry.registration
        option_names = registration.options.model_fields
        options = {key: value for key, value in defaults.items() if key in option_names}
        options.update(self.options)
        choice = Choice(name=registration.name, **options)
        where = f"The options of {registration.name}"
        return registry.resolve(self.entry.kind, choice, where, section="")

    def build(self, contract: type, *arguments: object) -> Any:
        """Call the plugin's factory, and require that it returns an instance of ``contract``."""
        instance = registry.build(self.entry.kind, self.choice(), *arguments)
        require_instance(instance, contract)
        return instance


def require_instance(value: object, contract: type) -> None:
    require(
        isinstance(value, contract),
        f"The plugin gives a {type(value).__name__}. Give an "
        f"omni_fm.extension.{contract.__name__}.",
    )


# The checks for each kind of plugin. Users see a function's name as the title of its check.
ChecksByKind = dict[Kind, list[Callable[[Candidate], None]]]


def new_folder() -> Path:
    """Make a temporary folder, which is deleted when the process exits."""
    folder = tempfile.mkdtemp(prefix="omni-fm-check-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def simulated_corpus() -> Path:
    """Return a BIDS dataset of three simulated subjects with scalp EEG."""
    return simulate(new_folder() / "cohort", scalp=3, ieeg=0, channels=4, scalp_seconds=240)


@cache
def simulated_shards() -> Path:
    """Return a shard set of the simulated corpus, with windows of 4 seconds."""
    out = new_folder() / "shards"
    shard(simulated_corpus(), out, overrides={"window": 4}, workers=1)
    return out
