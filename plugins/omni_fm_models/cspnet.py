"""CSP-Net-1: Jiang et al., Knowledge-Based Systems 305, 112668 (2024).

A layer of common spatial patterns (CSP), found on the training windows, comes before EEGNet.

Departures: CSP needs at least as many channels as patterns. With fewer, delayed copies of each
channel make up the number, so that on one channel the patterns are filters in time. More than two
classes are taken one against the rest.
"""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from torch import Tensor, nn
from torch.nn import functional

from omni_fm.extension import Encoded, Encoder, Examples, InputNeeds, WindowShape, standardised
from omni_fm_models import options as o
from omni_fm_models.eegnet import EEGNet

WINDOWS_PER_CLASS = 512
_RIDGE = 1e-6


def common_spatial_patterns(covariances: np.ndarray, count: int) -> np.ndarray:
    """Take (classes, n, n). Return (count, n): in turn, the filter that favours each class most."""
    total = covariances.sum(axis=0)
    total += _RIDGE * (np.trace(total) + _RIDGE) * np.eye(len(total))
    favourites = [linalg.eigh(own, total)[1].T[::-1] for own in covariances]
    filters = np.stack(favourites, axis=1).reshape(-1, len(total))[:count]
    # Each has unit variance, whatever its norm. Unit norm would leave the weak ones unheard.
    return filters * np.sqrt(len(covariances))


class CspNet(Encoder):
    def __init__(self, options: o.CspNet, shape: WindowShape) -> None:
        super().__init__()
        self.options, self.delays = options, -(-options.patterns // shape.channels)
        self.csp = nn.Conv1d(shape.channels, options.patterns, self.delays, bias=False)
        self.csp.requires_grad_(not options.frozen)
        self.eegnet = EEGNet(options, shape._replace(channels=options.patterns))
        self.dim = self.eegnet.dim
        self.needs = InputNeeds(channels=shape.channels, samples=shape.samples)

    def initialise(self, train: Examples) -> None:
        targets = np.asarray(train.targets)
        covariances = [
            self._covariance(train, np.flatnonzero(targets == k)) for k in np.unique(targets)
        ]
        filters = common_spatial_patterns(np.stack(covariances), self.options.patterns)
        self.csp.load_state_dict({"weight": torch.tensor(filters).view_as(self.csp.weight)})

    def _covariance(self, train: Examples, positions: np.ndarray) -> np.ndarray:
        """Each window counts alike, whatever its power, so that no artifact decides."""
        chosen = positions[:: -(-len(positions) // WINDOWS_PER_CLASS)]
        total = np.zeros((self.csp.weight[0].numel(),) * 2)
        for part in np.split(chosen, range(16, len(chosen), 16)):
            for window in train.read(part)[0].astype(np.float64):
                centred = window - window.mean(axis=1, keepdims=True)
                rows = np.concatenate(sliding_window_view(centred, self.delays, 1).swapaxes(1, 2))
                product = rows @ rows.T
                total += product / (np.trace(product) + _RIDGE)
        return total * len(total) / len(chosen)

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        scaled = standardised(signals, self.options.microvolts)
        # The filters cancel large slow waves, which 16 bits would not survive.
        with torch.autocast(signals.device.type, enabled=False):
            patterns = functional.pad(self.csp(scaled), (self.delays - 1, 0))
        return self.eegnet.encode(patterns)

    def layers(self) -> list[nn.Module]:
        return [self.csp, *self.eegnet.layers()]
