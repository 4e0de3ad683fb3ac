"""Parse numbers as people write them, with a decimal point or a decimal comma.

A text such as "1,500" is 1.5 in one country and 1500 in another. So this module returns every
possible value, and the caller chooses one by looking at the other cells of the table.
"""

import math
import re
from collections.abc import Iterable

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
# For each decimal mark, a number with thousands separators, such as 1,234.5 or 1.234,5.
_WITH_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}([,'’ \xa0\u202f][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}([.'’ \xa0\u202f][0-9]{3})+(,[0-9]*)?"),
}
# The Unicode minus sign, and the full-width characters of East Asian keyboards.
_TO_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_OTHER_MARK = {".": ",", ",": "."}


class StoredNumber(str):
    """The text of a cell that a workbook stores as a number.

    Python wrote this text, so a point in it is always a decimal point. It says nothing about the
    decimal mark of the cells that a person typed as text.
    """


def _parse(text: str, decimal_mark: str) -> float | None:
    """Return the finite number that the text is with this decimal mark, or None."""
    text = text.translate(_TO_ASCII)
    if _WITH_THOUSANDS[decimal_mark].fullmatch(text):
        text = re.sub(rf"[^-+0-9{decimal_mark}]", "", text)
    if _OTHER_MARK[decimal_mark] in text or not _PLAIN_NUMBER.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def values_by_decimal_mark(text: str) -> dict[str, float]:
    """Return the text's value for each decimal mark with which it is a valid number.

    >>> values_by_decimal_mark("1,5")
    {',': 1.5}
    >>> values_by_decimal_mark("1,500")
    {'.': 1500.0, ',': 1.5}
    """
    possible_marks = "." if isinstance(text, StoredNumber) else ".,"
    values = {mark: _parse(text, mark) for mark in possible_marks}
    return {mark: value for mark, value in values.items() if value is not None}


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that at least one cell proves to be in use.

    "1,5" proves a decimal comma. "1,500" proves nothing, because it is valid with either mark.
    """
    marks: set[str] = set()
    for cell in {cell for cell in cells if not isinstance(cell, StoredNumber)}:
        if "," in cell or "." in cell:
            values = values_by_decimal_mark(cell)
            if len(values) == 1:
                marks.update(values)
    return marks
