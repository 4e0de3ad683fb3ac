"""Fit a support vector machine (SVM) to the standardised embeddings of a frozen encoder.

Each class is fitted against the rest. The Gaussian (rbf) kernel is evaluated only at a fixed number
of training embeddings, which are called landmarks (Nyström's method). So the time grows with the
number of windows, and not with its square. If there are no more training windows than landmarks,
the kernel is exact.

An SVM gives margins, not probabilities. Temperature scaling turns them into logits: all margins
are multiplied by one factor, which is fitted on the validation windows.

An adapter fits an encoder to a classification task. ``Fitting`` holds the data to fit on.
``fitting.train`` is the labelled training windows, and its ``targets`` are their classes as
numbers.
"""

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from sklearn.kernel_approximation import Nystroem
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch import Tensor, nn

from omni_fm.extension import Adapter, Classifier, Encoder, Fitting
from omni_fm_adapters import SvmOptions
from omni_fm_adapters.probe import set_head
from omni_fm_adapters.weights import class_weights

_WINDOWS_PER_BATCH = 4096  # limits the memory of the kernel matrix
_INVERSE_TEMPERATURE_BOUNDS = (0.01, 10)


class SvmClassifier(Classifier):
    """A frozen encoder and an SVM as one torch module, which is saved like any other model.

    The inherited ``forward`` embeds the windows, and then calls ``classify``. The platform also
    calls ``classify`` directly, on embeddings that it has cached.

    Attributes
    ----------
    mean, scale : Tensor, shape (dim,)
        The mean and SD of the training embeddings.
    landmarks : Tensor, shape (n_landmarks, dim)
        Standardised training embeddings. With the linear kernel there are none.
    """

    mean: Tensor
    scale: Tensor
    landmarks: Tensor

    def __init__(self, encoder: Encoder, classes: int, options: SvmOptions) -> None:
        super().__init__(encoder.requires_grad_(False), classes)
        if options.kernel == "rbf":
            n_landmarks = options.landmarks
            n_features = options.landmarks
        else:
            n_landmarks = 0
            n_features = encoder.dim
        self.gamma = options.gamma / encoder.dim
        # Landmarks that lie close together get large weights of opposite signs. These cancel
        # accurately in float64, but not in float32.
        self.head = nn.Linear(n_features, classes, dtype=torch.float64)
        self.register_buffer("mean", torch.ones(encoder.dim, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(encoder.dim, dtype=torch.float64))
        self.register_buffer("landmarks", torch.ones(n_landmarks, encoder.dim, dtype=torch.float64))

    def classify(self, embeddings: Tensor) -> Tensor:
        """Map embeddings of shape (batch, dim) to logits of shape (batch, classes)."""
        features = (embeddings.double() - self.mean) / self.scale
        if len(self.landmarks):
            squared_norms = features.square().sum(1, keepdim=True) + self.landmarks.square().sum(1)
            squared_distances = squared_norms - 2 * features @ self.landmarks.T
            features = torch.exp(-self.gamma * squared_distances)
        return self.head(features).float()


class Svm(Adapter):
    """Fit an SVM with a linear or Gaussian kernel to the frozen encoder's embeddings.

    For each fold (one split of the data), fine-tuning calls ``build`` and then ``fit``. Loading a
    saved model calls only ``build``.
    """

    def __init__(self, options: SvmOptions) -> None:
        self.options = options

    def build(self, encoder: Encoder, classes: int) -> Classifier:
        """Freeze the encoder, and add an unfitted SVM for ``classes`` classes."""
        return SvmClassifier(encoder, classes, self.options)

    def fit(self, classifier: Classifier, fitting: Fitting) -> None:
        """Fit the SVM with scikit-learn, copy it into the classifier, and fit the temperature."""
        assert isinstance(classifier, SvmClassifier)
        weights = class_weights(self.options, fitting, uses_sampler=False)
        embeddings = fitting.embed(classifier.encoder, fitting.train).astype(np.float64)
        scaler = StandardScaler().fit(embeddings)
        features = scaler.transform(embeddings)
        classifier.mean.copy_(torch.from_numpy(scaler.mean_))
        classifier.scale.copy_(torch.from_numpy(scaler.scale_))

        # `feature_map` is the matrix that turns the head's inputs into the SVM's features. It is
        # merged into the head's weights below.
        n_landmarks = len(classifier.landmarks)
        if n_landmarks:
            n_used = min(n_landmarks, len(features))
            kernel = Nystroem(
                gamma=classifier.gamma, n_components=n_used, random_state=fitting.seed
            )
            features = kernel.fit_transform(features)
            classifier.landmarks[:n_used] = torch.from_numpy(kernel.components_)
            # The padding gives the unused landmarks a weight of 0.
            feature_map = np.pad(kernel.normalization_, ((0, 0), (0, n_landmarks - n_used)))
        else:
            feature_map = np.eye(embeddings.shape[1])

        targets = np.asarray(fitting.train.targets)
        svm = LinearSVC(C=self.options.c, dual=False, max_iter=10_000)
        svm.fit(features, targets, sample_weight=weights[targets])
        set_head(classifier.head, svm.coef_ @ feature_map, svm.intercept_)
        _fit_temperature(classifier, fitting, weights)


@torch.no_grad()
def _fit_temperature(classifier: SvmClassifier, fitting: Fitting, weights: np.ndarray) -> None:
    """Multiply the head by the factor that minimises the class-weighted cross-entropy."""
    examples = fitting.validation if len(fitting.validation) else fitting.train
    embeddings = torch.from_numpy(fitting.embed(classifier.encoder, examples))
    targets = np.asarray(examples.targets)
    device = classifier.mean.device
    batches = embeddings.split(_WINDOWS_PER_BATCH)
    margins = torch.cat([classifier.classify(batch.to(device)).cpu() for batch in batches])

    def cross_entropy(inverse_temperature: float) -> float:
        log_probabilities = log_softmax(inverse_temperature * margins.numpy(), axis=1)
        log_likelihoods = log_probabilities[np.arange(len(targets)), targets]
        return float(-np.average(log_likelihoods, weights=weights[targets]))

    optimum = minimize_scalar(cross_entropy, bounds=_INVERSE_TEMPERATURE_BOUNDS, method="bounded")
    for parameter in classifier.head.parameters():
        parameter.mul_(optimum.x)
