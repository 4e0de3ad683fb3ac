"""Find out which channels the windows of a shard set's recordings have.

A *shard set* is a stored collection of windows, with tables of its recordings and channels.
``selected`` is always a mask with one value for each of its recordings. A *layout* is one subject's
list of channels, with hashed names, as stored by a model that takes several such lists.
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
    """The names of one recording's channels, in the order in which they are stored."""

    position: int  # the recording's position in the table of recordings
    recording: str  # the recording's name
    modality: str
    names: tuple[str, ...]


def channels_by_recording(shards: ShardSet, selected: np.ndarray) -> Iterator[RecordingChannels]:
    """Yield the channels of each selected recording, without those that sharding left out."""
    # `left_out` holds the reason why a channel is not used, and is null if it is used.
    stored_channels = shards.channels[shards.channels["left_out"].isna()]
    names = stored_channels.groupby(["dataset", "recording"])["channel"].agg(list)
    recordings = shards.recordings.loc[selected, ["dataset", "recording", "modality"]]
    for position, dataset, recording, modality in recordings.itertuples():
        yield RecordingChannels(position, recording, modality, tuple(names[dataset, recording]))


def channel_counts(shards: ShardSet) -> np.ndarray:
    """Return the number of channels in one window of each recording."""
    blocks = blocks_of(shards).table  # a block is a group of windows from one recording
    counts = np.zeros(len(shards.recordings), int)
    counts[blocks["recording"]] = blocks["channels"]
    return counts


def shared_channels(shards: ShardSet, selected: np.ndarray, in_any_order: bool) -> list[str]:
    """Return the first selected recording's channel names, if all the others have them too.

    Otherwise return an empty list. Unless ``in_any_order`` is set, these channels must also come
    first in every recording, in the same order.
    """
    recordings = list(channels_by_recording(shards, selected))
    names = recordings[0].names
    for channels in recordings:
        try:
            is_scalp = channels.modality == "scalp"
            order = order_by_name(names, channels.names, is_scalp, channels.recording)
        except InputError:
            return []
        if not in_any_order and order != list(range(len(names))):
            return []
    return list(names)


def layouts_in(
    shards: ShardSet, selected: np.ndarray, known: Sequence[Layout] = ()
) -> list[Layout]:
    """Return the ``known`` layouts, followed by each new layout among the selected recordings.

    A recording is refused if its windows do not hold all of its channels together.
    """
    layouts = list(known)
    counts = channel_counts(shards)
    checked_names: set[tuple[str, ...]] = set()
    for channels in channels_by_recording(shards, selected):
        if len(channels.names) != counts[channels.position]:
            raise InputError(
                f"The channels of {channels.recording} are in windows of their own, and this model "
                "takes them together. Shard with --spec trials, or with multichannel=true."
            )
        if channels.names not in checked_names and order_by_layout(layouts, channels.names) is None:
            layouts.append(layout_of(channels.names))
        checked_names.add(channels.names)
    return layouts
