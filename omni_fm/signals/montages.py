"""Work out a montage: which stored channels make each channel of the windows.

- An *input* is a channel as the file stores it.
- A *derivation* is a channel of the windows: one input, or the difference of two. This module only
  chooses them, and reads no samples.
- A channel's *facts* are the values that tables give for it, such as whether it is in the seizure
  onset zone.
- An input is *usable* unless its ``left_out`` gives a reason against it, such as "marked bad".
- A *site* is a position of the 10-20 system, and a *reference* is a channel's reference electrode.
"""

from dataclasses import dataclass
from itertools import pairwise

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Facts
from omni_fm.signals import channel_names
from omni_fm.signals.electrode_distances import nearest_site
from omni_fm.signals.preprocessing import ResolvedPreprocessing
from omni_fm.signals.selection import Input

# How yes-or-no facts are written, after str() and in lower case.
_YES = {"true", "yes", "y", "1", "1.0"}
_NO_OR_UNKNOWN = {"false", "no", "n", "0", "0.0", "none"}
# Each scalp montage as chains of 10-20 sites. Each two neighbours in a chain make one pair.
_SCALP_CHAINS = {
    "double-banana": (
        "FP1 F7 T7 P7 O1",
        "FP1 F3 C3 P3 O1",
        "FP2 F4 C4 P4 O2",
        "FP2 F8 T8 P8 O2",
        "FZ CZ PZ",
    ),
    # The temporal central parasagittal montage of the Temple University corpora.
    "tcp": (
        "FP1 F7 T7 P7 O1",
        "FP2 F8 T8 P8 O2",
        "A1 T7 C3 CZ C4 T8 A2",
        "FP1 F3 C3 P3 O1",
        "FP2 F4 C4 P4 O2",
    ),
}
# The double banana without its two midline pairs, which many recordings lack, covers the head.
_PAIRS_THAT_COVER_THE_HEAD = 16
_EAR_SITES = ("A1", "A2", "M1", "M2")
# Two stored pairs may end in one electrode, as P7-O1 and P3-O1 do. More make it a reference.
_FEWEST_CHANNELS_OF_A_REFERENCE = 3


@dataclass(frozen=True)
class Derivation:
    """One channel of the windows.

    Attributes
    ----------
    name : str
        The channel's name, such as ``Fp1`` or ``FP1-F7``.
    inputs : tuple of Input
        One stored channel, or two, of which the second is subtracted from the first.
    """

    name: str
    inputs: tuple[Input, ...]

    @property
    def facts(self) -> Facts:
        """The facts of the inputs, merged.

        For a pair, a yes-or-no fact is yes if it is yes for either contact. Any other fact is
        kept if both contacts agree, and is None if they do not.
        """
        merged: Facts = {}
        fact_names = dict.fromkeys(name for channel in self.inputs for name in channel.facts)
        for name in fact_names:
            values = [channel.facts.get(name) for channel in self.inputs]
            yes_values = [value for value in values if str(value).lower() in _YES]
            is_yes_or_no = {str(value).lower() for value in values} <= _YES | _NO_OR_UNKNOWN
            if len(set(values)) == 1:
                merged[name] = values[0]
            elif yes_values and is_yes_or_no:
                merged[name] = yes_values[0]
            else:
                merged[name] = None
        return merged


