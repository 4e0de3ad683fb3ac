"""Split a CSV, TSV or xlsx file into lines of text cells, without blank lines and comments.

Workbook cells are converted to text too. A ``StoredNumber`` is the text of a numeric cell, which
always has a decimal point and never a decimal comma. ``reader.py`` finds the table in these lines.
"""

import csv
import io
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from omni_fm.extension.errors import InputError
from omni_fm.tables.numbers import StoredNumber
from omni_fm.tables.text import read_text, require_content

MAX_BYTES = 2**27

# Includes the no-break space, the zero-width space and the byte-order mark.
_BLANK_CHARACTERS = " \t\n\xa0\u200b\ufeff"
_DELIMITER_SEARCH_CHARACTERS = 4096

# Each item is a line number, counted from 1, and the cells on that line.
Lines = Iterator[tuple[int, list[str]]]


def candidate_layouts(path: Path) -> Iterator[tuple[str, Lines]]:
    """Yield each way to split the file into cells, as (delimiter, lines).

    A text file is split at tabs, semicolons, commas and bars, in that order, except that the
    delimiters which do not occur near its start come last. A workbook gives ("", lines) for each
    sheet.
    """
    require_content(path)
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        for sheet in _read_workbook(path):
            yield "", _lines_with_content(enumerate(sheet, 1))
        return
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path} is in a format that omni-fm does not read. Save it as xlsx.")
    text = read_text(path, MAX_BYTES)
    beginning = text[:_DELIMITER_SEARCH_CHARACTERS]
    for delimiter in sorted("\t;,|", key=lambda candidate: candidate not in beginning):
        yield delimiter, _lines_with_content(_split_into_cells(path, text, delimiter))


def _split_into_cells(path: Path, text: str, delimiter: str) -> Lines:
    """Yield the line number and the cells of each row. Refuse a quote that is not closed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    n_columns = 2  # at least 2, so that a line without any delimiter never looks like a row
    try:
        for cells in reader:
            n_columns = max(n_columns, len(cells))
            # After an unclosed quote, the rows below end up inside one cell. A real cell of
            # several lines differs from that: its lines do not all look like rows.
            inner_lines = [
                inner for cell in cells if "\n" in cell for inner in cell.split("\n")[1:] if inner
            ]
            if inner_lines and all(
                inner.count(delimiter) >= n_columns - 1 for inner in inner_lines
            ):
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: a quote is not closed, or a cell is too long. Correct that line."
        ) from None


def _lines_with_content(lines: Lines) -> Lines:
    """Trim each cell, and skip blank lines and comments."""
    for line, cells in lines:
        cells = [_trim(cell) for cell in cells]
        if not any(cells):
            continue
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        if not is_comment:
            yield line, cells


def _trim(cell: str) -> str:
    if isinstance(cell, StoredNumber):
        return cell  # trimming would turn it into a plain str
    return unicodedata.normalize("NFC", cell).strip(_BLANK_CHARACTERS)


def _workbook_cell_text(value: object) -> str:
    if isinstance(value, float):
        return StoredNumber(value)
    return "" if value is None else str(value)


def _read_workbook(path: Path) -> list[list[list[str]]]:
    """Return the cells as text, indexed by sheet, row and column."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES // 2**20} MiB")
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # the size that a sheet states can be wrong
            return [
                [[_workbook_cell_text(value) for value in row] for row in sheet.values]
                for sheet in book.worksheets
            ]
    except Exception as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again, or as CSV.") from None
