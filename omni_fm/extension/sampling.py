"""Let an objective say how its pretraining batches are drawn.

Contrastive objectives need related windows, such as two channels at the same time. The global
batch is all the windows of one optimiser step, over all the processes of a run. An objective is a
module that computes a training loss with an encoder.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Partner:
    """A second window of the same recording, drawn for each window of a batch.

    The default is another channel at the same time. ``Partner("same", 4, 30)`` is the same
    channel, 4 to 30 s earlier or later. If a window has no such partner, as in a recording of
    one channel, the window itself is used.

    Parameters
    ----------
    channel : {"other", "same"}
        The partner's channel. All multi-channel windows count as the same channel.
    min_seconds, max_seconds : float
        The shortest and the longest time between the two windows' onsets, in seconds.
    """

    channel: Literal["other", "same"] = "other"
    min_seconds: float = 0.0
    max_seconds: float = 0.0

    def __post_init__(self) -> None:
        if self.channel not in ("other", "same"):
            raise ValueError(f"channel is {self.channel!r}, but it should be 'other' or 'same'.")
        if not 0 <= self.min_seconds <= self.max_seconds <= math.inf:
            raise ValueError(
                f"min_seconds is {self.min_seconds:g} and max_seconds is {self.max_seconds:g}, "
                "but they should satisfy 0 <= min_seconds <= max_seconds."
            )


@dataclass(frozen=True)
class BatchNeeds:
    """The way in which an objective's batches are drawn. Set it as ``Objective.batch_needs``.

    By default, a batch holds shuffled, unrelated windows. Only pretraining draws groups and
    partners.

    Parameters
    ----------
    group_size : int
        The number of consecutive windows of the global batch that share a recording or a subject.
        The recipe's ``train.batch_size`` must be a multiple of it.
    group_by : {"recording", "subject"}
        What the windows of a group share.
    partners : mapping of str to Partner
        Each name becomes a key of ``Batch.others``, whose rows match the batch's rows.
    gathers : bool
        Whether the loss calls ``Batch.gather``, to compare windows across the global batch.

    Examples
    --------
    Give each window a partner from the same channel, in ``batch.others["nearby"]``:

    >>> from omni_fm.extension import BatchNeeds, Partner
    >>> BatchNeeds(partners={"nearby": Partner("same", 4, 30)}).relates_windows
    True
    """

    group_size: int = 1
    group_by: Literal["recording", "subject"] = "recording"
    partners: Mapping[str, Partner] = field(default_factory=dict)
    gathers: bool = False

    def __post_init__(self) -> None:
        if self.group_size < 1:
            raise ValueError(f"group_size is {self.group_size}, but it should be 1 or more.")
        if self.group_by not in ("recording", "subject"):
            raise ValueError(
                f"group_by is {self.group_by!r}, but it should be 'recording' or 'subject'."
            )

    @property
    def relates_windows(self) -> bool:
        """Whether groups or partners are needed, which plain shuffling cannot give."""
        return self.group_size > 1 or bool(self.partners)
