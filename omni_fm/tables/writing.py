"""Format numbers and users' text for Markdown and for spreadsheets.

Text from users, such as a channel name or an event label, is escaped. So it can never act as
markup in a page or as a formula in a spreadsheet.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from omni_fm.storage import atomic

_MARKDOWN_SPECIAL = re.compile(r"([\\`*_\[\]<>|#&~$])")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
_FORMULA_START = re.compile(r"\s*[=+@-]")


def score_text(value: float | None) -> str:
    """Format a score with three decimals. None becomes "undefined"."""
    return "undefined" if value is None else f"{value:,.3f}"


def interval_text(low: float | None = None, high: float | None = None) -> str:
    """Format an interval, as in "0.712 to 0.845". Without bounds it is "undefined"."""
    return "undefined" if low is None else f"{score_text(low)} to {score_text(high)}"


def cell_text(value: object) -> str:
    """Format a table's cell: a float or None as a score, an int with thousands separators."""
    if value is None or isinstance(value, float):
        return score_text(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def escape_markdown(value: object) -> str:
    """Return the value as one line of text, with Markdown's special characters escaped."""
    one_line = " ".join(str(value).split())
    return _MARKDOWN_SPECIAL.sub(r"\\\1", one_line)


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """Yield the lines of a Markdown table. Every cell is escaped."""
    yield _markdown_row(header)
    yield "|---" * len(header) + "|"
    for row in rows:
        yield _markdown_row(row)


def _markdown_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(escape_markdown, cells))} |"


def write_sheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a ``.csv`` or ``.tsv`` file atomically.

    Text that a spreadsheet would run as a formula gets a leading apostrophe. None and NaN are
    written as n/a in a TSV file, as BIDS requires, and as an empty cell in a CSV file.
    """
    is_tsv = path.suffix == ".tsv"
    missing_text = "n/a" if is_tsv else ""
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t" if is_tsv else ",", lineterminator="\n")
        writer.writerow(_sheet_cell(name, missing_text) for name in header)
        for row in rows:
            writer.writerow(_sheet_cell(value, missing_text) for value in row)


def _sheet_cell(value: object, missing_text: str) -> object:
    if value is None or value != value:  # only NaN differs from itself
        return missing_text
    if isinstance(value, str):
        text = _CONTROL_CHARACTER.sub(" ", value)
        return f"'{text}" if _FORMULA_START.match(text) else text
    if isinstance(value, float):
        # Twelve digits hide rounding noise, such as that of 0.30000000000000004.
        return float(f"{value:.12g}")
    return value
