"""What a channel's name says: its 10-20 place, its electrode, or that it is no brain signal."""

import re
from collections.abc import Iterable
from fnmatch import fnmatchcase

_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_TEN_TWENTY = re.compile(r"(FP|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)(Z|[1-9]|10)|[AM][12]")
_PREFIX = re.compile(r"^(EEG|POL|SEEG|ECOG)[\s_:-]+")
_REFERENCE = re.compile(r"[\s_-]+(REF[0-9]?|LE|AR|AV|AVG|CAR|ORG|G2)$")
# Type words as the EDF+ standard writes them before a label, and the names that amplifiers use.
_OTHER_SIGNALS = {
    "ECG": r".*\b(ECG|EKG).*",
    "EMG": r".*\bEMG.*|CHIN.?|SUBMENTAL",
    "EOG": r".*\b[HVLR]?EOG.*|[LR]OC(-.*)?",
    "RESP": r"RESP\b.*|RESP[0-9]*|RESPIRAT.*|AIR ?FLOW|FLOW|THORAX|CHEST|ABD(O|OMEN)?|SNORE",
    "TRIG": r"TRIG(GER)?S?[ 0-9]*|STATUS|STI ?[0-9]{3}|STIM|EVENTS?\b.*|MARK(ER)?S?[ 0-9]*|MKR.*"
    r"|MK|PHO|PHOTIC.*|DIG .*|SYNC|\$A[12]",
    "MISC": r"DC ?[0-9]+|S[AP]O2.*|OSAT|PLETH|PULSE.*|PR|HR|TEMP( .*)?|(ET)?CO2.*|IBI|BURSTS"
    r"|SUPPR|ERG(O.*|[12])|GSR[12]?|PLET|VNS|TIME(STAMP)?S?( ?[(\[_].*)?",
}


def bare(name: str) -> str:
    """Strip the type word and the reference: ``EEG Fp1-REF`` becomes ``FP1``."""
    name = _PREFIX.sub("", name.strip().upper())
    return _REFERENCE.sub("", name).rstrip(".")


def key(name: str) -> str:
    """Return a form that is equal for the usual spellings of one channel."""
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", re.sub(r"[\s_]+", "", bare(name)))


def is_named(name: str, pattern: str) -> bool:
    """Match a pattern with wildcards in any letter case, with or without the reference."""
    return any(fnmatchcase(spelt, pattern.upper()) for spelt in (name.upper(), bare(name)))


def place(name: str) -> str | None:
    """Return the 10-20 place (or the pair, as ``FP1-F7``) in modern names, if it is one."""
    parts = [_OLD_NAMES.get(part, part) for part in key(name).split("-")]
    fits = len(parts) <= 2 and all(_TEN_TWENTY.fullmatch(part) for part in parts)
    return "-".join(parts) if fits else None


def unusual_place(name: str) -> tuple[str, str] | None:
    """Return the place and the reference (``-CS2``, or empty) of a name that ``place`` rejects.

    The reference may be any electrode, and O1 and O2 may be typed with a zero. That is too loose
    to show that a recording is from the scalp, so only the scalp montages use it.
    """
    electrode, dash, reference = bare(name).partition("-")
    found = place({"01": "O1", "02": "O2"}.get(electrode, electrode))
    return (found, dash + reference) if found and not place(name) else None


def look_like_scalp(names: Iterable[str]) -> bool:
    """Depth electrodes are also called C3 or T4, but their contacts are never Fp1 or Cz."""
    places = [place(name) or "" for name in names]
    known = [found for found in places if found]
    distinctive = any(re.search(r"FP[12]\b|Z", found) for found in known)
    numbers = {int(number) for found in known for number in re.findall(r"FP([0-9]+)", found)}
    return distinctive and numbers <= {1, 2} and 2 * len(known) > len(places)


def other_signal(name: str) -> str | None:
    """Return the kind of a channel whose name shows that it is not from the brain."""
    short = bare(name).replace("_", " ")
    if not re.search(r"[^\W_]", short) or re.fullmatch(r"-+[0-9]*", short):
        return "dummy"
    return next(
        (kind for kind, names in _OTHER_SIGNALS.items() if re.fullmatch(names, short)), None
    )


def contact(name: str) -> tuple[str, int] | None:
    """Split an intracranial contact's name into its electrode and its number."""
    match = re.fullmatch(r"([^-]*[^-0-9])-?([0-9]+)", key(name))
    return (match[1], int(match[2])) if match else None


def distinct(names: Iterable[str]) -> list[str]:
    """Keep the first of equal names, and call the next ``NAME#2``."""
    taken: dict[str, None] = {}
    counts: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in taken:
            counts[name] = counts.get(name, 1) + 1
            candidate = f"{name}#{counts[name]}"
        taken[candidate] = None
    return list(taken)


class Matcher:
    """Finds a recording's channel by a name from elsewhere: exactly, or by an unambiguous form."""

    def __init__(self, names: Iterable[str], scalp: bool) -> None:
        self._forms = [str, str.upper, key, *([place] if scalp else [])]
        self._positions: list[dict[str | None, list[int]]] = [{} for _ in self._forms]
        for position, name in enumerate(names):
            for form, positions in zip(self._forms, self._positions, strict=True):
                positions.setdefault(form(name), []).append(position)

    def find(self, name: str) -> int | None:
        for form, positions in zip(self._forms, self._positions, strict=True):
            spelt = form(name)
            if spelt and len(found := positions.get(spelt, [])) == 1:
                return found[0]
        return None
