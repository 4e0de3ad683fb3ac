"""A model as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from omni_fm.extension.errors import InputError
from omni_fm.extension.recordings import Modality
from omni_fm.models.folder import loaded
from omni_fm.models.model import Given, Model
from omni_fm.models.network import encoder_of
from omni_fm.signals.mne_objects import is_epochs, is_raw
from omni_fm.storage import StrPath


class Embedder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns windows into a frozen model's embeddings, as ``Model.embed`` does.

    ``model`` is a loaded model, a folder or a name on the Hub. ``fit`` loads it and learns nothing.
    An array needs ``sfreq``, and MNE's Epochs do not.
    """

    def __init__(
        self, model: StrPath | Model, sfreq: float | None = None, modality: Modality | None = None
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.modality = modality

    def fit(self, X: Given, y: object = None) -> Self:
        self.model_ = loaded(self.model)
        self._n_features_out = encoder_of(self.model_.network).dim
        return self

    def transform(self, X: Given) -> np.ndarray:
        check_is_fitted(self)
        if is_raw(X):
            raise InputError("A Raw has no rows. Cut it with mne.make_fixed_length_epochs.")
        if isinstance(X, list) and X and is_epochs(X[0]):  # as cross-validation splits Epochs
            X = _joined(X)
        return self.model_.embed(X, self.sfreq, self.modality)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def _joined(parts: list[Any]) -> Any:
    import mne

    values = np.concatenate([own.get_data(verbose="error") for own in parts])
    return mne.EpochsArray(values, parts[0].info, proj=False, verbose="error")