def make_derivations(
    inputs: list[Input], settings: ResolvedPreprocessing, warnings: list[str]
) -> list[Derivation]:
    """Apply ``settings.montage``, and then ``settings.channels``, to the usable inputs.

    A channel is *missing* if ``settings.channels`` lists it and it cannot be made. Without such a
    list, the missing channels are the pairs of a scalp montage that cannot be made. Missing
    channels are reported in ``warnings``. They raise an ``InputError`` instead if the windows are
    multichannel, or if no channel remains.

    An input that no derivation needs, such as an intracranial contact without a neighbour, causes
    no warning, except with auto-bipolar. The caller (``prepare``) records it as left out, which
    the table of channels shows.
    """
    usable = [channel for channel in inputs if not channel.left_out]
    if not usable:
        reasons = sorted({str(channel.left_out) for channel in inputs})
        raise InputError(
            f"None of the recording's channels is a usable brain signal ({listing(reasons)}). "
            "If that is wrong, give their types in a channel table."
        )
    missing: list[str] = []
    if settings.montage in _SCALP_CHAINS:
        derivations, missing = _scalp_pairs(usable, _SCALP_CHAINS[settings.montage])
    elif settings.montage == "bipolar":
        derivations = _neighbouring_contacts(usable, settings)
    elif settings.montage == "auto-bipolar":
        derivations = _whatever_pairs_exist(usable, settings, warnings)
    elif settings.montage == "average" and len(usable) < 2:
        derivations = []
    else:
        # For the average montage, the mean is subtracted when the samples are read.
        derivations = [Derivation(channel.name, (channel,)) for channel in usable]
    if not derivations:
        raise InputError(
            f"The montage {settings.montage} cannot be made from the recording's channels "
            f"({listing(channel.name for channel in usable)}). Choose another montage."
        )
    if settings.channels:
        derivations, missing = _pick_channels(derivations, settings)
    if missing:
        problem = f"The recording has no usable channel {listing(missing)}."
        if settings.multichannel or not derivations:
            raise InputError(
                f"{problem} List the channels that the recordings share with channels=[...]."
            )
        warnings.append(problem)
    return derivations


def _pick_channels(
    derivations: list[Derivation], settings: ResolvedPreprocessing
) -> tuple[list[Derivation], list[str]]:
    """Return the derivations in ``settings.channels``, in that order, and the names not found."""
    names = [derivation.name for derivation in derivations]
    matcher = channel_names.Matcher(names, scalp=settings.modality == "scalp")
    positions = {name: matcher.find(name) for name in settings.channels}
    missing = [name for name, position in positions.items() if position is None]
    unique_positions = dict.fromkeys(positions.values())  # two names may mean the same channel
    picked = [derivations[position] for position in unique_positions if position is not None]
    return picked, missing


def _scalp_pairs(
    usable: list[Input], chains: tuple[str, ...]
) -> tuple[list[Derivation], list[str]]:
    """Return the pairs of a scalp montage that can be made, and the names of the others."""
    by_site, references = _index_by_site(usable)
    derivations = []
    missing = []
    for chain in chains:
        for first, second in pairwise(chain.split()):
            name = f"{first}-{second}"
            # The file may store the pair itself. If not, subtract two channels that have the same
            # reference, which then cancels: FP1-A1 minus F7-A1 is FP1-F7.
            candidates: list[tuple[str, ...]] = [(name,)]
            candidates += [(first + reference, second + reference) for reference in references]
            for sites in candidates:
                if all(site in by_site for site in sites):
                    derivations.append(Derivation(name, tuple(by_site[site] for site in sites)))
                    break
            else:
                missing.append(name)
    return derivations, missing


def _whatever_pairs_exist(
    usable: list[Input], settings: ResolvedPreprocessing, warnings: list[str]
) -> list[Derivation]:
    """Make the montage auto-bipolar, which takes any set of electrodes."""
    if settings.modality == "scalp":
        derivations, _ = _scalp_pairs(usable, _SCALP_CHAINS["double-banana"])
        if len(derivations) >= _PAIRS_THAT_COVER_THE_HEAD:
            return derivations
        derivations += _pairs_for_other_sites(usable, derivations)
    else:
        derivations = _neighbouring_contacts(usable, settings)
    if derivations:
        if unpaired := _unpaired_names(usable, derivations, settings):
            warnings.append(
                f"{listing(unpaired)}: left out, as the montage auto-bipolar finds no neighbouring "
                "electrode by name. Rename them, or set montage=recorded."
            )
        return derivations
    warnings.append(
        "The channels' names show no neighbouring electrodes, so the montage auto-bipolar takes "
        "the channels as they were recorded."
    )
    return [Derivation(channel.name, (channel,)) for channel in usable]


def _unpaired_names(
    usable: list[Input], pairs: list[Derivation], settings: ResolvedPreprocessing
) -> list[str]:
    """Name the inputs that no pair reads, except those at the ears or at sites that pairs cover."""
    accounted_for = {channel.position for pair in pairs for channel in pair.inputs}
    if settings.modality == "scalp":
        covered_sites = {*_EAR_SITES, *(site for pair in pairs for site in pair.name.split("-"))}
        by_site, _ = _index_by_site(usable)
        for name, channel in by_site.items():
            if name.partition("-")[0] in covered_sites:
                accounted_for.add(channel.position)
    return [channel.name for channel in usable if channel.position not in accounted_for]


