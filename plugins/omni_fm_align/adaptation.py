"""Compute the domain adaptation losses, which make a network treat the target like the source.

The source is the set of subjects with labels, and the target is the set that the model is meant
for. Most losses here are a maximum mean discrepancy (MMD): the squared distance between the means
of two samples in the feature space of a kernel.

``mmd``, ``dan``, ``jan``, ``dsan`` and ``mcc`` are interchangeable, so each takes the same
arguments, even those that it does not use, and returns a scalar:

source, target : Outputs
    The network's outputs for a batch of each.
source_labels : Tensor, shape (source windows,)
    The class of each source window.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

_KERNEL_BANDWIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)  # multiples of the mean squared distance
_MCC_TEMPERATURE = 2.5  # as in Jin et al. (2020)
_EPSILON = 1e-12  # It avoids a division by zero, or the logarithm of zero.


class Outputs(NamedTuple):
    """A classifier's outputs for a batch of windows.

    Attributes
    ----------
    tokens : Tensor, shape (batch, positions, feature maps)
    embedding : Tensor, shape (batch, dim)
    logits : Tensor, shape (batch, classes)
    """

    tokens: Tensor
    embedding: Tensor
    logits: Tensor

    def select(self, rows: Tensor | slice) -> "Outputs":
        """Return the outputs of some of the windows."""
        return Outputs(self.tokens[rows], self.embedding[rows], self.logits[rows])


def squared_distances(points: Tensor) -> Tensor:
    """Return the squared Euclidean distances (n, n) between the rows of (n, dim)."""
    points = points - points.mean(dim=0)  # Centring reduces the rounding error below.
    squared_norms = points.square().sum(dim=1)
    return (squared_norms[:, None] + squared_norms - 2 * points @ points.T).clamp(min=0)


def _gaussian_kernel(source: Tensor, target: Tensor) -> Tensor:
    """Return the mean of five Gaussian kernels between all rows, with the source's rows first."""
    distances = squared_distances(torch.cat([source, target]))
    n_pairs = len(distances) * (len(distances) - 1)
    mean_distance = (distances.detach().sum() / n_pairs).clamp(min=_EPSILON)
    kernels = [torch.exp(-distances / (mean_distance * factor)) for factor in _KERNEL_BANDWIDTHS]
    return torch.stack(kernels).mean(dim=0)


def _mmd_from_kernel(kernel: Tensor, n_source: int, unbiased: bool) -> Tensor:
    def mean_within(block: Tensor) -> Tensor:
        if not unbiased or len(block) < 2:
            return block.mean()
        # The unbiased estimate leaves out each window's similarity to itself.
        return (block.sum() - block.trace()) / (len(block) * (len(block) - 1))

    source = slice(None, n_source)
    target = slice(n_source, None)
    return (
        mean_within(kernel[source, source])
        + mean_within(kernel[target, target])
        - 2 * kernel[source, target].mean()
    )


def mmd(source: Outputs, target: Outputs, source_labels: Tensor) -> Tensor:
    """Compute the MMD of the embeddings (Wang, Li and Wu, 2025, equation 4)."""
    kernel = _gaussian_kernel(source.embedding, target.embedding)
    return _mmd_from_kernel(kernel, len(source_labels), unbiased=False)


def dan(source: Outputs, target: Outputs, source_labels: Tensor) -> Tensor:
    """Compute the unbiased MMD of deep adaptation networks (Long et al., 2015).

    Here the kernels have equal weights, and the estimate uses all pairs of windows.
    """
    kernel = _gaussian_kernel(source.embedding, target.embedding)
    return _mmd_from_kernel(kernel, len(source_labels), unbiased=True)


def jan(source: Outputs, target: Outputs, source_labels: Tensor) -> Tensor:
    """Compute the joint MMD of joint adaptation networks (Long et al., 2017).

    Its kernel is the product of a kernel on the embeddings and one on the predicted probabilities.
    """
    prediction_kernel = _gaussian_kernel(source.logits.softmax(dim=1), target.logits.softmax(dim=1))
    kernel = _gaussian_kernel(source.embedding, target.embedding) * prediction_kernel
    return _mmd_from_kernel(kernel, len(source_labels), unbiased=True)


def dsan(source: Outputs, target: Outputs, source_labels: Tensor) -> Tensor:
    """Compute the local MMD of deep subdomain adaptation networks (Zhu et al., 2020).

    This is the mean of one MMD for each class that the source's batch has. A target window belongs
    to each class in proportion to its predicted probability.
    """
    source_membership = functional.one_hot(source_labels, source.logits.shape[1]).float()
    target_membership = target.logits.detach().softmax(dim=1)
    source_weights = source_membership / source_membership.sum(dim=0).clamp(min=_EPSILON)
    target_weights = target_membership / target_membership.sum(dim=0).clamp(min=_EPSILON)
    # With the target's weights negated, the MMD of a class is wᵀ K w for its column w.
    weights = torch.cat([source_weights, -target_weights])
    kernel = _gaussian_kernel(source.embedding, target.embedding)
    mmd_by_class = (weights * (kernel @ weights)).sum(dim=0)
    class_is_present = source_membership.amax(dim=0)
    return (mmd_by_class * class_is_present).sum() / class_is_present.sum()


def _entropies(logits: Tensor) -> Tensor:
    return -(logits.softmax(dim=1) * logits.log_softmax(dim=1)).sum(dim=1)


def mcc(source: Outputs, target: Outputs, source_labels: Tensor) -> Tensor:
    """Compute the minimum class confusion loss on the target (Jin et al., 2020).

    It is high if windows get a high probability for two classes at once. Windows with a more
    confident prediction have more weight.
    """
    logits = target.logits / _MCC_TEMPERATURE
    probabilities = logits.softmax(dim=1)
    weights = 1 + torch.exp(-_entropies(logits.detach()))
    confusion = (probabilities * weights[:, None]).T @ probabilities
    confusion = confusion / confusion.sum(dim=1, keepdim=True).clamp(min=_EPSILON)
    return (confusion.sum() - confusion.trace()) / len(confusion)


def information_maximisation_loss(logits: Tensor) -> Tensor:
    """Compute the loss of SHOT (Liang et al., 2020) from logits of shape (batch, classes).

    It is low if each prediction is confident, and the batch's predictions cover all classes.
    """
    mean_probabilities = logits.softmax(dim=1).mean(dim=0).clamp(min=_EPSILON)
    return _entropies(logits).mean() + (mean_probabilities * mean_probabilities.log()).sum()


def label_by_nearest_centroid(embeddings: Tensor, logits: Tensor) -> Tensor:
    """Compute the pseudo-labels of SHOT (Liang et al., 2020).

    Each window gets the class whose centroid is nearest by cosine similarity. This is done twice:
    the centroids are first weighted by the predicted probabilities, and then by the first labels.

    Parameters
    ----------
    embeddings : Tensor, shape (windows, dim)
    logits : Tensor, shape (windows, classes)

    Returns
    -------
    Tensor, shape (windows,)
    """
    embeddings = functional.normalize(embeddings, dim=1)
    membership = logits.softmax(dim=1)
    for _ in range(2):
        centroids = functional.normalize(membership.T @ embeddings, dim=1)
        cosines = embeddings @ centroids.T
        class_is_empty = membership.sum(dim=0) == 0
        labels = cosines.masked_fill(class_is_empty, -2).argmax(dim=1)  # -2 is below any cosine.
        membership = functional.one_hot(labels, logits.shape[1]).float()
    return labels
