"""Define the two networks that are built around an encoder: objectives and classifiers.

An objective computes a training loss, and is all that the training loop knows of a model. A
classifier predicts a task's classes. A rank is one process of a distributed run, and the global
batch is the windows of all ranks at one step. The recipe is the YAML file with a run's settings.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from torch import Tensor, nn

from omni_fm.extension.batch import Batch
from omni_fm.extension.encoder import Encoder
from omni_fm.extension.examples import Examples
from omni_fm.extension.sampling import BatchNeeds

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Loss:
    """What an objective returns for one batch.

    Attributes
    ----------
    value : Tensor, shape ()
        The loss to minimise. It must be a mean over the batch's windows, because the training
        loop weights each part of the global batch by its number of windows.
    scalars : dict of str to Tensor
        Further means over the windows, such as an accuracy, each of shape (). They are logged.
    histograms : dict of str to Tensor
        Counts of shape (n_bins,) or (n_histograms, n_bins), such as how often each code of a
        codebook is used. They are summed over the validation set, and drawn in the report.
    """

    value: Tensor
    scalars: dict[str, Tensor] = field(default_factory=dict)
    histograms: dict[str, Tensor] = field(default_factory=dict)


class Illustrated(nn.Module):
    """A network that may add figures to a report. Objectives and classifiers inherit from this."""

    def figures(self, examples: Examples) -> Iterable[tuple[str, str, "Figure"]]:
        """Draw figures for the page of ``omni-fm explain``, and for the report of pretraining.

        Parameters
        ----------
        examples : Examples
            A sample of windows to draw from.

        Returns
        -------
        iterable of (str, str, matplotlib.figure.Figure)
            The title, the caption and the figure of each. By default there are none.
        """
        return ()


class Objective(Illustrated, ABC):
    """A module that computes a training loss with an encoder.

    Keep the encoder as an attribute, with any decoder or head that the loss needs. The training
    loop trains the parameters that require a gradient, and saves all parameters and buffers in
    checkpoints. A subclass implements ``forward``, and the other methods are optional.

    Attributes
    ----------
    batch_needs : BatchNeeds
        How the batches are made. Set this to get groups of related windows, a related second
        window (a partner) for each window, or values from the whole global batch.

    Examples
    --------
    Predict the log amplitude of each window from its embedding::

        class Amplitude(Objective):
            def __init__(self, options, encoder):
                super().__init__()
                self.encoder = encoder
                self.head = nn.Linear(encoder.dim, 1)

            def forward(self, batch):
                embeddings = self.encoder.embed(batch.signals, batch.sfreq_for(self.encoder))
                targets = batch.signals.std(dim=(1, 2)).log1p()
                return Loss((self.head(embeddings)[:, 0] - targets).square().mean())
    """

    batch_needs: BatchNeeds = BatchNeeds()

    @abstractmethod
    def forward(self, batch: Batch) -> Loss:
        """Compute the loss of a batch, in training and in validation.

        Under DDP, every parameter that is trained must contribute to the loss at every step.

        Parameters
        ----------
        batch : Batch
            The windows, on the objective's device. Draw masks and noise with its methods.

        Returns
        -------
        Loss
            The mean loss of the windows, and any values to log.
        """

    def rate_factors(self) -> Mapping[nn.Parameter, float]:
        """Give some parameters a higher or lower learning rate.

        Returns
        -------
        mapping of torch.nn.Parameter to float
            The factor by which each parameter's learning rate is multiplied. Parameters that are
            not listed have the recipe's learning rate.
        """
        return {}

    def load_pretrained(self) -> None:
        """Load the published weights that the objective's options name, if they name any.

        Pretraining calls this before it trains. Loading a saved model does not.
        """
        return

    def adjust(self, means: Mapping[str, Tensor]) -> None:
        """Update buffers, such as the weight of a term of the loss, after each training step.

        If the step is skipped because its gradients are not finite, the changes are undone.

        Parameters
        ----------
        means : mapping of str to Tensor
            The means over the global batch of the loss, under the key ``"loss"``, and of each of
            ``Loss.scalars``. Every rank gets the same values, so the buffers stay equal.
        """
        return


class Classifier(Illustrated):
    """An encoder with a linear head. ``Adapter.build`` returns this class or a subclass.

    A subclass with another head should override ``classify`` and not ``forward``. The platform can
    then score from cached embeddings, without running the encoder again.

    Parameters
    ----------
    encoder : Encoder
        The encoder.
    classes : int
        The number of classes.
    dropout : float
        The probability of dropout on the embedding, before the head.

    Attributes
    ----------
    encoder : Encoder
        The encoder.
    dropout : torch.nn.Dropout
        The dropout before the head.
    head : torch.nn.Linear
        The map from an embedding to logits.
    """

    def __init__(self, encoder: Encoder, classes: int, dropout: float = 0.0) -> None:
        super().__init__()
        self.encoder = encoder
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(encoder.dim, classes)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Tensor:
        """Compute the logits of windows.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            The windows, in µV.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Tensor, shape (batch, n_classes)
            The logits. The platform applies a softmax to get probabilities.
        """
        return self.classify(self.encoder.embed(signals, sfreq))

    def classify(self, embeddings: Tensor) -> Tensor:
        """Compute the logits of windows that are already embedded.

        Parameters
        ----------
        embeddings : Tensor, shape (batch, dim)
            The result of ``encoder.embed``.

        Returns
        -------
        Tensor, shape (batch, n_classes)
            The logits.
        """
        return self.head(self.dropout(embeddings))

    def train(self, mode: bool = True) -> Self:
        """Set the training mode, but keep the encoder's frozen layers in evaluation mode.

        A layer is frozen if none of its parameters requires a gradient. Its dropout then stays
        off, and its batch statistics do not change.

        Parameters
        ----------
        mode : bool
            True for training mode, and False for evaluation mode.

        Returns
        -------
        Classifier
            This classifier.
        """
        super().train(mode)
        for layer in self.encoder.layers():
            if not any(parameter.requires_grad for parameter in layer.parameters()):
                layer.eval()
        return self
