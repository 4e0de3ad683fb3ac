"""Ask the adapter whether it can combine subjects who have different sets of channels.

An *adapter* is a plugin that fits an encoder to a task. Some adapters can *bridge* different sets
of channels: they put a small network before the encoder, which maps any number of channels to one
fixed number. See ``Adapter.bridge``.
"""

from dataclasses import dataclass

import numpy as np

from omni_fm.extension.fitting import Adapter
from omni_fm.inference.channels import Layout
from omni_fm.inference.sources.shard_channels import channel_counts, layouts_in
from omni_fm.splits.fold import Fold


@dataclass(frozen=True)
class ChannelBridge:
    """The adapter's answer, with the facts about channels that are saved with the model.

    Attributes
    ----------
    encoder_channels : int or None
        The number of channels to build the encoder for. None if the adapter does not bridge.
    layouts : list of Layout
        Each distinct list of channel names in the data. Empty if the adapter does not bridge.
    target_channels : int or None
        If the run transfers a model from one population to another (the *target*), the smallest
        number of channels in a target recording. Otherwise None.
    """

    encoder_channels: int | None
    layouts: list[Layout]
    target_channels: int | None


def bridge_channels(adapter: Adapter, fold: Fold) -> ChannelBridge:
    """Tell the adapter which numbers of channels occur in the data, and return its answer.

    ``fold`` is a division of the data into training, validation and test. It is needed here for its
    masks of the recordings that are in use, and of those that are in the target population.
    """
    # `labelled.used` marks the recordings that have a window to learn from or to score.
    shards, used_mask = fold.labelled.cohort.shards, fold.labelled.used
    n_channels_by_recording = channel_counts(shards)
    target_channels = None
    if fold.target_recordings is not None:
        target_channels = int(n_channels_by_recording[fold.target_recordings].min())
    distinct_counts = np.unique(n_channels_by_recording[used_mask]).tolist()
    encoder_channels = adapter.bridge(distinct_counts, target_channels)
    layouts = layouts_in(shards, used_mask) if encoder_channels else []
    return ChannelBridge(encoder_channels, layouts, target_channels)
