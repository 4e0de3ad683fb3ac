"""Compute the distillation losses, which make two paths through one network agree.

A window can be brought to the encoder's number of channels in two ways: by ResizeNet, which learns
to mix the channels, or by selecting the first channels. The same network processes both results, so
neither path is a fixed teacher, and gradients flow through both.

Each loss returns a scalar, and takes these arguments:

resized, selected : Outputs
    The network's outputs for the same windows, on each of the two paths.
"""

import math

import torch
from einops import einsum
from torch import Tensor
from torch.nn import functional

from omni_fm_align.adaptation import Outputs, squared_distances

_RKD_ANGLE_WEIGHT = 2
_CC_GAMMA = 0.4  # γ of the Gaussian kernel exp(-γ |x - y|²)


def _normalise(x: Tensor, dim: int = -1) -> Tensor:
    return functional.normalize(x, dim=dim, eps=1e-6)


def _without_diagonal(matrix: Tensor) -> Tensor:
    """Turn (n, n) into (n, n - 1)."""
    n = len(matrix)
    return matrix[~torch.eye(n, dtype=torch.bool, device=matrix.device)].reshape(n, n - 1)


def kd(resized: Outputs, selected: Outputs, temperature: float) -> Tensor:
    """Compute the KL divergence of the softened predictions (Wang, Li and Wu, 2025, equation 5)."""
    resized_log_p = (resized.logits / temperature).log_softmax(dim=1)
    selected_log_p = (selected.logits / temperature).log_softmax(dim=1)
    divergences = (resized_log_p.exp() * (resized_log_p - selected_log_p)).sum(dim=1)
    return temperature**2 * divergences.mean()


def at(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the attention transfer loss (Zagoruyko and Komodakis, 2017).

    This is the distance between attention maps. An attention map holds the sum of squares of each
    token, and is scaled to a norm of 1.
    """

    def attention_map(outputs: Outputs) -> Tensor:
        return _normalise(outputs.tokens.square().sum(dim=2))

    return torch.linalg.vector_norm(attention_map(resized) - attention_map(selected), dim=1).mean()


def nst(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the neuron selectivity transfer loss (Huang and Wang, 2017).

    This is the maximum mean discrepancy between a window's feature maps on the two paths. Each map
    is scaled to a norm of 1, and the kernel is (x · y)².
    """

    def mean_kernel(x: Tensor, y: Tensor) -> Tensor:
        return einsum(x, y, "batch position i, batch position j -> batch i j").square().mean()

    resized_maps = _normalise(resized.tokens, dim=1)
    selected_maps = _normalise(selected.tokens, dim=1)
    return (
        mean_kernel(resized_maps, resized_maps)
        + mean_kernel(selected_maps, selected_maps)
        - 2 * mean_kernel(resized_maps, selected_maps)
    )


def sp(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the similarity-preserving loss (Tung and Mori, 2019).

    It compares the matrices of inner products between windows, with each row scaled to a norm of 1.
    """

    def similarities(embedding: Tensor) -> Tensor:
        return _normalise(embedding @ embedding.T)

    return functional.mse_loss(similarities(resized.embedding), similarities(selected.embedding))


def rkd(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the relational distillation loss (Park et al., 2019).

    This is the Huber loss on the distances within pairs of windows, plus twice the Huber loss on
    the cosines of the angles within triples.
    """
    resized_distances, resized_cosines = _distances_and_cosines(resized.embedding)
    selected_distances, selected_cosines = _distances_and_cosines(selected.embedding)
    distance_loss = functional.huber_loss(resized_distances, selected_distances)
    angle_loss = functional.huber_loss(resized_cosines, selected_cosines)
    return distance_loss + _RKD_ANGLE_WEIGHT * angle_loss


def _distances_and_cosines(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return each pair's distance relative to the mean distance, and each triple's cosine."""
    # The clamp keeps the gradient of the square root finite.
    distances = _without_diagonal(squared_distances(points)).clamp(min=1e-12).sqrt()
    # cosines[j, i, k] belongs to the angle at point j between the directions to points i and k.
    directions = _normalise(points[None] - points[:, None])
    cosines = einsum(directions, directions, "j i dim, j k dim -> j i k")
    same = torch.eye(len(points), device=points.device).bool()
    repeats_a_point = same[None] | same[:, None] | same[..., None]
    return distances / distances.mean(), cosines[~repeats_a_point]


def pkt(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the probabilistic knowledge transfer loss (Passalis and Tefas, 2018).

    A window's cosine similarities to the other windows are turned into a probability distribution.
    The loss is the KL divergence between these distributions on the two paths.
    """

    def neighbour_probabilities(embedding: Tensor) -> Tensor:
        cosines = _normalise(embedding) @ _normalise(embedding).T
        affinities = _without_diagonal((cosines + 1) / 2).clamp(min=1e-7)
        return affinities / affinities.sum(dim=1, keepdim=True)

    resized_p = neighbour_probabilities(resized.embedding)
    selected_p = neighbour_probabilities(selected.embedding)
    return (resized_p * (resized_p / selected_p).log()).sum(dim=1).mean()


def cc(resized: Outputs, selected: Outputs) -> Tensor:
    """Compute the correlation congruence loss (Peng et al., 2019).

    It compares a Gaussian kernel between windows, approximated by its second-order Taylor series.
    """

    def correlations(embedding: Tensor) -> Tensor:
        exponent = 2 * _CC_GAMMA * _normalise(embedding) @ _normalise(embedding).T
        return math.exp(-2 * _CC_GAMMA) * (1 + exponent + exponent.square() / 2)

    return functional.mse_loss(correlations(resized.embedding), correlations(selected.embedding))
