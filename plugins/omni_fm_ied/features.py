"""Compute the 14 features of the interictal discharge detector of Falach et al. (2024).

Each window (an "epoch" in the paper) is first z-scored with the mean and SD of its whole channel.
Sample entropy, Hjorth mobility and Hjorth complexity have the same values as in the library
antropy. The other features have the same values as in mne-features.
"""

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from omni_fm.extension import Encoded, Encoder, EncoderOptions, InputError, InputNeeds, WindowShape
from omni_fm.signals import classic_features

_CLASSIC_FEATURES = ("kurtosis", "mobility", "complexity", "sample_entropy")
# The wavelet levels at which the SD and the mean of the Teager-Kaiser energy are features.
# Level 0 is the approximation, and level 5 is the finest detail.
_SD_LEVELS = (0, 1, 2, 3, 5)
_MEAN_LEVELS = (1, 5)
FEATURE_NAMES = (
    "peak_to_peak",
    *_CLASSIC_FEATURES,
    "channel_peak_to_peak",
    "channel_kurtosis",
    *(f"teager_kaiser_sd_{level}" for level in _SD_LEVELS),
    *(f"teager_kaiser_mean_{level}" for level in _MEAN_LEVELS),
)

_WAVELET_LEVELS = 5
_WAVELET_TAPS = 8  # the filter length of db4
# PyWavelets allows floor(log2(n_samples / (taps - 1))) levels before edge effects reach every
# coefficient. This is that formula solved for n_samples, and gives 224.
_MIN_SAMPLES = (_WAVELET_TAPS - 1) * 2**_WAVELET_LEVELS
_N_CHANNEL_STATISTICS = 4
_PAPER_SAMPLES = 250
_PAPER_SFREQ = 1000


def ied_features(windows: np.ndarray, channel_statistics: np.ndarray) -> np.ndarray:
    """Compute the features of single-channel windows.

    Parameters
    ----------
    windows : ndarray, shape (n_windows, n_times)
        Signal in µV.
    channel_statistics : ndarray, shape (n_windows, 4)
        For each window, four statistics of the whole channel that it comes from: the mean, SD and
        peak-to-peak amplitude in µV, and Pearson's kurtosis (3 for a normal distribution).

    Returns
    -------
    ndarray, shape (n_windows, 14)
        The columns are in the order of ``FEATURE_NAMES``. Both kurtosis features are Pearson's.
    """
    mean, sd, channel_peak_to_peak, channel_kurtosis = channel_statistics.astype(np.float64).T
    z_scores = (windows - mean[:, None]) / sd[:, None]
    # A sampling rate of 1 gives Hjorth mobility per sample, as antropy does, and not per second.
    classic = classic_features(z_scores, 1, _CLASSIC_FEATURES)
    classic["kurtosis"] += 3  # from excess kurtosis to Pearson's, which mne-features uses
    wavelet_levels = pywt.wavedec(z_scores, "db4", level=_WAVELET_LEVELS)
    energies = [_teager_kaiser_energy(coefficients) for coefficients in wavelet_levels]
    columns = [
        np.ptp(z_scores, axis=1),
        *classic.values(),
        channel_peak_to_peak / sd,  # the peak-to-peak amplitude of the z-scored channel
        channel_kurtosis,
        *(energies[level].std(axis=1, ddof=1) for level in _SD_LEVELS),
        *(energies[level].mean(axis=1) for level in _MEAN_LEVELS),
    ]
    return np.stack(columns, axis=1)


def _teager_kaiser_energy(x: np.ndarray) -> np.ndarray:
    """Compute ``x[n]**2 - x[n - 1] * x[n + 1]``, which grows with amplitude and frequency."""
    return x[:, 1:-1] ** 2 - x[:, :-2] * x[:, 2:]


class FeatureEncoder(Encoder):
    """An encoder with no weights, whose embedding is the 14 features.

    It sets ``InputNeeds.context``. The platform then gives each window a second row, which begins
    with the mean, SD, peak-to-peak amplitude and kurtosis of the window's whole channel.
    """

    dim = len(FEATURE_NAMES)
    names = FEATURE_NAMES  # the adapter ied-lgbm labels its table of importances with these

    def __init__(self, options: EncoderOptions, shape: WindowShape) -> None:
        super().__init__()
        if shape.samples < _MIN_SAMPLES:
            raise InputError(
                f"The encoder ied-features needs windows of {_MIN_SAMPLES} samples or more, and "
                f"these have {shape.samples}. Shard the recordings with --spec ied."
            )
        self.needs = InputNeeds(samples=shape.samples, sfreq=shape.sfreq, context=True)
        if shape.samples != _PAPER_SAMPLES or shape.sfreq != _PAPER_SFREQ:
            self.notes = [
                "The features were chosen for windows of 250 ms at 1,000 Hz, and these windows "
                "differ. To get such windows, shard the recordings with --spec ied."
            ]

    def forward(self, signals: Tensor, sfreq: Tensor) -> Encoded:
        """Encode signals of shape (batch, 2, time). The embedding is also the only token."""
        windows, context = signals.float().cpu().numpy().swapaxes(0, 1)
        features = ied_features(windows, context[:, :_N_CHANNEL_STATISTICS])
        embedding = torch.tensor(features, device=signals.device).float()
        return Encoded(tokens=embedding[:, None], embedding=embedding)

    def layers(self) -> list[nn.Module]:
        """Return no layers, because there is nothing to train."""
        return []
