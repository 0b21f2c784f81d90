"""Nested rules on the sphere, as `circle` has them. Without the fine rule, the optimiser would hide
dents between the nodes at which the matrices are assembled."""

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import Gauss
from convexnet.solvers.spectral.circle import Nested


def nested(order: int, fine: int, like: Tensor) -> Nested:
    """Return Gauss product rules with these numbers of latitudes.

    `restrict` is the transpose of interpolation. A smooth function's even Fourier modes in the
    longitude are polynomials in z, and its odd ones are polynomials times √(1 − z²).
    """
    sizes = order, fine
    rules = [Rule.of(*Gauss().arrays(3, 2 * n * n, 0, 1), like) for n in sizes]
    few, many = (legendre.leggauss(n)[0] for n in sizes)
    even = np.linalg.solve(*(legendre.legvander(z, order - 1).T for z in (few, many)))
    odd = even * np.sqrt((1 - many**2) / (1 - few[:, None] ** 2))
    gaps = np.subtract.outer(*(np.pi * (np.arange(2 * n) + 0.5) / n for n in sizes))
    waves = [np.cos(m * gaps) / (order if m else 2 * order) for m in range(order)]
    latitudes = like.new_tensor(np.stack([even, odd]))
    longitudes = like.new_tensor(np.stack([sum(waves[0::2]), sum(waves[1::2])]))

    def restrict(values: Tensor) -> Tensor:
        rings = (latitudes @ values.reshape(fine, -1)).unflatten(2, (2 * fine, -1))
        return torch.einsum("pab,pzbk->zak", longitudes, rings).flatten(0, 1)

    def prolong(values: Tensor) -> Tensor:
        rings = torch.einsum("pab,zak->pzbk", longitudes, values.unflatten(0, (order, -1)))
        return (latitudes.flatten(0, 1).mT @ rings.reshape(2 * order, -1)).view(-1, values.shape[1])

    return Nested(rules[0], rules[1], restrict, prolong)
