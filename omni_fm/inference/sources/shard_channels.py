"""Find out which channels the windows of a shard set's recordings have.

``selected`` is always a mask with one value for each recording of the shard set.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from omni_fm.extension.errors import InputError
from omni_fm.inference.channels import Layout, layout_of, order_by_layout, order_by_name
from omni_fm.shards.shard_set import ShardSet, blocks_of

BY_POSITION_NOTE = (
    "The recordings do not list the same channels, so the encoder, which takes all together, gets "
    "them by position. To match them by name, shard with channels=[...]."
)


class RecordingChannels(NamedTuple):
    position: int  # in the table of recordings
    recording: str
    modality: str
    names: tuple[str, ...]


def channels_by_recording(shards: ShardSet, selected: np.ndarray) -> Iterator[RecordingChannels]:
    used = shards.channels[shards.channels["left_out"].isna()]
    names = used.groupby(["dataset", "recording"])["channel"].agg(list)
    recordings = shards.recordings.loc[selected, ["dataset", "recording", "modality"]]
    for position, dataset, recording, modality in recordings.itertuples():
        yield RecordingChannels(position, recording, modality, tuple(names[dataset, recording]))


def channel_counts(shards: ShardSet) -> np.ndarray:
    """Return the number of channels in one window of each recording."""
    blocks = blocks_of(shards).table
    counts = np.zeros(len(shards.recordings), int)
    counts[blocks["recording"]] = blocks["channels"]
    return counts


def shared_channels(shards: ShardSet, selected: np.ndarray, in_any_order: bool) -> list[str]:
    """Return the first recording's channels if every selected recording has them, or else none."""
    recordings = list(channels_by_recording(shards, selected))
    names = recordings[0].names
    for each in recordings:
        try:
            order = order_by_name(names, each.names, each.modality == "scalp", each.recording)
        except InputError:
            return []
        if not in_any_order and order != list(range(len(names))):
            return []
    return list(names)


def layouts_in(
    shards: ShardSet, selected: np.ndarray, known: Sequence[Layout] = ()
) -> list[Layout]:
    """Return the known layouts, and then each further set of channels as it first occurs."""
    layouts = list(known)
    counts = channel_counts(shards)
    checked: set[tuple[str, ...]] = set()
    for each in channels_by_recording(shards, selected):
        if len(each.names) != counts[each.position]:
            raise InputError(
                f"The channels of {each.recording} are in windows of their own, and this model "
                "takes them together. Shard with --spec trials, or with multichannel=true."
            )
        if each.names not in checked and order_by_layout(layouts, each.names) is None:
            layouts.append(layout_of(each.names))
        checked.add(each.names)
    return layouts
