"""Declare the pluggy hooks, one for each kind of plugin, and the registrations that they return.

A plugin's module marks a function with ``@hookimpl``, and gives it the name of one of the hooks in
``Hooks``. The function returns a ``Registration`` for each thing of that kind that it offers.

There are seven kinds of plugin:

- A *source* finds and reads the recordings of a corpus. It is a reader of files, and has nothing
  to do with source localisation.
- An *encoder* is a network that turns a window of signal into an embedding.
- An *objective* computes a training loss with an encoder.
- A *task* labels the windows, and says what is scored.
- An *adapter* is any method of fitting an encoder to a task, such as a linear probe, LoRA or full
  fine-tuning.
- A *baseline* is a classical estimator, which is scored beside the model.
- A *detector* finds events, such as spikes, by a rule and without training.

A *recipe* is the YAML file with a run's settings. It chooses plugins by name, and sets their
*options*, which each plugin declares as a subclass of the pydantic model ``Options``.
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
        that ``read_weights`` read, and the checkpoint's path as a string. It returns an
        ``Imported``: the converted weights, with the encoder's options and its training history.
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
        ``options``. Three kinds get a second argument. A source gets the ``Path`` of the file or
        folder to read. An encoder gets a ``WindowShape``, which holds the windows' number of
        channels, length and sampling rate. An objective gets the ``Encoder`` to train.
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
