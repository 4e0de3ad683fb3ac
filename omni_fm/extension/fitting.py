"""Define the contracts of adapters and baselines, and the ``Fitting`` that they work with.

An adapter is a method of fitting an encoder to a task, such as a linear probe or LoRA. A baseline
is a classical estimator that the fitted model is compared with. A transfer is a split that trains
on source data and tests on the target data that the recipe names in ``data.target``. A rank is one
process of a distributed run. The recipe is the YAML file with the run's settings, and a fold is one
division of the data into training, validation and test sets.

Note the two meanings of "target". ``Examples.targets`` are the windows' class numbers, while
``Fitting.target`` and the argument of ``Adapter.bridge`` refer to the target data of a transfer.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

from omni_fm.extension.examples import Examples

if TYPE_CHECKING:
    import numpy as np
    from torch import nn

    from omni_fm.extension.augmentation_options import Augmentation
    from omni_fm.extension.encoder import Encoder
    from omni_fm.extension.networks import Classifier, Objective
    from omni_fm.extension.tasks import Tables


class Fitting(Protocol):
    """The data and the tools that an adapter or a baseline gets to fit one fold.

    The platform makes this object. It holds no test labels. It holds no test windows either,
    unless the recipe sets ``data.transductive``.

    Attributes
    ----------
    seed : int
        The recipe's seed. Use it for every random choice.
    classes : sequence of str
        The names of the task's classes. A class number is a position in this sequence.
    balanced : bool
        Whether the recipe asks that all classes have the same weight (``data.balanced``).
    tables : Tables
        The tables of the training and validation recordings.
    train : Examples
        The labelled training windows.
    validation : Examples
        The labelled validation windows. There may be none.
    unlabelled : Examples
        The other windows whose signal may be used in training. They have no label, or the recipe
        withholds it.
    target : Examples
        In a transfer, the windows of the target data whose signal may be used, without labels.
        In any other split there are none.
    pretrained : torch.nn.Module or None
        The whole network of the model that the run starts from, such as an objective with its
        decoder. None if the run starts from no model.
    notes : list of str
        Append sentences for the reader of the results. They must name no subject. Only an
        adapter's notes reach the results.
    """

    seed: int
    classes: Sequence[str]
    balanced: bool
    tables: Tables
    train: Examples
    validation: Examples
    unlabelled: Examples
    target: Examples
    pretrained: nn.Module | None
    notes: list[str]

    def record(self, title: str, rows: Sequence[Mapping[str, object]]) -> None:
        """Add a table to the results and the report. Only an adapter's tables reach them.

        Parameters
        ----------
        title : str
            The table's title. A second table with the same title replaces the first.
        rows : sequence of mapping
            The rows, each with a name and plain Python numbers, so that JSON can hold them.
        """

    def embed(
        self, encoder: Encoder, examples: Examples, augmentation: Augmentation | None = None
    ) -> np.ndarray:
        """Compute the embeddings of windows, without gradients.

        They are computed once for the encoder's present weights, and cached in the run folder.

        Parameters
        ----------
        encoder : Encoder
            The encoder. It is moved to the run's device and put in evaluation mode if there is
            anything to compute.
        examples : Examples
            One of this object's sets of windows, or a selection from one.
        augmentation : Augmentation or None
            If given, the windows are augmented first. Each minute of a recording gets one random
            equipment for all its channels, which is the same at every call.

        Returns
        -------
        ndarray of float32, shape (len(examples), encoder.dim)
            One embedding for each window.
        """

    def optimise(
        self,
        objective: Objective,
        examples: Examples | None = None,
        others: Mapping[str, Examples] | None = None,
        validation: Examples | None = None,
    ) -> None:
        """Train an objective in place, with the training loop and the recipe's ``train`` settings.

        If there are validation windows, the weights with the lowest loss on them are kept. An
        adapter may call this several times, to train in stages.

        Parameters
        ----------
        objective : Objective
            The loss, which holds the network to train. Its ``batch_needs`` must not ask for related
            windows (groups or partners), because only pretraining draws those.
        examples : Examples or None
            The windows to draw batches from, by default ``train``.
        others : mapping of str to Examples, or None
            Further sets of windows. In training, a batch of each arrives in ``Batch.others`` under
            its name. In validation, ``Batch.others`` is empty.
        validation : Examples or None
            The windows to validate on, by default this object's ``validation``.

        Raises
        ------
        InputError
            If one of these sets has no windows, or the objective asks for groups or partners.
        """


class Adapter(ABC):
    """A method of fitting an encoder to a task.

    Fine-tuning calls ``bridge`` first, and then ``build`` and ``fit`` for each fold. Loading a
    saved model calls ``build`` again, and puts the saved weights into its result.

    Attributes
    ----------
    keeps_weights : bool
        Whether the adapter starts from pretrained weights, which is the default. If False, it gets
        an untrained encoder even when the run starts from a model.
    """

    keeps_weights: bool = True

    def bridge(self, counts: Sequence[int], target: int | None) -> int | None:
        """Choose the encoder's number of channels, for windows whose numbers of channels differ.

        Override this only in an adapter that maps all windows to one number of channels. Its
        ``build`` then gets an encoder for that number, and must wrap it in an encoder that has
        ``InputNeeds.any_channels``.

        Parameters
        ----------
        counts : sequence of int
            The distinct numbers of channels of the run's windows, in increasing order.
        target : int or None
            In a transfer, the smallest number of channels in the target data. Otherwise None.

        Returns
        -------
        int or None
            The number of channels to build the encoder for. None, the default, means that all
            windows must have the same channels.
        """
        return None

    @abstractmethod
    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Make the network, before it is fitted.

        This is also called to load a saved model. So the result must have the same ``state_dict``
        keys and shapes as it has after ``fit``.

        Parameters
        ----------
        encoder : Encoder
            The encoder to build on.
        classes : int
            The number of classes.

        Returns
        -------
        Classifier
            The network, which contains the encoder.
        """

    @abstractmethod
    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Fit the network in place. This runs on every rank.

        Parameters
        ----------
        classifier : Classifier
            The network that ``build`` returned. Keep all that is learnt in its parameters and
            buffers, because only those are saved.
        fitting : Fitting
            The windows, and the tools to embed them and to train on them.
        """


class Baseline(ABC):
    """A classical estimator that is fitted and scored on the same split as the model.

    A baseline gets the windows as they were sharded, without resampling. It is saved as text in
    the model folder, so that ``omni-fm evaluate`` can score it on other data.
    """

    @abstractmethod
    def fit(self, fitting: Fitting) -> None:
        """Fit the estimator. This runs on every rank, on a new object for each fold.

        Parameters
        ----------
        fitting : Fitting
            The training and validation windows, with their targets.
        """

    @abstractmethod
    def predict_proba(self, examples: Examples) -> np.ndarray:
        """Predict the probability of each class for each window.

        A window's probabilities must not depend on the other windows in ``examples``.

        Parameters
        ----------
        examples : Examples
            The windows, without targets.

        Returns
        -------
        ndarray, shape (len(examples), n_classes)
            Probabilities, in the order of ``Fitting.classes``. Each row sums to 1.
        """

    @abstractmethod
    def dumps(self) -> str:
        """Return all that ``fit`` has learnt, as text.

        Returns
        -------
        str
            Text such as JSON. It is published with the model, so it must name no subject.
        """

    @abstractmethod
    def loads(self, text: str) -> None:
        """Restore the fitted state in a new object that has the same options.

        Parameters
        ----------
        text : str
            What ``dumps`` returned. It may come from someone else's model folder, so never run it
            as code or unpickle it.
        """
