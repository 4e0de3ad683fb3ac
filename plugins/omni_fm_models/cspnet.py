"""Implement CSP-Net-1: a layer of common spatial patterns (CSP) in front of EEGNet.

Reference: Jiang et al., Knowledge-Based Systems 305, 112668 (2024).

A CSP filter is a weighted sum of channels whose variance is high in one class and low in the
others. The filters are computed from the labelled training windows before training starts.

Departures from the paper:

- CSP needs at least as many channels as filters. If there are fewer, delayed copies of each channel
  make up the number. On a single channel, the filters are therefore temporal filters.
- With more than two classes, each class is contrasted with all the rest.
"""

import math

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, Examples, InputNeeds, WindowShape, standardised
from omni_fm_models.convolutional_options import CspNetOptions
from omni_fm_models.eegnet import EEGNet

_MAX_WINDOWS_PER_CLASS = 512  # for the estimate of a class's covariance
_WINDOWS_PER_READ = 16
_RIDGE = 1e-6  # keeps a covariance invertible, and a divisor above 0


def common_spatial_patterns(covariances: np.ndarray, n_filters: int) -> np.ndarray:
    """Compute CSP filters from the covariance matrix of each class.

    Parameters
    ----------
    covariances : ndarray, shape (n_classes, n_inputs, n_inputs)
    n_filters : int

    Returns
    -------
    ndarray, shape (n_filters, n_inputs)
        The best filter of each class, then the second best of each class, and so on. A filter is
        better if a larger share of its output variance comes from that class.
    """
    n_classes, n_inputs, _ = covariances.shape
    total = covariances.sum(axis=0)
    total += _RIDGE * (np.trace(total) + _RIDGE) * np.eye(n_inputs)
    filters_by_class = []
    for covariance in covariances:
        _, eigenvectors = linalg.eigh(covariance, total)
        filters_by_class.append(eigenvectors.T[::-1])  # the largest eigenvalue first
    filters = np.stack(filters_by_class, axis=1).reshape(-1, n_inputs)[:n_filters]
    # Scale each filter to unit output variance, averaged over the classes. With unit norm instead,
    # the outputs of the weak components would be too small to matter.
    return filters * np.sqrt(n_classes)


class CspNet(Encoder):
    """Encode windows of a fixed shape with CSP filters, followed by EEGNet."""

    def __init__(self, options: CspNetOptions, shape: WindowShape) -> None:
        super().__init__()
        self.options = options
        # The number of copies of each channel, delayed by 0, 1, 2, ... samples.
        self.n_delays = math.ceil(options.patterns / shape.channels)
        self.csp = nn.Conv1d(shape.channels, options.patterns, self.n_delays, bias=False)
        self.csp.requires_grad_(not options.frozen)
        self.eegnet = EEGNet(options, shape._replace(channels=options.patterns))
        self.dim = self.eegnet.dim
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)

    def initialise(self, train: Examples) -> None:
        """Compute the CSP filters from the labelled training windows."""
        targets = np.asarray(train.targets)
        covariances = [
            self._mean_covariance(train, np.flatnonzero(targets == target))
            for target in np.unique(targets)
        ]
        filters = common_spatial_patterns(np.stack(covariances), self.options.patterns)
        self.csp.load_state_dict({"weight": torch.tensor(filters).view_as(self.csp.weight)})

    def _mean_covariance(self, train: Examples, positions: np.ndarray) -> np.ndarray:
        """Average the covariance over a subset of the windows that ``positions`` indexes."""
        step = math.ceil(len(positions) / _MAX_WINDOWS_PER_CLASS)
        sampled_positions = positions[::step]
        n_inputs = self.csp.in_channels * self.n_delays
        total = np.zeros((n_inputs, n_inputs))
        for start in range(0, len(sampled_positions), _WINDOWS_PER_READ):
            windows, _sfreqs = train.read(sampled_positions[start : start + _WINDOWS_PER_READ])
            for window in windows.astype(np.float64):
                centred = window - window.mean(axis=1, keepdims=True)
                delayed = sliding_window_view(centred, self.n_delays, axis=1).swapaxes(1, 2)
                inputs = np.concatenate(delayed)  # (channels * delays, time)
                covariance = inputs @ inputs.T
                # Give every window the same total power, so that an artifact cannot dominate.
                total += covariance / (np.trace(covariance) + _RIDGE)
        # The factor n_inputs makes the mean variance of an input 1.
        return total * n_inputs / len(sampled_positions)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode (batch, channels, time) in µV. The tokens and the embedding are EEGNet's."""
        # `microvolts` is a fixed scale to divide by. With None, each window is z-scored.
        scaled = standardised(signals, self.options.microvolts)
        # The filters cancel large slow waves, and 16 bits are not precise enough for that.
        with torch.autocast(signals.device.type, enabled=False):
            # The padding restores the samples that the delays removed.
            components = functional.pad(self.csp(scaled), (self.n_delays - 1, 0))
        return self.eegnet.encode(components)

    def layers(self) -> list[nn.Module]:
        """List the layers from input to output."""
        return [self.csp, *self.eegnet.layers()]
