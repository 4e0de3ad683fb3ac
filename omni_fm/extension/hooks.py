"""Declare the pluggy hooks, one for each kind of plugin, and the registrations that they return.

A plugin's module marks a function with ``@hookimpl``, and gives it the name of one of the hooks in
``Hooks``. The function returns a ``Registration`` for each thing of that kind that it offers.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Protocol

import pluggy

from omni_fm.extension.options import Options

ENTRY_POINT_GROUP = "omni_fm"
# A plugin declares the version that it is built for as OMNI_FM_API. Without that, 1 is assumed.
API_VERSION = 1

Kind = Literal["source", "encoder", "objective", "task", "adapter", "baseline", "detector"]

hookspec = pluggy.HookspecMarker(ENTRY_POINT_GROUP)
hookimpl = pluggy.HookimplMarker(ENTRY_POINT_GROUP)


@dataclass(frozen=True)
class Importer:
    """The way in which ``omni-fm import`` converts the published weights of an encoder.

    Attributes
    ----------
    factory : str
        The function that converts them, as ``"module:callable"``. It is called as
        ``factory(options, tensors, checkpoint)``, with an instance of ``options``, the state dict
        that ``read_weights`` read, and the checkpoint's path as a string. It returns ``Imported``.
    options : subclass of Options
        The options that ``omni-fm import`` accepts as ``KEY=VALUE``. By default there are none.
    """

    factory: str
    options: type[Options] = Options


@dataclass(frozen=True)
class Registration:
    """One thing that a plugin offers, such as an encoder or a task.

    Attributes
    ----------
    name : str
        The name that recipes use. It must be unique among the installed things of its kind.
    summary : str
        One line for ``omni-fm plugins list``.
    factory : str
        The class or function that builds it, as ``"module:callable"``. That module is imported only
        when the name is used, so it may import torch. The factory is called with an instance of
        ``options``. A source also gets the input's ``Path``, an encoder a ``WindowShape``, and an
        objective an ``Encoder``.
    options : subclass of Options
        The options that a recipe may set. By default there are none.
    importer : Importer or None
        For an encoder, the way in which ``omni-fm import`` converts its published weights.

    Examples
    --------
    >>> from omni_fm.extension import Registration, hookimpl
    >>> @hookimpl
    ... def omni_fm_encoders():
    ...     return [Registration("my-net", "A small CNN", "my_package.network:MyNet")]
    """

    name: str
    summary: str
    factory: str
    options: type[Options] = Options
    importer: Importer | None = None


class Hooks(Protocol):
    """The hooks that a plugin's module may implement. All are optional."""

    @hookspec
    def omni_fm_sources(self) -> Iterable[Registration]:
        """List sources, each built as ``factory(options, input: Path) -> Source``."""

    @hookspec
    def omni_fm_encoders(self) -> Iterable[Registration]:
        """List encoders, each built as ``factory(options, shape: WindowShape) -> Encoder``."""

    @hookspec
    def omni_fm_objectives(self) -> Iterable[Registration]:
        """List objectives, each built as ``factory(options, encoder: Encoder) -> Objective``."""

    @hookspec
    def omni_fm_tasks(self) -> Iterable[Registration]:
        """List tasks, each built as ``factory(options) -> Task``."""

    @hookspec
    def omni_fm_adapters(self) -> Iterable[Registration]:
        """List adapters, each built as ``factory(options) -> Adapter``."""

    @hookspec
    def omni_fm_baselines(self) -> Iterable[Registration]:
        """List baselines, each built as ``factory(options) -> Baseline``."""

    @hookspec
    def omni_fm_detectors(self) -> Iterable[Registration]:
        """List detectors, each built as ``factory(options) -> Detector``."""
