"""Declare the arguments and options that several commands share, as annotated types for typer.

A *recipe* is a YAML file with a run's settings. A *shard spec* is one that says how recordings are
cut into windows, and a *shard set* is a folder of those windows. A *shipped* file is one that comes
with omni-fm or with a plugin.
"""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer


class ModalityName(enum.StrEnum):
    """The choices of ``--modality``, which typer needs as an enum."""

    scalp = "scalp"
    ieeg = "ieeg"


def value_of(modality: ModalityName | None) -> Any:
    """Return the plain string of a modality, or None if none was given."""
    return None if modality is None else modality.value


def argument(metavar: str, help: str) -> Any:
    """Declare a positional argument. ``metavar`` stands for its value in ``--help``."""
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def option(flag: str, metavar: str, help: str) -> Any:
    """Declare a flag that takes a value. ``metavar`` stands for that value in ``--help``."""
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


Recipe = Annotated[str, argument("RECIPE", "A shipped recipe's name, or a YAML file.")]
ModelFolder = Annotated[str, argument("MODEL", "A model folder, or OWNER/NAME on the Hub.")]
Overrides = Annotated[list[str] | None, argument("[KEY=VALUE]...", "Settings to override.")]
Shards = Annotated[list[str], option("--shards", "DIR...", "Shard sets: folders or URLs.")]
Run = Annotated[Path, option("--out", "RUN", "The run's folder. The same command resumes.")]
Nproc = Annotated[int, option("--nproc", "N", "Processes on this machine, one per GPU.")]
Spec = Annotated[
    str | None, option("--spec", "NAME|FILE", "A shipped shard spec's name, or a YAML file.")
]
Modality = Annotated[
    ModalityName | None, typer.Option(help="The kind of EEG. Needed if the files do not show it.")
]
Workers = Annotated[
    int | None, option("--workers", "N", "Worker processes. By default, one per core.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
