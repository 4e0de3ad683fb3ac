"""Puts numbers and users' words into Markdown and spreadsheets, where the words stay words."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from omni_fm.storage import atomic


def score_text(value: float | None) -> str:
    return "undefined" if value is None else f"{value:,.3f}"


def interval_text(low: float | None = None, high: float | None = None) -> str:
    return "undefined" if low is None else f"{score_text(low)} to {score_text(high)}"


def cell_text(value: object) -> str:
    if value is None or isinstance(value, float):
        return score_text(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(value: object) -> str:
    return re.sub(r"([\\`*_\[\]<>|#&~$])", r"\\\1", " ".join(str(value).split()))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    for number, row in enumerate([header, *rows]):
        yield f"| {' | '.join(map(markdown, row))} |"
        if number == 0:
            yield "|---" * len(header) + "|"


def write_sheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a ``.csv`` or ``.tsv`` file. Text that a spreadsheet would compute gets a leading '."""
    tabs = path.suffix == ".tsv"

    def cell(value: object) -> object:
        if value is None or value != value:
            return "n/a" if tabs else ""
        if isinstance(value, str):
            return re.sub(r"^(?=\s*[=+@-])", "'", re.sub(r"[\x00-\x1f]", " ", value))
        return float(f"{value:.12g}") if isinstance(value, float) else value

    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t" if tabs else ",", lineterminator="\n")
        writer.writerow(map(cell, header))
        writer.writerows(map(cell, row) for row in rows)
