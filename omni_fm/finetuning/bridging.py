"""Ask the adapter whether it can *bridge* subjects who have different sets of channels.

An adapter that bridges, as the alignment adapters do, puts a network before the encoder that
brings any number of channels to one number. See ``Adapter.bridge``.
"""

from dataclasses import dataclass

import numpy as np

from omni_fm.extension.fitting import Adapter
from omni_fm.inference.channels import Layout
from omni_fm.inference.sources.shard_channels import channel_counts, layouts_in
from omni_fm.splits.fold import Fold


@dataclass(frozen=True)
class ChannelBridge:
    """What the model's config must record about the channels.

    Attributes
    ----------
    encoder_channels : int or None
        The number of channels to build the encoder for. None if the adapter does not bridge.
    layouts : list of Layout
        Each set of channels in the data. Empty if the adapter does not bridge.
    target_channels : int or None
        The fewest channels that a recording of a transfer's target has.
    """

    encoder_channels: int | None
    layouts: list[Layout]
    target_channels: int | None


def bridge_channels(adapter: Adapter, fold: Fold) -> ChannelBridge:
    shards, used = fold.labelled.cohort.shards, fold.labelled.used
    counts = channel_counts(shards)
    target_channels = None
    if fold.target_recordings is not None:
        target_channels = int(counts[fold.target_recordings].min())
    encoder_channels = adapter.bridge(np.unique(counts[used]).tolist(), target_channels)
    layouts = layouts_in(shards, used) if encoder_channels else []
    return ChannelBridge(encoder_channels, layouts, target_channels)
