"""The linear probe: embeds the training windows once, and fits a logistic regression to them."""

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from omni_fm.extension import Classifier, Encoder, Fitting
from omni_fm_adapters import ProbeOptions


class LinearProbe:
    def __init__(self, options: ProbeOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        return Classifier(encoder.requires_grad_(False), classes)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        embeddings = fitting.embed(classifier.encoder, fitting.train).astype(np.float64)
        scaler = StandardScaler().fit(embeddings)
        regression = LogisticRegression(
            C=self.options.c, class_weight="balanced" if fitting.balanced else None, max_iter=5000
        ).fit(scaler.transform(embeddings), fitting.train.targets)

        # The scaler is folded into the head, so that the model is an encoder and one linear map.
        weight = regression.coef_ / scaler.scale_
        bias = regression.intercept_ - weight @ scaler.mean_
        if len(fitting.classes) == 2:  # scikit-learn then gives the second class's logit alone
            weight, bias = np.vstack([np.zeros_like(weight), weight]), np.append(0.0, bias)
        classifier.head.load_state_dict(
            {"weight": torch.tensor(weight), "bias": torch.tensor(bias)}
        )
