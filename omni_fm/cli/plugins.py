"""Define the commands under ``omni-fm plugins``. A command's docstring is its help text."""

from pathlib import Path
from typing import Annotated

import typer

import omni_fm
from omni_fm.cli import plugin_views
from omni_fm.cli.parameters import Json, Overrides, argument, option
from omni_fm.cli.printing import print_json, print_lines, table_lines
from omni_fm.extension.errors import InputError

app = typer.Typer(
    help="List, describe, create and check plugins.", no_args_is_help=True, rich_markup_mode=None
)


@app.command("list")
def list_plugins(as_json: Json = False) -> None:
    """List what the installed plugins offer."""
    rows = omni_fm.list_plugins()
    if as_json:
        print_json(rows)
    else:
        print_lines(table_lines(rows))


@app.command()
def show(
    name: Annotated[str, argument("NAME", "A name from `omni-fm plugins list`.")],
    as_json: Json = False,
) -> None:
    """Describe a plugin and each of its options."""
    from omni_fm.extension.description import describe_plugins  # here, so that --help stays quick

    plugins = describe_plugins(name)
    if as_json:
        print_json(plugins)
    else:
        print_lines(plugin_views.show_lines(plugins))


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
    files = omni_fm.new_plugin(name, out, kind=kind)
    print_lines(plugin_views.new_plugin_lines(files, name, out))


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
    if as_json:
        print_json(rows)
    else:
        print_lines(plugin_views.check_lines(rows))
    n_failed = sum(row["result"] == "failed" for row in rows)
    if n_failed:
        raise InputError(f"{name} fails {n_failed} check(s). Each says what to change.")
