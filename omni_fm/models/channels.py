"""Gives an encoder that takes all channels together each of them in its own place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from omni_fm.extension.errors import InputError, listing
from omni_fm.shards.shard_set import ShardSet, blocks_of
from omni_fm.signals.channel_names import Matcher, key, place
from omni_fm.storage import digest

BY_POSITION = (
    "The recordings do not list the same channels, so the encoder, which takes all together, gets "
    "them by position. To match them by name, shard with channels=[...]."
)
UNKNOWN_LAYOUT = (
    "These are not channels that the model was fine-tuned with, so it takes them by position, as "
    "a new subject's."
)


def _lists(shards: ShardSet, chosen: np.ndarray) -> Iterator[tuple[int, str, list[str], bool]]:
    """Yield each chosen recording's position, name and channels, and whether it is scalp EEG."""
    table, recordings = shards.channels, shards.recordings[chosen]
    names = table[table["left_out"].isna()].groupby(["dataset", "recording"])["channel"].agg(list)
    for position, dataset, name, modality in recordings[
        ["dataset", "recording", "modality"]
    ].itertuples():
        yield position, name, names[dataset, name], modality == "scalp"


def channel_order(shards: ShardSet, chosen: np.ndarray, wanted: Sequence[str]) -> np.ndarray:
    """Return (recordings, wanted): where each is in the windows of the chosen recordings."""
    order = np.tile(np.arange(len(wanted)), (len(chosen), 1))
    for position, recording, names, scalp in _lists(shards, chosen):
        found = list(map(Matcher(names, scalp).find, wanted))
        if missing := [name for name, at in zip(wanted, found, strict=True) if at is None]:
            raise InputError(
                f"{recording} has no channel {listing(missing)}. The model takes "
                f"{listing(wanted, 30)} together. Give it recordings that have these."
            )
        order[position] = np.array(found)
    return order


def shared_channels(shards: ShardSet, chosen: np.ndarray, in_any_order: bool) -> list[str]:
    """Return the first chosen recording's channels if all have them, and otherwise none."""
    names = next(_lists(shards, chosen))[2]
    try:
        order = channel_order(shards, chosen, names)
    except InputError:
        return []
    return names if in_any_order or (order == np.arange(len(names))).all() else []


def layout(names: Sequence[str]) -> list[str]:
    """Hash the channels' names, which may hold a subject's, alike for their usual spellings."""
    forms = ([form(name) for name in names] for form in (place, key))
    spelt = next((own for own in forms if len(set(filter(None, own))) == len(names)), names)
    return [digest(own)[:12] for own in spelt]


def layout_of(known: Sequence[list[str]], names: Sequence[str]) -> tuple[int, list[int]] | None:
    """Find the layout that has just these channels. Return it, and where they are in ``names``."""
    own = layout(names)
    for number, other in enumerate(known):
        if sorted(other) == sorted(own):
            return number, list(map(own.index, other))
    return None


@dataclass(frozen=True)
class Layouts:
    """The sets of channels in some recordings, each in the order in which it was first met."""

    names: list[list[str]]
    of_recording: np.ndarray  # positions in ``names``
    order: np.ndarray  # (recordings, most channels): where its layout's channels are


def layouts_in(shards: ShardSet, chosen: np.ndarray, known: Sequence[list[str]] = ()) -> Layouts:
    names, counts = list(known), channel_counts(shards)
    of_recording = np.full(len(chosen), -1)
    order = np.tile(np.arange(counts[chosen].max()), (len(chosen), 1))
    met: dict[tuple[str, ...], tuple[int, list[int]]] = {}
    for position, recording, own, _ in _lists(shards, chosen):
        if len(own) != counts[position]:
            raise InputError(
                f"The channels of {recording} are in windows of their own, and this model takes "
                "them together. Shard with --spec trials, or with multichannel=true."
            )
        if (listed := tuple(own)) not in met:
            met[listed] = layout_of(names, own) or (len(names), list(range(len(own))))
            names += [layout(own)] * (met[listed][0] == len(names))
        of_recording[position], order[position, : len(own)] = met[listed]
    return Layouts(names, of_recording, order)


def channel_counts(shards: ShardSet) -> np.ndarray:
    """Return the number of channels in each recording's windows."""
    blocks, counts = blocks_of(shards).table, np.zeros(len(shards.recordings), int)
    counts[blocks["recording"]] = blocks["channels"]
    return counts
