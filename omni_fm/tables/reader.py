"""Reads a table of facts (CSV, TSV or xlsx) in any of the forms that people save one in."""

import csv
import io
import logging
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Facts
from omni_fm.tables.numbers import decimal_marks, readings
from omni_fm.tables.text import read_text, require_content

log = logging.getLogger(__name__)

MAX_BYTES = 2**27
MAX_TITLE_ROWS = 30

_MISSING = {"", "n/a", "na", "nan", "null", "#n/a"}
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.I)

_Lines = Iterator[tuple[int, list[str]]]


@dataclass
class _Table:
    path: Path
    columns: dict[str, list[str]]
    delimiter: str

    def __post_init__(self) -> None:
        self._marks: dict[str, set[str]] = {}

    @cached_property
    def _all_marks(self) -> set[str]:
        return decimal_marks(cell for cells in self.columns.values() for cell in cells)

    def decimal_mark(self, column: str, text: str) -> str | None:
        """Decide how to read a cell such as 1,500, from its column or else from the table."""
        if column not in self._marks:
            self._marks[column] = decimal_marks(self.columns[column])
        marks = self._marks[column] or self._all_marks
        if marks:
            return min(marks) if len(marks) == 1 else None
        usual = "," if self.delimiter == ";" else "."
        return usual if usual in text else None


@dataclass(frozen=True)
class Row:
    """One row. Columns go by their names in lower case, with ``_`` for spaces."""

    _table: _Table
    _position: int
    line: int

    @property
    def where(self) -> str:
        """The file and the line, to begin a message with."""
        return f"{self._table.path}, line {self.line}"

    def cell(self, column: str) -> str:
        """Return the cell as written, or "" if there is no such column."""
        cells = self._table.columns.get(column)
        return cells[self._position] if cells else ""

    def text(self, column: str) -> str | None:
        """Return the cell, or None if it is blank or says n/a."""
        cell = self.cell(column)
        return None if cell.lower() in _MISSING else cell

    def number(self, column: str) -> float | None:
        """Return the cell as a number, or None if it is blank. Anything else is refused."""
        text = self.text(column)
        value = None if text is None else self._number(column, text)
        if text is not None and value is None:
            cause = "could be read in two ways" if readings(text) else "is not a number"
            raise InputError(
                f"{self.where}: {column} '{text}' {cause}. Write a plain number, such as 1234.5."
            )
        return value

    def _number(self, column: str, text: str) -> float | None:
        values = readings(text)
        if len(set(values.values())) > 1:
            return values.get(self._table.decimal_mark(column, text) or "")
        return next(iter(values.values()), None)

    def facts(self, without: Collection[str] = ()) -> Facts:
        """Return the other columns, with numbers as floats. Codes such as 007 stay text."""
        facts: Facts = {}
        for column in self._table.columns:
            if column in without:
                continue
            facts[column] = text = self.text(column)
            if text and text.lower() in ("true", "false"):
                facts[column] = text.lower() == "true"
            elif text and not re.fullmatch(r"0[0-9]+|[0-9]{16,}", text):
                number = self._number(column, text)
                facts[column] = text if number is None else number
        return facts


def read_table(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None
) -> list[Row]:
    """Read the rows below the first line that names the ``required`` columns.

    ``aliases`` maps other names of a column to its proper one. An empty file has no rows.
    """
    nearest: list[str] = []
    sheets = []
    for delimiter, lines in _layouts(path):
        for _, cells in islice(lines, MAX_TITLE_ROWS):
            header = _header(cells, aliases or {})
            if set(required) <= set(header):
                sheets.append(_rows(path, header, lines, delimiter, aliases or {}))
                break
            nearest = max(nearest, [cell for cell in cells if cell], key=len)
        if sheets and delimiter:
            break
    if sum(map(bool, sheets)) > 1:
        raise InputError(
            f"{path} has several sheets with the column {required[0]}. Put all rows on one sheet."
        )
    if sheets:
        return max(sheets, key=len)
    if not nearest:
        return []
    missing = [name for name in required if name not in _header(nearest, aliases or {})]
    raise InputError(
        f"{path} has no column named {' or '.join(missing)}; it has {listing(nearest)}. "
        f"Name the columns {', '.join(required)} in its first row."
    )


def _header(cells: list[str], aliases: Mapping[str, str]) -> list[str]:
    names = [re.sub(r"[\s_-]+", "_", cell.lower()) for cell in cells]
    for position, name in enumerate(names):
        if name in aliases and aliases[name] not in names:
            names[position] = aliases[name]
    return names


def _rows(
    path: Path, header: list[str], lines: _Lines, delimiter: str, aliases: Mapping[str, str]
) -> list[Row]:
    named = {name: position for position, name in enumerate(header) if name}
    for position, name in enumerate(header):
        if name and named[name] != position:
            raise InputError(f"{path} has two columns named {name}. Rename or remove one.")
    table = _Table(path, {name: [] for name in named}, delimiter)
    rows: list[Row] = []
    for line, cells in lines:
        if cells[0][:1].isalpha() and _header(cells, aliases) == header:
            continue  # tables that were pasted together repeat their header
        if any(cells[max(named.values()) + 1 :]):
            raise InputError(
                f"{path}, line {line} has more cells than the header has names. "
                f"Name every column, and put quotes around a cell that holds {delimiter!r}."
            )
        for name, position in named.items():
            cell = cells[position] if position < len(cells) else ""
            # A spreadsheet's mark of text, which omni-fm's own tables have too.
            marked = cell.startswith("'") and cell[1:].lstrip()[:1] in tuple("=+@-")
            table.columns[name].append(cell[1:] if marked else cell)
        rows.append(Row(table, len(rows), line))
    if len(rows) > 1 and _TOTAL.fullmatch(next(filter(None, map(rows[-1].cell, named)), "")):
        log.warning("%s is taken as a total, and is left out.", rows.pop().where)
    return rows


def _layouts(path: Path) -> Iterator[tuple[str, _Lines]]:
    """Yield each way to cut the file into cells, the likeliest first."""
    require_content(path)
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        yield from (("", _filled(enumerate(sheet, 1))) for sheet in _sheets(path))
        return
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that omni-fm does not read. Save it as xlsx.")
    text = read_text(path, MAX_BYTES)
    start = text[:4096]
    for delimiter in sorted("\t;,|", key=lambda mark: mark not in start):
        yield delimiter, _filled(_split(path, text, delimiter))


def _split(path: Path, text: str, delimiter: str) -> _Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, widest = 1, 2
    try:
        for cells in reader:
            widest = max(widest, len(cells))
            # An unclosed quote swallows the rows below it into one cell.
            below = [row for cell in cells if "\n" in cell for row in cell.split("\n")[1:] if row]
            if below and all(row.count(delimiter) >= widest - 1 for row in below):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quote is not closed, or a cell is too long. Correct that line."
        ) from None


def _filled(lines: _Lines) -> _Lines:
    for line, cells in lines:
        cells = [
            unicodedata.normalize("NFC", cell).strip(" \t\n\xa0\u200b\ufeff") for cell in cells
        ]
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            yield line, cells


def _sheets(path: Path) -> list[list[list[str]]]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES // 2**20} MiB")
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # a sheet may claim any size
            return [
                [["" if cell is None else str(cell) for cell in row] for row in sheet.values]
                for sheet in book.worksheets
            ]
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again, or as CSV.") from None
