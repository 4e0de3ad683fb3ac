"""Define the contract of encoders: the networks that turn windows of signal into embeddings.

The *contract* is what an encoder must implement. An encoder is built from its *options* (the user's
settings) and a ``WindowShape`` (the windows' channels, length and sampling rate). An *adapter* is a
method of fitting an encoder to a task, such as a linear probe. A *model folder* holds a saved
model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from einops import rearrange, repeat
from torch import Tensor, nn

from omni_fm.extension.examples import Examples
from omni_fm.extension.input_needs import InputNeeds


class Encoded(NamedTuple):
    """The output of an encoder.

    Attributes
    ----------
    tokens : Tensor, shape (batch, n_tokens, width)
        The sequence of features of each window. ``width`` is the encoder's ``dim``, or less if the
        embedding is made by concatenating tokens.
    embedding : Tensor, shape (batch, dim)
        One vector for each window.
    """

    tokens: Tensor
    embedding: Tensor


class Encoder(nn.Module, ABC):
    """A network that turns each window into tokens and one embedding.

    A subclass sets ``dim`` and ``needs`` in its constructor, and implements ``forward`` and
    ``layers``. The other methods are optional.

    The options and the ``WindowShape`` alone must decide the parameters' names and shapes. The
    constructor reads no file and downloads no weights, since it also runs to load a saved model.

    Attributes
    ----------
    dim : int
        The size of the embedding.
    needs : InputNeeds
        The windows that the encoder accepts.
    notes : sequence of str
        Sentences for the results, on what the encoder ignores in the windows that it was built for.

    Examples
    --------
    >>> import torch
    >>> from omni_fm.extension import Encoded, Encoder, InputNeeds, WindowShape, standardised
    >>> class PatchEncoder(Encoder):
    ...     def __init__(self, options, shape):
    ...         super().__init__()
    ...         self.dim = 8
    ...         self.needs = InputNeeds(samples_multiple=64)
    ...         self.patches = torch.nn.Conv1d(1, self.dim, kernel_size=64, stride=64)
    ...
    ...     def forward(self, signals, sfreq):
    ...         tokens = self.patches(standardised(signals)).transpose(1, 2)
    ...         return Encoded(tokens, tokens.mean(dim=1))
    ...
    ...     def layers(self):
    ...         return [self.patches]
    >>> encoder = PatchEncoder(None, WindowShape(channels=1, samples=512, sfreq=256))
    >>> encoder.embed(torch.randn(2, 19, 512), torch.full([2], 256.0)).shape
    torch.Size([2, 8])
    """

    dim: int
    needs: InputNeeds
    notes: Sequence[str] = ()

    @abstractmethod
    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode a batch of windows.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            Windows that fit ``needs``, in µV. They are not normalised.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Encoded
            The tokens and the embedding of each window.
        """

    @abstractmethod
    def layers(self) -> list[nn.Module]:
        """List the layers, from the input to the output.

        Adapters freeze these layers, ``omni-fm explain`` reads their outputs, and
        ``train.compile`` and ``train.activation_checkpointing`` apply to them.

        Returns
        -------
        list of torch.nn.Module
            The layers. Each parameter of the encoder is in exactly one of them.
        """

    def load_pretrained(self) -> str | None:
        """Load the published weights that the encoder's options name, if they name any.

        A run calls this on a new encoder, unless it starts from a model folder or its adapter
        trains from scratch.

        Returns
        -------
        str or None
            The name of the weights, for the model's history. None if nothing was loaded.
        """
        return None

    def initialise(self, train: Examples) -> None:
        """Compute initial weights from the training data, such as spatial filters.

        Fine-tuning calls this before ``Adapter.build``, unless the weights come from a model
        folder. By default it does nothing.

        Parameters
        ----------
        train : Examples
            The labelled training windows.
        """
        return

    def calibrate(
        self, reference: Callable[[], Iterable[np.ndarray]]
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Fit a preprocessing step, such as whitening, to one subject's signal.

        An encoder with ``needs.calibrated`` must implement this. The step must not depend on the
        encoder's weights.

        Parameters
        ----------
        reference : callable
            Gives the subject's usual signal (this is not a reference electrode). Each call starts a
            new pass over the subject's windows, and yields arrays of shape
            (batch, n_channels, n_times), in µV.

        Returns
        -------
        callable
            The function that this subject's windows pass through before ``forward``. It takes such
            an array, and returns one of the same shape.
        """
        raise NotImplementedError

    def notes_at_rate(self, sfreq: float) -> Sequence[str]:
        """State the limits of a classifier that is fitted at a sampling rate.

        Parameters
        ----------
        sfreq : float
            One of the sampling rates of the fine-tuned model, in Hz.

        Returns
        -------
        sequence of str
            Sentences for the results of fine-tuning. By default there are none.
        """
        return ()

    def fix_sfreq(self, sfreq: float) -> None:
        """Prepare the encoder for windows that all have one sampling rate.

        ONNX export calls this on a copy of the encoder. Override it only if ``forward`` takes
        different steps for different values in ``sfreq``, which an exported graph cannot do.

        Parameters
        ----------
        sfreq : float
            The sampling rate of all later windows, in Hz.
        """
        return

    def in_groups(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode windows that may have more channels or samples than ``forward`` takes.

        Each window is divided into *groups*, which ``forward`` encodes as separate windows. A long
        window is cut into shorter pieces, as ``needs.pieces`` says. For an encoder of one channel,
        each channel of each piece is a group. For other encoders, each piece is a group.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            The windows, in µV.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Encoded
            Tokens of shape (batch, n_groups, n_tokens, width), and embeddings of shape
            (batch, n_groups, dim).
        """
        needs = self.needs
        n_groups = 1
        if not needs.any_channels:  # an encoder with any_channels takes each window whole
            pieces = needs.pieces(signals.shape[-1])
            if len(pieces) > 1:
                signals = torch.cat([signals[..., piece] for piece in pieces], dim=1)
            # With ``context``, a window has one more row, with statistics of its whole channel.
            rows_per_group = needs.channels + 1 if needs.context else needs.channels
            n_groups = signals.shape[1] // rows_per_group
        signals = rearrange(signals, "b (g c) t -> (b g) c t", g=n_groups)
        tokens, embedding = self(signals, repeat(sfreq, "b -> (b g)", g=n_groups))
        return Encoded(
            rearrange(tokens, "(b g) ... -> b g ...", g=n_groups),
            rearrange(embedding, "(b g) ... -> b g ...", g=n_groups),
        )

    def embed(self, signals: Tensor, sfreq: Tensor) -> Tensor:
        """Compute one embedding for each window, as the mean over the groups of ``in_groups``.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            The windows, in µV. They may have more channels or samples than ``forward`` takes.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Tensor, shape (batch, dim)
            The embeddings.
        """
        return self.in_groups(signals, sfreq).embedding.mean(dim=1)
