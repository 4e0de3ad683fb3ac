"""Define the classifier that judges a window together with its neighbours and the other channels.

A *moment* is all channels at one onset. A *stretch* is a run of moments that follow each other at
the recording's stride, so it holds no gap. A *state* is a short description of one window.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from omni_fm.extension.networks import Classifier


class ContextClassifier(Classifier, ABC):
    """A classifier of single-channel windows that also sees their neighbours and other channels.

    The platform passes each window through the encoder and ``describe`` once. It then calls
    ``classify_in_context`` with the states of one stretch of a recording at a time. A stretch never
    crosses a gap or a boundary of the split. Where only windows are at hand, as in an array or an
    exported network, ``forward`` classifies each without its neighbours.

    Attributes
    ----------
    history, lookahead : float
        How many seconds before and after a window's onset the onsets of its context may lie.
    """

    history: float
    lookahead: float

    @abstractmethod
    def describe(self, embeddings: Tensor) -> Tensor:
        """Compute the state of each window from its embedding alone.

        Parameters
        ----------
        embeddings : Tensor, shape (..., dim)

        Returns
        -------
        Tensor, shape (..., width)
        """

    @abstractmethod
    def classify_in_context(
        self, states: Tensor, present: Tensor, onsets: Tensor, wanted: slice
    ) -> Tensor:
        """Compute the logits of each channel at some moments.

        The result must not depend on the order of the channels, on absent windows, or on moments
        beyond ``history`` and ``lookahead``.

        Parameters
        ----------
        states : Tensor, shape (batch, n_moments, n_channels, width)
            The results of ``describe``, with zeros for absent windows.
        present : Tensor of bool, shape (batch, n_moments, n_channels)
            Which windows exist.
        onsets : Tensor, shape (batch, n_moments)
            Seconds from any origin.
        wanted : slice
            The moments to classify. The others are only context.

        Returns
        -------
        Tensor, shape (batch, n_wanted, n_channels, n_classes)
        """

    def forward(self, signals: Tensor, sfreq: Tensor) -> Tensor:
        """Classify each window as one moment without neighbours.

        Parameters
        ----------
        signals : Tensor, shape (batch, n_channels, n_times)
            The windows, in µV.
        sfreq : Tensor, shape (batch,)
            The sampling rate of each window, in Hz.

        Returns
        -------
        Tensor, shape (batch, n_classes)
            The mean of the channels' logits.
        """
        return self._classify_moments(self.encoder.in_groups(signals, sfreq).embedding)

    def classify(self, embeddings: Tensor) -> Tensor:
        """Classify each embedded window without any context.

        Parameters
        ----------
        embeddings : Tensor, shape (batch, dim)

        Returns
        -------
        Tensor, shape (batch, n_classes)
        """
        return self._classify_moments(embeddings[:, None])

    def _classify_moments(self, embeddings: Tensor) -> Tensor:
        states = self.describe(embeddings)[:, None]
        present = torch.ones_like(states[..., 0], dtype=torch.bool)
        onsets = torch.zeros_like(states[:, :, 0, 0])
        return self.classify_in_context(states, present, onsets, slice(None))[:, 0].mean(dim=1)
