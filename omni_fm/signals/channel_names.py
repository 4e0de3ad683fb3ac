"""Interpret and compare channel names.

A name can show a scalp site of the 10-20 system (``EEG Fp1-REF``), a contact of an intracranial
electrode (``LA3``), or a signal that is not from the brain (``ECG``). Files and tables often
spell the same channel differently, so this module also matches names across spellings.
"""

import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase

_OLD_TO_MODERN_SITE = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}
_TEN_TWENTY_SITE = re.compile(r"(FP|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)(Z|[1-9]|10)|[AM][12]")
# POL ("polygraphy") is a prefix that Nihon Kohden's exports put before many channels.
_TYPE_PREFIX = re.compile(r"^(EEG|POL|SEEG|ECOG)[\s_:-]+")
# Names of the reference electrode: LE is linked ears; AR, AV, AVG and CAR are the average; ORG is
# the original reference of the recording; G2 ("grid 2") is the amplifier's reference input.
_REFERENCE_SUFFIX = re.compile(r"[\s_-]+(REF[0-9]?|LE|AR|AV|AVG|CAR|ORG|G2)$")
_LEADING_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9])")
# For each type of signal that is not from the brain: the words that the EDF+ standard puts before
# a label, and the names that amplifiers use. The less obvious ones:
#   LOC, ROC             the electrodes beside the left and the right eye
#   MK, MKR, STI, PHO    markers, stimuli and photic stimulation
#   $A1, $A2             auxiliary channels in Nihon Kohden's exports, not the ear signals A1 and A2
#   PR, HR               pulse rate and heart rate
#   OSAT, PLET(H)        oxygen saturation, and the pulse oximeter's waveform
#   IBI, BURSTS, SUPPR   a monitor's burst-suppression trends (IBI is the inter-burst interval)
#   GSR, VNS             skin conductance, and a vagus nerve stimulator
_NON_BRAIN_NAMES = {
    "ECG": r".*\b(ECG|EKG).*",
    "EMG": r".*\bEMG.*|CHIN.?|SUBMENTAL",
    "EOG": r".*\b[HVLR]?EOG.*|[LR]OC(-.*)?",
    "RESP": r"RESP\b.*|RESP[0-9]*|RESPIRAT.*|AIR ?FLOW|FLOW|THORAX|CHEST|ABD(O|OMEN)?|SNORE",
    "TRIG": r"TRIG(GER)?S?[ 0-9]*|STATUS|STI ?[0-9]{3}|STIM|EVENTS?\b.*|MARK(ER)?S?[ 0-9]*|MKR.*"
    r"|MK|PHO|PHOTIC.*|DIG .*|SYNC|\$A[12]",
    "MISC": r"DC ?[0-9]+|S[AP]O2.*|OSAT|PLETH|PULSE.*|PR|HR|TEMP( .*)?|(ET)?CO2.*|IBI|BURSTS"
    r"|SUPPR|ERG(O.*|[12])|GSR[12]?|PLET|VNS|TIME(STAMP)?S?( ?[(\[_].*)?",
}


def bare_name(name: str) -> str:
    """Return the name in upper case, without a type prefix or a reference suffix.

    >>> bare_name("EEG Fp1-REF")
    'FP1'
    """
    name = _TYPE_PREFIX.sub("", name.strip().upper())
    return _REFERENCE_SUFFIX.sub("", name).rstrip(".")


def comparison_key(name: str) -> str:
    """Return a form of the name that is the same for the usual spellings of one channel.

    >>> comparison_key("POL LA 01"), comparison_key("la1")
    ('LA1', 'LA1')
    """
    without_spaces = re.sub(r"[\s_]+", "", bare_name(name))
    return _LEADING_ZEROS.sub("", without_spaces)


def matches_pattern(name: str, pattern: str) -> bool:
    """Return whether the name or its bare form matches a wildcard pattern, in any letter case."""
    pattern = pattern.upper()
    return fnmatchcase(name.upper(), pattern) or fnmatchcase(bare_name(name), pattern)


def ten_twenty_site(name: str) -> str | None:
    """Return the channel's 10-20 site or pair of sites in modern names, or None if it has none.

    >>> ten_twenty_site("EEG T3-REF"), ten_twenty_site("Fp1-F7"), ten_twenty_site("LA1")
    ('T7', 'FP1-F7', None)
    """
    sites = [_OLD_TO_MODERN_SITE.get(part, part) for part in comparison_key(name).split("-")]
    if len(sites) <= 2 and all(_TEN_TWENTY_SITE.fullmatch(site) for site in sites):
        return "-".join(sites)
    return None


