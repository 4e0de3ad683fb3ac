"""Recognise the units that files and channel tables give for a channel, in their many spellings."""

import re

# The µV in one unit, by the prefix before "V" or "volt". Letter case is ignored, so "MV" is mV.
_MICROVOLTS_BY_PREFIX = {
    "": 1e6,
    "m": 1e3,
    "milli": 1e3,
    "u": 1.0,
    "micro": 1.0,
    "n": 1e-3,
    "nano": 1e-3,
}
# The micro sign, the Greek letter mu, and what each becomes when it is read in a wrong encoding.
_MICRO_SIGN = re.compile("Âµ|Î¼|ƒÊ|¦Ì|[µμΜæ]")
# The units of sensors that are often recorded with EEG: oxygen saturation, pulse, pressure,
# impedance, temperature, air flow, magnetic field and skin conductance.
_OTHER_QUANTITIES = re.compile(
    r"%|bpm|mmhg|cmh2o|mbar|k?ohms?|deg ?[cf]?|°?[cf]|hz|boolean|[lm]/(s|min)|[fp]?t(/c?m)?|[uµ]s"
)


def microvolts_per_unit(unit: str) -> float | None:
    """Return how many µV one of this unit is, or None if it is not a known unit of voltage.

    >>> microvolts_per_unit("mV")
    1000.0
    """
    normalised = _MICRO_SIGN.sub("u", unit.strip()).lower()
    match = re.fullmatch(r"(?P<prefix>.*?) ?v(olts?)?", normalised)
    return _MICROVOLTS_BY_PREFIX.get(match["prefix"]) if match else None


def is_other_quantity(unit: str) -> bool:
    """Return whether the unit is known to measure something other than voltage."""
    return _OTHER_QUANTITIES.fullmatch(unit.strip().lower()) is not None
