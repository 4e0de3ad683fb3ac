"""Fit a linear probe: a logistic regression on the embeddings of a frozen encoder.

The training windows are embedded once, and scikit-learn fits the regression. Its coefficients are
then copied into the classifier's linear head, so the saved model is a plain torch network.

An adapter fits an encoder to a classification task. ``Fitting`` holds the data to fit on.
``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers.
"""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from torch import nn

from omni_fm.extension import Adapter, Classifier, Encoder, Fitting
from omni_fm_adapters import ProbeOptions
from omni_fm_adapters.weights import class_weights


def set_head(head: nn.Linear, weight: np.ndarray, bias: np.ndarray) -> None:
    """Copy the coefficients of a scikit-learn linear classifier into a torch layer.

    Parameters
    ----------
    head : nn.Linear
        The layer to overwrite, with one output for each class.
    weight : ndarray, shape (n_classes, n_features), or (1, n_features) for two classes
    bias : ndarray, shape (n_classes,), or (1,) for two classes
    """
    if len(weight) == 1:
        # For two classes, scikit-learn gives only the logit of the second. That of the first is 0.
        weight = np.vstack([np.zeros_like(weight), weight])
        bias = np.append(0.0, bias)
    head.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})


class LinearProbe(Adapter):
    """Fit an L2-penalised logistic regression to the frozen encoder's standardised embeddings.

    For each fold (one split of the data), fine-tuning calls ``build`` and then ``fit``. Loading a
    saved model calls only ``build``.
    """

    def __init__(self, options: ProbeOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Freeze the encoder, and add a linear head with ``classes`` outputs."""
        return Classifier(encoder.requires_grad_(False), classes)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Fit the regression to the training windows, and copy it into the head."""
        weight_by_class = dict(enumerate(class_weights(self.options, fitting, uses_sampler=False)))
        embeddings = fitting.embed(classifier.encoder, fitting.train).astype(np.float64)
        scaler = StandardScaler().fit(embeddings)
        regression = LogisticRegression(
            C=self.options.c, class_weight=weight_by_class, max_iter=5000
        )
        regression.fit(scaler.transform(embeddings), fitting.train.targets)
        # Merge the scaler into the head, so that the model is an encoder and one linear layer.
        weight = regression.coef_ / scaler.scale_
        bias = regression.intercept_ - weight @ scaler.mean_
        set_head(classifier.head, weight, bias)
