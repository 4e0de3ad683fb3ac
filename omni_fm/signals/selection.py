"""Decide which of a file's channels are usable brain signals, and find their unit and modality.

The *modality* is "scalp" or "ieeg" (intracranial). The evidence comes from the file's header, the
channel names, the user's settings, and the channels' *facts*. Facts are the values that a channel
table gives; ``type``, ``units`` and ``status`` mean what they do in BIDS. The *spec* is the
user's settings, which this module gets as a ``Preprocessing`` object.
"""

from dataclasses import dataclass, field

from omni_fm.extension.errors import InputError, listing
from omni_fm.extension.recordings import Channel, Facts, Modality, Recording
from omni_fm.signals import channel_names
from omni_fm.signals.preprocessing import Preprocessing
from omni_fm.signals.units import is_other_quantity, microvolts_per_unit

MIN_SFREQ = 10.0  # in Hz; a slower channel is left out

# The channel types that are brain signals.
MODALITY_OF_TYPE: dict[str, Modality] = {
    "EEG": "scalp",
    "ECOG": "ieeg",
    "SEEG": "ieeg",
    "DBS": "ieeg",
    "IEEG": "ieeg",
}


@dataclass
class Input:
    """One channel as the file stores it, before the montage.

    Attributes
    ----------
    position : int
        The channel's index in the file.
    name : str
        Its name, which is unique: a second channel of the same name is ``NAME#2``.
    header : Channel
        What the file's header says about it.
    facts : dict
        What the channel tables say about it.
    left_out : str or None
        The reason why it is not used, or None if it is used. Shard sets store this text.
    unit : str or None
        The unit of its values. None means that nothing states one, and µV is assumed.
    of_the_other_modality : bool
        Whether it is left out for being a scalp channel in an intracranial recording, or the
        reverse.
    """

    position: int
    name: str
    header: Channel
    facts: Facts = field(default_factory=dict)
    left_out: str | None = None
    unit: str | None = None
    of_the_other_modality: bool = False

    @property
    def type(self) -> str:
        """The type in upper case, from the channel table or else the header. It may be empty."""
        return str(self.facts.get("type") or self.header.type).upper()

    @property
    def to_microvolts(self) -> float:
        """The factor that converts the stored values to µV."""
        return microvolts_per_unit(self.unit or "") or 1.0


def select_channels(
    recording: Recording, settings: Preprocessing, warnings: list[str]
) -> tuple[list[Input], Modality | None]:
    """Decide which channels of a recording to use, and find its modality.

    Problems with the channel table are appended to ``warnings``.

    Returns
    -------
    inputs : list of Input
        Every stored channel. Those that should not be used have a reason in ``left_out``.
    modality : {"scalp", "ieeg"} or None
        The modality that the recording states, or else that of ``settings``, or else the one
        that the channels' types or names show. None if nothing shows it.
    """
    headers = recording.signal.channels
    names = channel_names.make_unique(header.name for header in headers)
    inputs = [Input(position, names[position], header) for position, header in enumerate(headers)]
    _attach_facts(inputs, recording, warnings)
    for channel in inputs:
        channel.unit = _find_unit(channel, settings)
        channel.left_out = _reason_to_leave_out(channel, settings)

    statuses = {str(channel.facts.get("status")).lower() for channel in inputs}
    unknown_statuses = sorted(statuses - {"good", "bad", "none"})
    if unknown_statuses:
        warnings.append(
            f"The channel table has the status {listing(unknown_statuses)}, which has no effect. "
            "Only the status bad leaves a channel out."
        )
    usable = [channel for channel in inputs if not channel.left_out]
    type_modalities = {MODALITY_OF_TYPE[channel.type] for channel in usable if channel.type}
    modality = recording.modality or settings.modality or _infer_modality(inputs, type_modalities)
    # If the file has both scalp and intracranial channels, keep only those of one modality.
    if modality and len(type_modalities) > 1:
        for channel in usable:
            if MODALITY_OF_TYPE.get(channel.type, modality) != modality:
                channel.left_out = f"type {channel.type} among {modality} channels"
                channel.of_the_other_modality = True
    return inputs, modality


def _attach_facts(inputs: list[Input], recording: Recording, warnings: list[str]) -> None:
    names = [channel.name for channel in inputs]
    matcher = channel_names.Matcher(names, channel_names.look_like_scalp(names))
    exact_names = set(names)
    unmatched = []
    # Exact names come last, so that they override another spelling of the same channel.
    for name in sorted(recording.channel_facts, key=lambda name: name in exact_names):
        position = matcher.find(name)
        if position is None:
            unmatched.append(name)
        else:
            inputs[position].facts |= recording.channel_facts[name]
    if unmatched and len(unmatched) == len(recording.channel_facts):
        raise InputError(
            f"No name in the channel table ({listing(unmatched, 3)}) is a channel of the file "
            f"({listing(names, 3)}). Correct the names in the table."
        )
    if unmatched:
        warnings.append(f"The channel table names {listing(unmatched)}, which the file lacks.")


def _find_unit(channel: Input, settings: Preprocessing) -> str | None:
    """Return the first unit of voltage in the header, the channel table or the settings."""
    for unit in (channel.header.unit, str(channel.facts.get("units")), settings.unit or ""):
        if microvolts_per_unit(unit):
            return unit
    return None


def _reason_to_leave_out(channel: Input, settings: Preprocessing) -> str | None:
    if any(channel_names.matches_pattern(channel.name, pattern) for pattern in settings.exclude):
        return "excluded by the spec"
    if channel.header.bad or str(channel.facts.get("status")).lower() == "bad":
        return "marked bad"
    if channel.type and channel.type not in MODALITY_OF_TYPE:
        return f"type {channel.type}"
    type_by_name = channel_names.non_brain_type(channel.header.name)
    if type_by_name:
        # File converters often give all channels one type, so a clear name such as ECG overrides
        # the type. But a name such as DC1, LOC or ROC could also be that of a real contact.
        name_is_clear = (
            type_by_name in ("dummy", "ECG", "EMG", "EOG") and "OC" not in channel.name.upper()
        )
        declared_as_brain = bool(channel.type) or channel.name in settings.channels
        if name_is_clear or not declared_as_brain:
            return f"{type_by_name} channel, by its name"
    if is_other_quantity(channel.header.unit):
        return f"measured in {channel.header.unit}"
    if channel.header.sfreq < MIN_SFREQ:
        return f"sampled below {MIN_SFREQ:g} Hz"
    return None


def _infer_modality(inputs: list[Input], type_modalities: set[Modality]) -> Modality | None:
    if type_modalities == {"ieeg"}:
        return "ieeg"
    if "ieeg" in type_modalities:
        return None  # both modalities are present, so the user must choose
    # The type EEG proves nothing, because many files give it to intracranial channels too.
    brain_names = [
        channel.name for channel in inputs if not channel_names.non_brain_type(channel.header.name)
    ]
    return "scalp" if channel_names.look_like_scalp(brain_names) else None
