"""Use a model as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality
from omni_fm.inference.model import ArrayOrMne, Model, as_model
from omni_fm.models.network import encoder_of
from omni_fm.signals.mne_objects import is_epochs, is_raw
from omni_fm.storage import StrPath


class Embedder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turn windows into a frozen model's embeddings, as ``Model.embed`` does.

    Parameters
    ----------
    model : Model, str or path
        A loaded model, a model folder, or a name on the Hugging Face Hub.
    sfreq : float, optional
        Sampling rate in Hz. An array needs it, and MNE's Epochs do not.
    modality : {"scalp", "ieeg"}, optional
        Chooses the sampling rate, if the model knows one for each modality.

    Examples
    --------
    ::

        embedder = omni_fm.Embedder("runs/pretrained/model", sfreq=256.0)
        make_pipeline(embedder, StandardScaler(), LogisticRegression()).fit(windows, labels)
    """

    def __init__(
        self, model: StrPath | Model, sfreq: float | None = None, modality: Modality | None = None
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.modality = modality

    def fit(self, X: ArrayOrMne, y: object = None) -> Self:
        """Load the model. Nothing is learnt.

        Parameters
        ----------
        X : ndarray or mne.Epochs
            Not used.
        y : object, optional
            Not used.

        Returns
        -------
        Embedder
            This object.
        """
        self.model_ = as_model(self.model)
        self._n_features_out = encoder_of(self.model_.network).dim
        return self

    def transform(self, X: ArrayOrMne) -> np.ndarray:
        """Compute one embedding for each window.

        Parameters
        ----------
        X : ndarray or mne.Epochs
            An array has the shape (n_windows, n_times) or (n_windows, n_channels, n_times), in µV.

        Returns
        -------
        ndarray, shape (n_windows, dim)
        """
        check_is_fitted(self)
        if is_raw(X):
            raise InputError("A Raw has no rows. Cut it with mne.make_fixed_length_epochs.")
        # scikit-learn's cross-validation turns an Epochs object into a list of Epochs objects.
        if isinstance(X, list) and X and is_epochs(X[0]):
            X = _concatenate_epochs(X)
        return self.model_.embed(X, self.sfreq, self.modality)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _concatenate_epochs(pieces: list[Any]) -> Any:
    import mne

    values = np.concatenate([epochs.get_data(verbose="error") for epochs in pieces])
    return mne.EpochsArray(values, pieces[0].info, proj=False, verbose="error")
