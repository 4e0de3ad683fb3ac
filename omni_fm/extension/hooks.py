"""The pluggy hooks, one per kind of plugin."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Protocol

import pluggy

from omni_fm.extension.options import Options

ENTRY_POINT_GROUP = "omni_fm"
# A plugin declares the version that it is built for, as OMNI_FM_API. One that does not has 1.
API_VERSION = 1

Kind = Literal["source", "encoder", "objective", "task", "adapter", "baseline", "detector"]

hookspec = pluggy.HookspecMarker(ENTRY_POINT_GROUP)
hookimpl = pluggy.HookimplMarker(ENTRY_POINT_GROUP)


@dataclass(frozen=True)
class Importer:
    """How ``omni-fm import`` reads an encoder's published weights.

    ``factory`` is ``"module:callable"``: ``factory(options, tensors, checkpoint) -> Imported``.
    """

    factory: str
    options: type[Options] = Options


@dataclass(frozen=True)
class Registration:
    """One thing that a plugin offers.

    ``factory`` is ``"module:callable"``. It is imported only when the name is used, and is
    called with an instance of ``options``, then with the arguments that its hook lists.
    """

    name: str
    summary: str
    factory: str
    options: type[Options] = Options
    importer: Importer | None = None  # of an encoder


class Hooks(Protocol):
    @hookspec
    def omni_fm_sources(self) -> Iterable[Registration]:
        """``factory(options, input: Path) -> Source``"""

    @hookspec
    def omni_fm_encoders(self) -> Iterable[Registration]:
        """``factory(options, shape: WindowShape) -> Encoder``"""

    @hookspec
    def omni_fm_objectives(self) -> Iterable[Registration]:
        """``factory(options, encoder: Encoder) -> Objective``"""

    @hookspec
    def omni_fm_tasks(self) -> Iterable[Registration]:
        """``factory(options) -> Task``"""

    @hookspec
    def omni_fm_adapters(self) -> Iterable[Registration]:
        """``factory(options) -> Adapter``"""

    @hookspec
    def omni_fm_baselines(self) -> Iterable[Registration]:
        """``factory(options) -> Baseline``"""

    @hookspec
    def omni_fm_detectors(self) -> Iterable[Registration]:
        """``factory(options) -> Detector``"""
