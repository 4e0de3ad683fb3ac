"""The contracts of adapters and baselines, and what the platform lends them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from torch import nn

    from omni_fm.extension.networks import Classifier, Encoder, Objective
    from omni_fm.extension.tasks import Tables


class Examples(Protocol):
    """Some windows of the shard sets, read on demand."""

    @property
    def index(self) -> pd.DataFrame:
        """Their rows of the index."""

    @property
    def targets(self) -> np.ndarray | None:
        """Their classes, or None where labels are withheld."""

    def __len__(self) -> int: ...

    def read(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return float32 µV of shape (n, channels, time), and each window's rate."""

    def map(self, function: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        """Call ``function(signals, sfreq)`` on batches of one rate, and return a row per window.

        The ranks share the work. A run calls one function on one window only once.
        """

    def select(self, positions: np.ndarray, targets: np.ndarray | None = None) -> Examples:
        """Return a subset with the given targets, such as pseudo-labels, or with none."""


class Fitting(Protocol):
    """One fitting, as its adapter or baseline sees it. Test labels are out of its reach.

    So are test windows, unless the recipe sets ``data.transductive``.
    """

    seed: int
    classes: Sequence[str]
    balanced: bool  # whether the recipe asks that all classes weigh the same
    tables: Tables  # the facts of the training and validation subjects
    train: Examples
    validation: Examples
    unlabelled: Examples  # the training subjects' windows that have no label, or keep it back
    target: Examples  # in a transfer, the target's windows that may be used, without labels
    pretrained: nn.Module | None  # the network of the model to start from, such as an objective
    notes: list[str]  # for the reader of the results; they name no subject

    def record(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        """Put rows of a name and plain numbers into the results and the report."""

    def embed(self, encoder: Encoder, examples: Examples) -> np.ndarray:
        """Return (n, dim). It is computed once for these weights, and kept in the run folder."""

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
    ) -> None:
        """Run the training loop on ``examples`` (by default ``train``), with the recipe's settings.

        Each of ``others`` is a further stream, which arrives in ``Batch.others`` during
        training. If there are validation windows, the weights with the lowest loss on them
        are kept.
        """


class Adapter(ABC):
    """Fits an encoder to a task. Unless it ``keeps_weights``, it is given an untrained one."""

    keeps_weights: bool = True

    def bridge(self, counts: Sequence[int], target: int | None) -> int | None:
        """Take the windows' numbers of channels, and return the number to build the encoder for.

        ``target`` is the fewest that a transfer's target has. This comes before ``build``, whose
        classifier then has an encoder with ``any_channels`` around that one. None means that all
        windows must have the same channels.
        """
        return None

    @abstractmethod
    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Make the unfitted network. It is made again to load a saved model's weights."""

    @abstractmethod
    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Fit the network in place. This runs on every rank."""


class Baseline(ABC):
    """A classical estimator, fitted and scored on the same split as the model.

    It gets the windows as they were sharded, and is saved in the model's folder.
    """

    @abstractmethod
    def fit(self, fitting: Fitting) -> None: ...

    @abstractmethod
    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Return (n, classes)."""

    @abstractmethod
    def dumps(self) -> str:
        """Return what it has learnt as text, which names no subject."""

    @abstractmethod
    def loads(self, text: str) -> None:
        """Take up that text, without running any of it as code."""
