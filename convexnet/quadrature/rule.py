"""Nodes and weights on the sphere, and their reduction by a symmetry group."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


def sphere_area(dim: int) -> float:
    """Return the measure of the unit sphere in ℝᵈ."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def ball_volume(dim: int) -> float:
    return sphere_area(dim) / dim


@dataclass(frozen=True)
class Rule:
    """Unit vectors (n, d) and weights (n,) that sum to the sphere's area.

    With a `group`, each node stands for its orbit and only invariant integrands may be summed.
    """

    nodes: Tensor
    weights: Tensor
    group: Tensor | None = None

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray, like: Tensor) -> Rule:
        """Put arrays on the device of `like`, in its dtype."""
        return cls(like.new_tensor(nodes), like.new_tensor(weights))

    def __len__(self) -> int:
        return len(self.weights)

    def integrate(self, values: Tensor) -> Tensor:
        """Sum scalar values (..., n)."""
        return values @ self.weights

    def integrate_vectors(self, vectors: Tensor) -> Tensor:
        """Sum a field (..., n, d) that turns with the group."""
        total = self.weights @ vectors
        return total if self.group is None else total @ self.group.mean(0)

    def integrate_squares(self, vectors: Tensor, density: Tensor) -> Tensor:
        """Sum density · v vᵀ, (..., d, d), for a field v that turns with the group."""
        total = (vectors * (self.weights * density)[..., None]).mT @ vectors
        if self.group is None:
            return total
        return (self.group @ total[..., None, :, :] @ self.group.mT).mean(-3)

    def merged(self, folded: np.ndarray, group: Tensor) -> Rule:
        """Merge the nodes whose images `folded` in a fundamental domain coincide. This is exact."""
        _, first, orbit = np.unique(
            folded.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        weights = np.bincount(orbit.ravel(), self.weights.cpu().numpy())
        return Rule(self.nodes.new_tensor(folded[first]), self.nodes.new_tensor(weights), group)


def radial_rule(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return like.new_tensor((nodes + 1) / 2), like.new_tensor(weights / 2)


@functools.cache
def simplex_rule(corners: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric nodes and weights: Gauss on the cube, collapsed onto the simplex."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    index = np.array(list(itertools.product(range(order), repeat=corners - 1)))
    cube = (nodes[index] + 1) / 2
    remaining = np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube]), axis=1)
    mixtures = np.column_stack([remaining[:, :-1] * cube, remaining[:, -1]])
    return mixtures, (weights[index] / 2 * remaining[:, :-1]).prod(1)


def array(tensor: Tensor) -> np.ndarray:
    """Return a tensor's numbers on the host, in float64."""
    return tensor.detach().cpu().double().numpy()


def unit(vectors: Tensor) -> Tensor:
    """Normalise along the last axis; a zero vector stays zero."""
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(torch.finfo(vectors.dtype).tiny)
