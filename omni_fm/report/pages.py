"""Writes ``report.html``: one file with no script, that loads nothing from anywhere."""

from collections.abc import Iterable
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from omni_fm.logs import RECIPE
from omni_fm.report import figures
from omni_fm.storage import write_text
from omni_fm.tables.writing import cell_text, interval_text

REPORT = "report.html"

# A title, a caption and a figure.
Titled = tuple[str, str, Figure]

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_PAGES.filters |= {"cell": cell_text, "interval": lambda bounds: interval_text(*bounds)}


def drawn(titled: Iterable[Titled]) -> list[dict[str, str]]:
    """Take a generator, so that its figures are made in the pages' style."""
    with figures.style():
        return [
            {"title": title, "caption": caption, "uri": figures.data_uri(figure)}
            for title, caption, figure in titled
        ]


def write_page(out: Path, template: str, **values: object) -> None:
    if (recipe := out / RECIPE).exists():
        values["recipe"] = recipe.read_text(encoding="utf-8")
    write_text(out / REPORT, _PAGES.get_template(template).render(values))
