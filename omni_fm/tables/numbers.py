"""Reads numbers as people write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}([,'’ \xa0\u202f][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}([.'’ \xa0\u202f][0-9]{3})+(,[0-9]*)?"),
}
_PLAIN_SIGNS = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_OTHER_MARK = {".": ",", ",": "."}


def _read_with(text: str, mark: str) -> float | None:
    text = text.translate(_PLAIN_SIGNS)
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+0-9{mark}]", "", text)
    if _OTHER_MARK[mark] in text or not _PLAIN.fullmatch(text):
        return None
    value = float(text.replace(",", "."))
    return value if math.isfinite(value) else None


def readings(text: str) -> dict[str, float]:
    """Map each decimal mark under which the text is a number to that number."""
    values = {mark: _read_with(text, mark) for mark in ".,"}
    return {mark: value for mark, value in values.items() if value is not None}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some cell proves to be in use, as 1,5 does and 1,500 not."""
    found = (readings(cell) for cell in set(cells) if "," in cell or "." in cell)
    return {mark for values in found if len(values) == 1 for mark in values}
