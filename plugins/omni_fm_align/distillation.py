"""Losses between the outputs for the same windows, resized and with their channels selected.

One network gives both, so neither is held fixed as the teacher.
"""

import math

import torch
from einops import einsum
from torch import Tensor
from torch.nn import functional

from omni_fm_align.adaptation import Outputs, squared_distances


def _unit(x: Tensor, dim: int = -1) -> Tensor:
    return functional.normalize(x, dim=dim, eps=1e-6)


def _others(square: Tensor) -> Tensor:
    """Leave the diagonal out of (n, n), which gives (n, n - 1)."""
    n = len(square)
    return square[~torch.eye(n, dtype=torch.bool, device=square.device)].reshape(n, n - 1)


def kd(resized: Outputs, selected: Outputs, temperature: float) -> Tensor:
    """The paper's equation 5."""
    r, s = ((own.logits / temperature).log_softmax(dim=1) for own in (resized, selected))
    return temperature**2 * (r.exp() * (r - s)).sum(dim=1).mean()


def at(resized: Outputs, selected: Outputs) -> Tensor:
    """Zagoruyko and Komodakis (2017): the distance between unit maps of summed squares."""
    r, s = (_unit(own.tokens.square().sum(dim=2)) for own in (resized, selected))
    return torch.linalg.vector_norm(r - s, dim=1).mean()


def nst(resized: Outputs, selected: Outputs) -> Tensor:
    """Huang and Wang (2017): the MMD between a window's unit maps, with the kernel (x · y)²."""
    r, s = (_unit(own.tokens, dim=1) for own in (resized, selected))

    def kernel(x: Tensor, y: Tensor) -> Tensor:
        return einsum(x, y, "b t i, b t j -> b i j").square().mean()

    return kernel(r, r) + kernel(s, s) - 2 * kernel(r, s)


def sp(resized: Outputs, selected: Outputs) -> Tensor:
    """Tung and Mori (2019): the windows' inner products, in rows of unit length."""
    r, s = (_unit(own.embedding @ own.embedding.T) for own in (resized, selected))
    return functional.mse_loss(r, s)


def rkd(resized: Outputs, selected: Outputs) -> Tensor:
    """Park et al. (2019): Huber's loss on pairs' distances, and twice that on triples' cosines."""

    def relations(x: Tensor) -> tuple[Tensor, Tensor]:
        distances = _others(squared_distances(x)).clamp(min=1e-12).sqrt()
        directions, same = _unit(x[None] - x[:, None]), torch.eye(len(x), device=x.device).bool()
        cosines = einsum(directions, directions, "j i d, j k d -> j i k")
        return distances / distances.mean(), cosines[
            ~(same[None] | same[:, None] | same[..., None])
        ]

    r, s = (relations(own.embedding) for own in (resized, selected))
    return functional.huber_loss(r[0], s[0]) + 2 * functional.huber_loss(r[1], s[1])


def pkt(resized: Outputs, selected: Outputs) -> Tensor:
    """Passalis and Tefas (2018): the KL divergence between each window's affinities to the rest."""

    def affinities(x: Tensor) -> Tensor:
        kernel = _others((_unit(x) @ _unit(x).T + 1) / 2).clamp(min=1e-7)
        return kernel / kernel.sum(dim=1, keepdim=True)

    r, s = (affinities(own.embedding) for own in (resized, selected))
    return (r * (r / s).log()).sum(dim=1).mean()


def cc(resized: Outputs, selected: Outputs) -> Tensor:
    """Peng et al. (2019): a Gaussian kernel with γ = 0.4, by its Taylor series to the square."""

    def correlations(x: Tensor) -> Tensor:
        scaled = 2 * 0.4 * _unit(x) @ _unit(x).T
        return math.exp(-2 * 0.4) * (1 + scaled + scaled.square() / 2)

    return functional.mse_loss(correlations(resized.embedding), correlations(selected.embedding))