def _pairs_for_other_sites(usable: list[Input], pairs: list[Derivation]) -> list[Derivation]:
    """Give a pair to each scalp electrode that is in none of ``pairs``.

    A referential channel is paired with the nearest electrode that has the same reference. A
    channel that is stored as a pair is kept as it is.
    """
    by_name, _ = _index_by_site(usable)
    by_reference: dict[str, dict[str, Input]] = {}
    for name, channel in by_name.items():
        site, _, reference = name.partition("-")
        if site not in _EAR_SITES:
            by_reference.setdefault(reference, {})[site] = channel

    covered_sites = {site for pair in pairs for site in pair.name.split("-")}
    new_pairs: dict[str, Derivation] = {}
    for reference, by_site in by_reference.items():
        is_referential = not reference or len(by_site) >= _FEWEST_CHANNELS_OF_A_REFERENCE
        for site, channel in by_site.items():
            neighbour = nearest_site(site, by_site) if is_referential else None
            if neighbour and site not in covered_sites:
                # Two electrodes may be each other's nearest. They make one pair, not two.
                if f"{neighbour}-{site}" not in new_pairs:
                    name = f"{site}-{neighbour}"
                    new_pairs[name] = Derivation(name, (channel, by_site[neighbour]))
            elif not is_referential and not {site, reference} <= covered_sites:
                name = f"{site}-{reference}"
                new_pairs[name] = Derivation(name, (channel,))
    return list(new_pairs.values())


def _index_by_site(usable: list[Input]) -> tuple[dict[str, Input], list[str]]:
    """Map sites (``FP1``, ``FP1-A1``) to channels, and list the references ("", ``-A1``)."""
    by_site: dict[str, Input] = {}
    for channel in usable:
        if site := channel_names.ten_twenty_site(channel.name):
            by_site.setdefault(site, channel)
    named_references = {f"-{site.partition('-')[2]}" for site in by_site if "-" in site}
    references = ["", *sorted(named_references)]
    # Unusual names come second, so that they only fill in what is still missing. Examples are
    # FP1-CS2, whose reference is not a 10-20 site, and 01, which is O1 typed with a zero.
    for channel in usable:
        if site_and_reference := channel_names.unusual_site(channel.name):
            site, reference = site_and_reference
            by_site.setdefault(site + reference, channel)
            if reference not in references:
                references.append(reference)
    return by_site, references


def _neighbouring_contacts(
    usable: list[Input], settings: ResolvedPreprocessing
) -> list[Derivation]:
    """Pair each intracranial contact with the next one on its electrode, as in LA1-LA2."""
    if settings.modality == "scalp":
        raise InputError(
            "The montage bipolar pairs the contacts of intracranial electrodes. "
            "For scalp EEG, choose double-banana or tcp."
        )
    channels_by_contact: dict[tuple[str, int], list[Input]] = {}
    for channel in usable:
        if channel.name != channel.header.name:
            continue  # a repeated name became NAME#2, and that 2 is not the number of a contact
        if contact := channel_names.split_contact(channel.name):
            channels_by_contact.setdefault(contact, []).append(channel)
    derivations = []
    for (electrode, number), channels in channels_by_contact.items():
        if neighbours := channels_by_contact.get((electrode, number + 1)):
            name = f"{electrode}{number}-{electrode}{number + 1}"
            pair = (_only_channel(channels, name), _only_channel(neighbours, name))
            derivations.append(Derivation(name, pair))
    return derivations


def _only_channel(channels: list[Input], pair_name: str) -> Input:
    """Return a contact's channel. Refuse to choose between several, such as LA1 and LA01."""
    if len(channels) > 1:
        raise InputError(
            f"The channels {listing(channel.name for channel in channels)} name the same contact, "
            f"so the pair {pair_name} is ambiguous. Keep one of them: leave the others out with "
            "exclude=NAME, or give them the status bad in a channel table."
        )
    return channels[0]
