"""Units of voltage."""

import re

_MICROVOLTS = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
# The micro sign, the Greek letter, and what each becomes in the wrong encoding.
_MICRO = re.compile("Âµ|Î¼|ƒÊ|¦Ì|[µμΜæ]")
_OTHER_QUANTITIES = re.compile(
    r"%|bpm|mmhg|cmh2o|mbar|k?ohms?|deg ?[cf]?|°?[cf]|hz|boolean|[lm]/(s|min)|[fp]?t(/c?m)?|[uµ]s"
)


def microvolts(unit: str) -> float | None:
    """Return how many µV one of this unit is, or None if it is not a known voltage."""
    match = re.fullmatch(r"(.*?) ?v(olts?)?", _MICRO.sub("u", unit.strip()).lower())
    return _MICROVOLTS.get(match[1]) if match else None


def is_other_quantity(unit: str) -> bool:
    return _OTHER_QUANTITIES.fullmatch(unit.strip().lower()) is not None
