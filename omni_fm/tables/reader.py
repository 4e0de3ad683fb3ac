"""Read a CSV, TSV or xlsx table, in any of the forms in which people save one.

The reader finds the delimiter, the decimal mark and the header row by itself. It skips title
rows, blank rows, comments, repeated headers, a last row of totals, and unnamed columns at the
left. A number such as 1,200 could be 1.2 or 1200. If nothing in the table shows which it is,
``Row.number`` refuses it, and ``Row.facts`` keeps it as text.

A row's *facts* are its cells as a dictionary from column name to typed value.
"""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Facts
from omni_fm.tables.cells import Lines, candidate_layouts
from omni_fm.tables.numbers import proven_decimal_marks, values_by_decimal_mark

log = logging.getLogger(__name__)

MAX_TITLE_ROWS = 30  # the header must be among this many rows that are not blank

_MISSING_VALUES = {"", "n/a", "na", "nan", "null", "#n/a"}
_TOTAL_LABEL = re.compile(r"(grand )?(total|sum)s?:?", re.I)
# Digits that would change as a float: a leading zero, or more digits than a float can hold.
_IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{16,}")


@dataclass
class _Table:
    """The cells of a table by column. All rows of the table share this object."""

    path: Path
    columns: dict[str, list[str]]
    delimiter: str  # empty for a workbook

    def __post_init__(self) -> None:
        self._marks_by_column: dict[str, set[str]] = {}

    @cached_property
    def _marks_in_any_column(self) -> set[str]:
        return proven_decimal_marks(cell for cells in self.columns.values() for cell in cells)

    def decimal_mark(self, column: str, text: str) -> str | None:
        """Choose the decimal mark for an ambiguous cell such as 1,500, or None if it is unclear.

        A cell such as 1,5 proves which mark is in use. Such cells are looked for in the same
        column first, and then in the whole table. If there are none, the delimiter decides.
        """
        if column not in self._marks_by_column:
            self._marks_by_column[column] = proven_decimal_marks(self.columns[column])
        marks = self._marks_by_column[column]
        if not marks:
            marks = self._marks_in_any_column
            # Where commas separate the cells, a "1,2" in another column may well be a list.
            if self.delimiter == "," and "," in marks and "." in text:
                return None
        if len(marks) > 1:
            return None  # both marks are in use
        if marks:
            (only_mark,) = marks
            return only_mark
        # Spreadsheets use semicolons between cells in countries that have a decimal comma.
        usual_mark = "," if self.delimiter == ";" else "."
        return usual_mark if usual_mark in text else None


@dataclass(frozen=True)
class Row:
    """One row of a table, as returned by ``read_table``.

    Column names are in lower case, with ``_`` in place of spaces and hyphens: the column
    "Start Time" is ``start_time``. A column that does not exist reads as blank.

    Attributes
    ----------
    line : int
        The row's line number in the file (or row number in the sheet), counted from 1.
    """

    _table: _Table
    _position: int
    line: int

    @property
    def where(self) -> str:
        """The file and the line, such as "events.csv, line 4", for the start of a message."""
        return f"{self._table.path}, line {self.line}"

    def cell(self, column: str) -> str:
        """Return a cell as it is written, without the spaces around it.

        Parameters
        ----------
        column : str
            The column's name.

        Returns
        -------
        str
            Empty if the cell is blank or the table has no such column.
        """
        cells = self._table.columns.get(column)
        return cells[self._position] if cells else ""

    def text(self, column: str) -> str | None:
        """Return a cell's text, or None if its value is missing.

        Parameters
        ----------
        column : str
            The column's name.

        Returns
        -------
        str or None
            None if the cell is blank, or is n/a, na, nan, null or #n/a in any letter case.
        """
        cell = self.cell(column)
        return None if cell.lower() in _MISSING_VALUES else cell

    def number(self, column: str) -> float | None:
        """Return a cell as a number. It may have a decimal comma and thousands separators.

        Parameters
        ----------
        column : str
            The column's name.

        Returns
        -------
        float or None
            None if the value is missing, as for ``text``.

        Raises
        ------
        InputError
            If the cell is not a number, or if the table does not show which number it is (1,200
            could be 1.2 or 1200).
        """
        text = self.text(column)
        if text is None:
            return None
        value = self._parse_number(column, text)
        if value is None:
            is_ambiguous = bool(values_by_decimal_mark(text))
            cause = "could be read in two ways" if is_ambiguous else "is not a number"
            raise InputError(
                f"{self.where}: {column} '{text}' {cause}. Write a plain number, such as 1234.5."
            )
        return value

    def _parse_number(self, column: str, text: str) -> float | None:
        """Return the cell's value, or None if it is not a number or is ambiguous."""
        values = values_by_decimal_mark(text)
        if len(set(values.values())) > 1:
            mark = self._table.decimal_mark(column, text)
            return values[mark] if mark else None
        return next(iter(values.values()), None)

    def facts(self, without: Collection[str] = ()) -> Facts:
        """Return the row as a dictionary of typed values.

        Parameters
        ----------
        without : collection of str
            Columns to omit.

        Returns
        -------
        dict
            Maps each column's name to a float, a bool (for "true" or "false"), a str, or None for
            a missing value. Identifiers stay text: digits with a leading zero, such as 007, and
            runs of 16 digits or more. So does a number that could be read in two ways.
        """
        return {
            column: self._typed_value(column)
            for column in self._table.columns
            if column not in without
        }

    def _typed_value(self, column: str) -> str | float | bool | None:
        text = self.text(column)
        if text is None or _IDENTIFIER.fullmatch(text):
            return text
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        number = self._parse_number(column, text)
        return text if number is None else number


