"""The commands under ``omni-fm plugins``."""

import json
from pathlib import Path
from typing import Annotated

import typer

import omni_fm
from omni_fm.cli import views
from omni_fm.cli.parameters import (
    Json,
    Overrides,
    argument,
    option,
    show,
)
from omni_fm.extension.errors import InputError

app = typer.Typer(
    help="List, start and check plugins.", no_args_is_help=True, rich_markup_mode=None
)


@app.command("list")
def list_plugins(as_json: Json = False) -> None:
    """List what the installed plugins offer."""
    offered = omni_fm.list_plugins()
    show([json.dumps(offered, indent=1)] if as_json else views.table(offered))


@app.command()
def new(
    name: Annotated[str, argument("NAME", "The name that recipes will use.")],
    out: Annotated[Path, option("--out", "DIR", "A new or empty folder.")],
    kind: Annotated[
        str,
        option(
            "--kind",
            "KIND",
            "source, encoder (the default), objective, task, adapter, baseline or detector.",
        ),
    ] = "encoder",
) -> None:
    """Write a working package with one plugin."""
    show(views.scaffolded(omni_fm.new_plugin(name, out, kind=kind), name, out))


@app.command()
def check(
    name: Annotated[str, argument("NAME", "A plugin's name, or its package's.")],
    overrides: Overrides = None,
    input: Annotated[
        Path | None, option("--input", "PATH", "A corpus for a source, or a shard set for a task.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Test a plugin against its contract."""
    rows = omni_fm.check_plugin(name, input=input, overrides=overrides or ())
    show([json.dumps(rows, indent=1)] if as_json else views.checked(rows))
    if failed := [row["check"] for row in rows if row["result"] == "failed"]:
        raise InputError(f"{name} fails {len(failed)} check(s). Each says what to change.")
