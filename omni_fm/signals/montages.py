"""Montages: which stored channels make each channel of a window."""

from dataclasses import dataclass
from itertools import pairwise

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Facts
from omni_fm.signals import channel_names
from omni_fm.signals.preprocessing import Resolved
from omni_fm.signals.selection import Input

_YES = {"true", "yes", "y", "1", "1.0"}
_NO_OR_UNKNOWN = {"false", "no", "n", "0", "0.0", "none"}
_CHAINS = {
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


@dataclass(frozen=True)
class Derivation:
    """One channel of the windows: a stored channel, or the difference of two."""

    name: str
    inputs: tuple[Input, ...]

    @property
    def facts(self) -> Facts:
        """A pair has a yes-or-no fact if either contact has it, and others if they agree."""
        merged: Facts = {}
        for name in {name: None for channel in self.inputs for name in channel.facts}:
            values = [channel.facts.get(name) for channel in self.inputs]
            affirmed = [value for value in values if str(value).lower() in _YES]
            if len(set(values)) == 1:
                merged[name] = values[0]
            elif affirmed and {str(value).lower() for value in values} <= _YES | _NO_OR_UNKNOWN:
                merged[name] = affirmed[0]
            else:
                merged[name] = None
        return merged


def derive(inputs: list[Input], settings: Resolved, warnings: list[str]) -> list[Derivation]:
    """Apply the montage and the spec's list of channels to the usable inputs."""
    usable = [channel for channel in inputs if not channel.left_out]
    if not usable:
        reasons = sorted({str(channel.left_out) for channel in inputs})
        raise InputError(
            f"None of its channels is a usable brain signal ({listing(reasons)}). "
            "If that is wrong, give their types in a channel table."
        )
    missing: list[str] = []
    if settings.montage in _CHAINS:
        derivations, missing = _scalp_pairs(usable, _CHAINS[settings.montage])
    elif settings.montage == "bipolar":
        derivations = _neighbours(usable, settings)
    elif settings.montage == "average" and len(usable) < 2:
        derivations = []
    else:
        derivations = [Derivation(channel.name, (channel,)) for channel in usable]
    if not derivations:
        raise InputError(
            f"The montage {settings.montage} cannot be made from its channels "
            f"({listing(channel.name for channel in usable)}). Choose another montage."
        )
    if settings.channels:
        matcher = channel_names.Matcher((d.name for d in derivations), settings.modality == "scalp")
        found = {name: matcher.find(name) for name in settings.channels}
        missing = [name for name, position in found.items() if position is None]
        derivations = [derivations[at] for at in dict.fromkeys(found.values()) if at is not None]
    if missing and (settings.multichannel or not derivations):
        raise InputError(
            f"It has no usable channel {listing(missing)}. "
            "List the channels that the recordings share with channels=[...]."
        )
    if missing:
        warnings.append(f"It has no usable channel {listing(missing)}.")
    return derivations


def _scalp_pairs(
    usable: list[Input], chains: tuple[str, ...]
) -> tuple[list[Derivation], list[str]]:
    at = {channel_names.place(channel.name): channel for channel in reversed(usable)}
    # Channels against one ear (FP1-A1) give the same differences, if both use the same ear.
    references = ["", *sorted({f"-{p.partition('-')[2]}" for p in at if p and "-" in p})]
    for channel in usable:
        if spelt := channel_names.unusual_place(channel.name):
            place, reference = spelt
            at.setdefault(place + reference, channel)
            if reference not in references:
                references.append(reference)
    derivations, missing = [], []
    for first, second in (pair for chain in chains for pair in pairwise(chain.split())):
        name = f"{first}-{second}"
        ways = [(name,), *((first + common, second + common) for common in references)]
        way = next((way for way in ways if all(part in at for part in way)), None)
        if way:
            derivations.append(Derivation(name, tuple(at[part] for part in way)))
        else:
            missing.append(name)
    return derivations, missing


def _neighbours(usable: list[Input], settings: Resolved) -> list[Derivation]:
    if settings.modality == "scalp":
        raise InputError(
            "The montage bipolar pairs the contacts of intracranial electrodes. "
            "For scalp EEG, choose double-banana or tcp."
        )
    contacts = {found: c for c in usable if (found := channel_names.contact(c.name))}
    return [
        Derivation(f"{electrode}{number}-{electrode}{number + 1}", (channel, neighbour))
        for (electrode, number), channel in contacts.items()
        if (neighbour := contacts.get((electrode, number + 1)))
    ]
