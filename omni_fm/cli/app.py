"""Define the program ``omni-fm`` and its ``--version``. ``commands.py`` adds the commands."""

from typing import Annotated

import typer

import omni_fm

app = typer.Typer(
    help="Pretrain and fine-tune foundation models on epilepsy EEG. For research, not diagnosis.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(requested: bool) -> None:
    if requested:
        print(f"omni-fm {omni_fm.__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass  # typer needs this function to declare --version, whose callback does the work
