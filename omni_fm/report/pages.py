"""Write ``report.html`` from a template.

A page is one file that can be shared as it is: its figures are embedded, it has no script, and it
loads nothing from the network. Text is escaped, so names from users' data cannot become HTML.
"""

from collections.abc import Iterable
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from omni_fm.logs import RECIPE
from omni_fm.report import figures
from omni_fm.storage import write_text
from omni_fm.tables.writing import cell_text, interval_text

REPORT = "report.html"

# A figure for a page, as (title, caption, figure).
TitledFigure = tuple[str, str, Figure]

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["cell"] = cell_text
_TEMPLATES.filters["interval"] = lambda bounds: interval_text(*bounds)


def render_figures(titled_figures: Iterable[TitledFigure]) -> list[dict[str, str]]:
    """Turn figures into the ``title``, ``caption`` and image ``uri`` that the templates show.

    Pass a generator. Its figures are then created inside this function, in the pages' style.
    """
    with figures.style():
        return [
            {"title": title, "caption": caption, "uri": figures.data_uri(figure)}
            for title, caption, figure in titled_figures
        ]


def write_page(out: Path, template: str, **values: object) -> None:
    """Fill in a template, and write the page into the folder ``out``.

    If the folder has a ``recipe.yaml`` (the run's settings), the template also gets its text.
    """
    recipe_path = out / RECIPE
    if recipe_path.exists():
        values["recipe"] = recipe_path.read_text(encoding="utf-8")
    write_text(out / REPORT, _TEMPLATES.get_template(template).render(values))
