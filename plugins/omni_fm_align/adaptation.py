"""Losses that bring the target's embeddings or answers close to the source's.

Each takes the source, the target and the source's classes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0)


class Outputs(NamedTuple):
    tokens: Tensor  # (batch, positions, maps)
    embedding: Tensor
    logits: Tensor

    def at(self, rows: Tensor | slice) -> "Outputs":
        return Outputs(*(own[rows] for own in self))


def squared_distances(x: Tensor) -> Tensor:
    x = x - x.mean(dim=0)
    norms = x.square().sum(dim=1)
    return (norms[:, None] + norms - 2 * x @ x.T).clamp(min=0)


def _kernel(source: Tensor, target: Tensor) -> Tensor:
    """The mean of Gaussian kernels whose widths are multiples of the mean squared distance."""
    distances = squared_distances(torch.cat([source, target]))
    usual = (distances.detach().sum() / (len(distances) * (len(distances) - 1))).clamp(min=1e-12)
    return torch.stack([torch.exp(-distances / (usual * own)) for own in WIDTHS]).mean(dim=0)


def _discrepancy(kernel: Tensor, sources: int, unbiased: bool) -> Tensor:
    def within(own: Tensor) -> Tensor:
        if not unbiased or len(own) < 2:
            return own.mean()
        return (own.sum() - own.trace()) / (len(own) * (len(own) - 1))

    first, second = slice(sources), slice(sources, None)
    return (
        within(kernel[first, first])
        + within(kernel[second, second])
        - 2 * kernel[first, second].mean()
    )


def mmd(source: Outputs, target: Outputs, classes: Tensor) -> Tensor:
    """The paper's equation 4: the squared distance between the two means in kernel space."""
    return _discrepancy(_kernel(source.embedding, target.embedding), len(classes), unbiased=False)


def dan(source: Outputs, target: Outputs, classes: Tensor) -> Tensor:
    """Long et al. (2015), with equal weights for the kernels, and from all pairs."""
    return _discrepancy(_kernel(source.embedding, target.embedding), len(classes), unbiased=True)


def jan(source: Outputs, target: Outputs, classes: Tensor) -> Tensor:
    """Long et al. (2017): the kernel is the product of the embeddings' and the answers'."""
    answers = _kernel(source.logits.softmax(dim=1), target.logits.softmax(dim=1))
    kernel = _kernel(source.embedding, target.embedding) * answers
    return _discrepancy(kernel, len(classes), unbiased=True)


def dsan(source: Outputs, target: Outputs, classes: Tensor) -> Tensor:
    """Zhu et al. (2020): an MMD for each of the batch's classes, by the target's soft answers."""
    stated = functional.one_hot(classes, source.logits.shape[1]).float()
    shares = [
        own / own.sum(dim=0).clamp(min=1e-12)
        for own in (stated, target.logits.detach().softmax(dim=1))
    ]
    weights, present = torch.cat([shares[0], -shares[1]]), stated.amax(dim=0)
    each = (weights * (_kernel(source.embedding, target.embedding) @ weights)).sum(dim=0)
    return (each * present).sum() / present.sum()


def _entropies(logits: Tensor) -> Tensor:
    return -(logits.softmax(dim=1) * logits.log_softmax(dim=1)).sum(dim=1)


def mcc(source: Outputs, target: Outputs, classes: Tensor) -> Tensor:
    """Jin et al. (2020), at their temperature of 2.5: surer windows weigh more."""
    logits = target.logits / 2.5
    answers, weights = logits.softmax(dim=1), 1 + torch.exp(-_entropies(logits.detach()))
    confusion = (answers * weights[:, None]).T @ answers
    confusion = confusion / confusion.sum(dim=1, keepdim=True).clamp(min=1e-12)
    return (confusion.sum() - confusion.trace()) / len(confusion)


def information(logits: Tensor) -> Tensor:
    """SHOT's loss (Liang et al., 2020): each answer should be sure, and their mean spread out."""
    mean = logits.softmax(dim=1).mean(dim=0).clamp(min=1e-12)
    return _entropies(logits).mean() + (mean * mean.log()).sum()


def nearest_centroids(embeddings: Tensor, logits: Tensor) -> Tensor:
    """SHOT's pseudo-labels: by cosine with the answers' centroids, and then with their own."""
    embeddings, weights = functional.normalize(embeddings, dim=1), logits.softmax(dim=1)
    for _ in range(2):
        cosines = embeddings @ functional.normalize(weights.T @ embeddings, dim=1).T
        labels = cosines.masked_fill(weights.sum(dim=0) == 0, -2).argmax(dim=1)
        weights = functional.one_hot(labels, logits.shape[1]).float()
    return labels
