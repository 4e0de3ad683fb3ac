"""Decides which of a file's channels are brain signals, in what unit and of what modality."""

from dataclasses import dataclass, field

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Channel, Facts, Modality, Recording
from omni_fm.signals import channel_names
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.units import is_other_quantity, microvolts

MIN_SFREQ = 10.0

MODALITY_OF_TYPE: dict[str, Modality] = {
    "EEG": "scalp",
    "ECOG": "ieeg",
    "SEEG": "ieeg",
    "DBS": "ieeg",
    "IEEG": "ieeg",
}


@dataclass
class Input:
    """One stored channel. ``left_out`` gives the reason if it is not used."""

    position: int
    name: str
    header: Channel
    facts: Facts = field(default_factory=dict)
    left_out: str | None = None
    unit: str | None = None  # None if nothing states it, and values are taken as stored
    of_the_other_modality: bool = False

    @property
    def type(self) -> str:
        return str(self.facts.get("type") or self.header.type).upper()

    @property
    def to_microvolts(self) -> float:
        return microvolts(self.unit or "") or 1.0


def select(
    recording: Recording, settings: Preprocessing, warnings: list[str]
) -> tuple[list[Input], Modality | None]:
    """Describe every stored channel, and find the modality if anything shows it."""
    headers = recording.signal.channels
    names = channel_names.distinct(header.name for header in headers)
    inputs = [Input(i, names[i], header) for i, header in enumerate(headers)]
    _attach_facts(inputs, recording, warnings)
    for channel in inputs:
        stated = (channel.header.unit, str(channel.facts.get("units")), settings.unit or "")
        channel.unit = next((unit for unit in stated if microvolts(unit)), None)
        channel.left_out = _reason_to_leave_out(channel, settings)

    statuses = {str(channel.facts.get("status")).lower() for channel in inputs}
    if unclear := sorted(statuses - {"good", "bad", "none"}):
        warnings.append(
            f"Its channel table has the status {listing(unclear)}. Only bad leaves a channel out."
        )
    usable = [channel for channel in inputs if not channel.left_out]
    typed = {MODALITY_OF_TYPE[channel.type] for channel in usable if channel.type}
    modality = recording.modality or settings.modality or _infer_modality(inputs, typed)
    if modality and len(typed) > 1:
        for channel in usable:
            if MODALITY_OF_TYPE.get(channel.type, modality) != modality:
                channel.left_out = f"type {channel.type} among {modality} channels"
                channel.of_the_other_modality = True
    return inputs, modality


def _attach_facts(inputs: list[Input], recording: Recording, warnings: list[str]) -> None:
    names = [channel.name for channel in inputs]
    matcher = channel_names.Matcher(names, channel_names.look_like_scalp(names))
    unmatched, exact = [], set(names)
    # Exact names come last, so that they win over another spelling of the same channel.
    for name in sorted(recording.channel_facts, key=lambda name: name in exact):
        position = matcher.find(name)
        if position is None:
            unmatched.append(name)
        else:
            inputs[position].facts |= recording.channel_facts[name]
    if unmatched and len(unmatched) == len(recording.channel_facts):
        raise InputError(
            f"No name in its channel table ({listing(unmatched, 3)}) is a channel of the file "
            f"({listing(names, 3)}). Correct the names in the table."
        )
    if unmatched:
        warnings.append(f"The channel table names {listing(unmatched)}, which the file lacks.")


def _reason_to_leave_out(channel: Input, settings: Preprocessing) -> str | None:
    if any(channel_names.is_named(channel.name, pattern) for pattern in settings.exclude):
        return "excluded by the spec"
    if channel.header.bad or str(channel.facts.get("status")).lower() == "bad":
        return "marked bad"
    if channel.type and channel.type not in MODALITY_OF_TYPE:
        return f"type {channel.type}"
    kind = channel_names.other_signal(channel.header.name)
    # Converters often give every channel one type, so a plain ECG name outweighs it. DC1 or
    # LOC, on the other hand, can be a real contact.
    certain = kind in ("dummy", "ECG", "EMG", "EOG") and "OC" not in channel.name.upper()
    if kind and (certain or not (channel.type or channel.name in settings.channels)):
        return f"{kind} channel, by its name"
    if is_other_quantity(channel.header.unit):
        return f"measured in {channel.header.unit}"
    if channel.header.sfreq < MIN_SFREQ:
        return f"sampled below {MIN_SFREQ:g} Hz"
    return None


def _infer_modality(inputs: list[Input], typed: set[Modality]) -> Modality | None:
    if typed == {"ieeg"}:
        return "ieeg"
    names = (c.name for c in inputs if not channel_names.other_signal(c.header.name))
    return "scalp" if "ieeg" not in typed and channel_names.look_like_scalp(names) else None
