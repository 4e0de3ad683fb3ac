"""The contract of tasks: facts in, labels out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


class Tables(Protocol):
    """The facts of one or more shard sets. A task never sees the signals."""

    @property
    def index(self) -> pd.DataFrame: ...
    @property
    def subjects(self) -> pd.DataFrame: ...
    @property
    def recordings(self) -> pd.DataFrame: ...
    @property
    def channels(self) -> pd.DataFrame: ...
    @property
    def events(self) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Labels:
    """For each row of the index, a position in ``classes``, or -1 to leave the window out.

    Of two classes, the second is the positive one.
    """

    classes: Sequence[str]
    targets: np.ndarray


class Task(ABC):
    """Derives labels from facts, and says what is scored.

    ``unit`` lists the columns of the index that identify one scored item, such as
    ``("recording", "channel")``; the probabilities of its windows are averaged. With no
    columns, each window is scored.
    """

    unit: tuple[str, ...] = ()

    @abstractmethod
    def label(self, tables: Tables) -> Labels: ...

    def metrics(self, predictions: pd.DataFrame, tables: Tables) -> dict[str, float]:
        """Compute the task's own metrics, which are reported beside the common ones."""
        return {}