def unusual_site(name: str) -> tuple[str, str] | None:
    """Split a name that ``ten_twenty_site`` rejects into a site and a reference (``-CS2``, or "").

    The reference may be any electrode, and O1 and O2 may be typed with a zero. That is too loose
    to show that a recording is from the scalp, so only the scalp montages use this function.

    >>> unusual_site("FP1-CS2"), unusual_site("01"), unusual_site("Fp1")
    (('FP1', '-CS2'), ('O1', ''), None)
    """
    electrode, dash, reference = bare_name(name).partition("-")
    site = ten_twenty_site({"01": "O1", "02": "O2"}.get(electrode, electrode))
    if site and not ten_twenty_site(name):
        return site, dash + reference
    return None


def look_like_scalp(names: Iterable[str]) -> bool:
    """Return whether these channel names, taken together, show a scalp recording."""
    names = list(names)
    sites = [site for site in map(ten_twenty_site, names) if site]
    mostly_sites = 2 * len(sites) > len(names)
    # Depth contacts can be called C3 or T4 too, so require Fp1, Fp2 or a midline site.
    has_scalp_only_site = any(re.search(r"FP[12]\b|Z", site) for site in sites)
    # The scalp has no FP3. That would be a contact of a depth electrode called FP.
    fp_numbers = {int(number) for site in sites for number in re.findall(r"FP([0-9]+)", site)}
    return mostly_sites and has_scalp_only_site and fp_numbers <= {1, 2}


def non_brain_type(name: str) -> str | None:
    """Return a type such as "ECG" if the name shows that the channel is not a brain signal.

    The type "dummy" is for placeholders, such as "-" or "--1".
    """
    label = bare_name(name).replace("_", " ")
    has_letter_or_digit = re.search(r"[^\W_]", label)
    if not has_letter_or_digit or re.fullmatch(r"-+[0-9]*", label):
        return "dummy"
    for channel_type, pattern in _NON_BRAIN_NAMES.items():
        if re.fullmatch(pattern, label):
            return channel_type
    return None


def split_contact(name: str) -> tuple[str, int] | None:
    """Split an intracranial contact's name into its electrode and its number, if it has both.

    >>> split_contact("LA03")
    ('LA', 3)
    """
    match = re.fullmatch(r"([^-]*[^-0-9])-?([0-9]+)", comparison_key(name))
    return (match[1], int(match[2])) if match else None


def make_unique(names: Iterable[str]) -> list[str]:
    """Number the repeats of a name, so that all names differ.

    >>> make_unique(["T8-P8", "CZ", "T8-P8"])
    ['T8-P8', 'CZ', 'T8-P8#2']
    """
    unique_names: dict[str, None] = {}  # an ordered set
    counts: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in unique_names:
            counts[name] = counts.get(name, 1) + 1
            candidate = f"{name}#{counts[name]}"
        unique_names[candidate] = None
    return list(unique_names)


class Matcher:
    """Finds a recording's channel from a name that a table, a model or the user gives.

    It compares names in ever looser forms: as written, in upper case, by ``comparison_key``, and
    by 10-20 site. The first form in which exactly one channel matches decides.

    Parameters
    ----------
    names : iterable of str
        The names of the recording's channels.
    scalp : bool
        Whether to compare by 10-20 site, so that T3 matches T7. On a depth electrode those two
        are different contacts.
    """

    def __init__(self, names: Iterable[str], scalp: bool) -> None:
        self._forms: list[Callable[[str], str | None]] = [str, str.upper, comparison_key]
        if scalp:
            self._forms.append(ten_twenty_site)
        # For each form, the positions of the channels that have each spelling.
        self._positions: list[dict[str | None, list[int]]] = [{} for _ in self._forms]
        for position, name in enumerate(names):
            for form, positions in zip(self._forms, self._positions, strict=True):
                positions.setdefault(form(name), []).append(position)

    def find(self, name: str) -> int | None:
        """Return the position of the channel, or None if none or several match."""
        for form, positions in zip(self._forms, self._positions, strict=True):
            spelling = form(name)
            matches = positions.get(spelling, [])
            if spelling and len(matches) == 1:
                return matches[0]
        return None
