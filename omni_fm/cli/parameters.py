"""The arguments and options that several commands share, and how they print."""

import enum
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from omni_fm.progress import printable


class ModalityName(enum.StrEnum):
    scalp = "scalp"
    ieeg = "ieeg"


def argument(name: str, help: str) -> Any:
    return typer.Argument(metavar=name, help=help, show_default=False)


def option(flag: str, name: str, help: str) -> Any:
    return typer.Option(flag, metavar=name, help=help, show_default=False)


Recipe = Annotated[str, argument("RECIPE", "A shipped recipe's name, or a YAML file.")]
ModelFolder = Annotated[str, argument("MODEL", "A model folder, or OWNER/NAME on the Hub.")]
Overrides = Annotated[list[str] | None, argument("[KEY=VALUE]...", "Settings to override.")]
Shards = Annotated[list[str], option("--shards", "DIR...", "Shard sets: folders or URLs.")]
Run = Annotated[Path, option("--out", "RUN", "The run's folder. The same command resumes.")]
Nproc = Annotated[int, option("--nproc", "N", "Processes on this machine, one per GPU.")]
Spec = Annotated[str | None, option("--spec", "NAME|FILE", "A shipped spec, or a YAML file.")]
Modality = Annotated[ModalityName | None, typer.Option(help="Needed if the files do not show it.")]
Workers = Annotated[int | None, option("--workers", "N", "By default, one per core.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def value_of(name: ModalityName | None) -> Any:
    return name and name.value


def show(lines: Any) -> None:
    print(printable("\n".join(lines)))


def list_skipped(skipped: dict[str, str], title: str = "Skipped {:,} recording(s):") -> None:
    if skipped:
        lines = [f"  {name}: {reason}" for name, reason in skipped.items()]
        print(
            printable("\n".join([title.format(len(skipped)), *lines])),
            file=sys.stderr,
        )
        raise typer.Exit(3)