def read_table(
    path: Path, required: Sequence[str], aliases: Mapping[str, str] | None = None
) -> list[Row]:
    """Read the rows of a CSV, TSV or xlsx table.

    The header is the first line that names all the ``required`` columns, so titles above it are
    skipped. A last row that begins with "Total" or "Sum" is dropped, with a warning.

    Parameters
    ----------
    path : Path
        The file, of at most 128 MiB. In a workbook, one sheet must hold the table.
    required : sequence of str
        The columns that the table must have, in lower case and with ``_`` for spaces.
    aliases : mapping of str to str, optional
        Maps other names of a column to its standard name, as in ``{"start": "onset"}``. An alias
        is not applied if the table also has a column with the standard name.

    Returns
    -------
    list of Row
        The rows below the header. The list is empty for an empty file.

    Raises
    ------
    InputError
        If the file cannot be read, lacks a required column, or is not laid out as one table.

    Examples
    --------
    ::

        for row in read_table(Path("subjects.csv"), ["subject"], {"patient": "subject"}):
            print(row.text("subject"), row.number("age"))
    """
    aliases = aliases or {}
    tables: list[list[Row]] = []  # a workbook can have one on each sheet
    widest_line: list[str] = []  # the best guess at the header, for the error message
    for delimiter, lines in candidate_layouts(path):
        for _, cells in islice(lines, MAX_TITLE_ROWS):
            header = _column_names(cells, aliases)
            if set(required) <= set(header):
                tables.append(_read_rows(path, header, lines, delimiter, aliases))
                break
            widest_line = max(widest_line, [cell for cell in cells if cell], key=len)
        # In a text file the first delimiter that works wins. In a workbook, check every sheet.
        if tables and delimiter:
            break
    if len([rows for rows in tables if rows]) > 1:
        raise InputError(
            f"{path} has several sheets with the column {required[0]}. Put all rows on one sheet."
        )
    if tables:
        return max(tables, key=len)  # the one sheet that has rows, if any has
    if not widest_line:
        return []
    missing = [name for name in required if name not in _column_names(widest_line, aliases)]
    raise InputError(
        f"{path} has no column named {' or '.join(missing)}; it has {listing(widest_line)}. "
        f"Name the columns {', '.join(required)} in its first row."
    )


def _column_names(cells: list[str], aliases: Mapping[str, str]) -> list[str]:
    """Turn a header's cells into names in lower case with ``_``, and apply the aliases."""
    names = [re.sub(r"[\s_-]+", "_", cell.lower()) for cell in cells]
    for position, name in enumerate(names):
        if name in aliases and aliases[name] not in names:
            names[position] = aliases[name]
    return names


def _read_rows(
    path: Path, header: list[str], lines: Lines, delimiter: str, aliases: Mapping[str, str]
) -> list[Row]:
    """Read the lines that remain below the header."""
    positions = {name: position for position, name in enumerate(header) if name}
    for position, name in enumerate(header):
        if name and positions[name] != position:
            raise InputError(f"{path} has two columns named {name}. Rename or remove one.")
    table = _Table(path, {name: [] for name in positions}, delimiter)
    # Unnamed columns before the first named one are ignored: pandas and R put row numbers there.
    first_named = min(positions.values())
    unnamed_positions = [
        position for position in range(first_named, max(positions.values())) if not header[position]
    ]
    rows: list[Row] = []
    for line, cells in lines:
        if cells[0][:1].isalpha() and _column_names(cells, aliases) == header:
            continue  # tables that were pasted together repeat their header
        cells_without_column = cells[max(positions.values()) + 1 :]
        if any(cells_without_column):
            raise InputError(
                f"{path}, line {line} has more cells than the header has names. "
                f"Name every column, and put quotes around a cell that holds {delimiter!r}."
            )
        for position in unnamed_positions:
            if position < len(cells) and cells[position]:
                raise InputError(
                    f"{path}, line {line} has a value in column {position + 1}, which has no "
                    "name. Name that column in the header, or delete it."
                )
        for name, position in positions.items():
            cell = cells[position] if position < len(cells) else ""
            table.columns[name].append(_unescape_formula(cell))
        rows.append(Row(table, len(rows), line))
    if len(rows) > 1 and _is_total(rows[-1], positions):
        total_row = rows.pop()
        for column_cells in table.columns.values():
            column_cells.pop()  # so that the total has no effect on the decimal mark
        log.warning("%s is taken as a total, and is left out.", total_row.where)
    return rows


def _unescape_formula(cell: str) -> str:
    """Remove the ' that spreadsheets, and ``write_sheet``, put before text like a formula."""
    if cell.startswith("'") and cell[1:].lstrip().startswith(("=", "+", "@", "-")):
        return cell[1:]
    return cell


def _is_total(row: Row, columns: Collection[str]) -> bool:
    """Return whether the row's first cell that is not blank is a word such as "Total"."""
    for column in columns:
        if cell := row.cell(column):
            return _TOTAL_LABEL.fullmatch(cell) is not None
    return False
