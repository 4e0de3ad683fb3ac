"""Print a command's output, and lay out the tables and lists that several commands share."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import typer

from omni_fm.extension.errors import listing
from omni_fm.progress import printable
from omni_fm.tables.writing import cell_text

# What a function of ``omni_fm`` returns, or one part of that.
Results = Mapping[str, Any]

MAX_ROWS = 20  # of a table or a list that `omni-fm inspect` prints
PREVIEW_ROWS = 5  # printed of a table or a list that an output file holds in full
_MAX_COUNTS = 12  # the most items on the line that count_lines yields
_STATUS_DONE_WITH_SKIPS = 3


def print_lines(lines: Iterable[str]) -> None:
    """Print lines on standard output, without any control characters in them."""
    print(printable("\n".join(lines)))


def print_json(content: object) -> None:
    """Print JSON on standard output."""
    print_lines([json.dumps(content, indent=1)])


def exit_if_skipped(reasons: Mapping[str, str], title: str = "Skipped {:,} recording(s):") -> None:
    """If anything was skipped, list it with the reasons on standard error, and exit with status 3.

    ``title`` is formatted with the number of skipped things.
    """
    if not reasons:
        return
    lines = [title.format(len(reasons))]
    lines += [f"  {name}: {reason}" for name, reason in reasons.items()]
    print(printable("\n".join(lines)), file=sys.stderr)
    raise typer.Exit(_STATUS_DONE_WITH_SKIPS)


def table_lines(rows: Sequence[Results], max_rows: int | None = None) -> Iterator[str]:
    """Lay out rows as a table. Text is aligned to the left of its column, and numbers right."""
    if not rows:
        return
    header = list(rows[0])
    body = [[cell_text(row.get(column)) for column in header] for row in rows[:max_rows]]
    widths = [max(map(len, cells)) for cells in zip(header, *body, strict=True)]
    alignments = ["<" if isinstance(rows[0][column], str) else ">" for column in header]
    for cells in [header, *body]:
        padded_cells = [
            f"{cell:{alignment}{width}}"
            for cell, alignment, width in zip(cells, alignments, widths, strict=True)
        ]
        yield "  ".join(padded_cells).rstrip()
    if max_rows and len(rows) > max_rows:
        yield f"… and {len(rows) - max_rows:,} more; --json lists all"


def lines_of_counts(title: str, counts: Mapping[str, int]) -> Iterator[str]:
    """Yield one line such as "Events: spike (12), seizure (2)", unless all the counts are 0."""
    items = [f"{name} ({count:,})" for name, count in counts.items() if count]
    if items:
        yield f"{title}: {listing(items, _MAX_COUNTS)}"


def lines_of_list(
    title: str, items: Mapping[str, Any], max_rows: int | None = MAX_ROWS
) -> Iterator[str]:
    """Yield a title and an indented "name: value" for each item, unless there are no items."""
    if not items:
        return
    yield f"{title}:"
    for name, value in list(items.items())[:max_rows]:
        yield f"  {name}: {value}"
    if max_rows and len(items) > max_rows:
        yield f"  … and {len(items) - max_rows:,} more; `omni-fm inspect --json` lists all"


def note_lines(notes: Iterable[str]) -> Iterator[str]:
    """Yield a line for each note."""
    for note in notes:
        yield f"Note: {note}"
