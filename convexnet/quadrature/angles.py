"""Solid angles of simplicial cones, as shares of the whole space that they span.

The share is the probability that a normal vector has positive coordinates in the cone's basis. Up
to three coordinates that has a closed form. Beyond, Plackett's identity gives its derivative in a
correlation by the same probability for two coordinates fewer, which leaves a smooth integral.
"""

import itertools
import math

import numpy as np

_NODES = 40
"""The number of Gauss nodes in each integral. They give twelve digits, except on cones of almost no
volume."""


def work(corners: int) -> int:
    """Return the number of closed forms that one cone's angle takes."""
    return 1 if corners < 4 else math.comb(corners, 2) * _NODES * work(corners - 2)


def solid_angles(generators: np.ndarray) -> np.ndarray:
    """Return the shares (n,) of the cones with k generators each, (n, k, d)."""
    generators = generators / np.linalg.norm(generators, axis=2, keepdims=True)
    upper = np.linalg.qr(generators.swapaxes(1, 2), mode="r")
    solid, shares = np.abs(np.linalg.det(upper)) > 1e-14, np.zeros(len(upper))
    duals = np.linalg.inv(upper[solid])
    blocks = np.array_split(duals, 1 + len(duals) * work(generators.shape[1]) // 10**6)
    shares[solid] = np.concatenate([_orthant(part @ part.swapaxes(1, 2)) for part in blocks])
    return shares


def _orthant(covariance: np.ndarray) -> np.ndarray:
    """Return the probability that a centred normal vector of this covariance is positive in every
    coordinate."""
    size = covariance.shape[-1]
    scale = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-150))
    correlation = (covariance / scale[..., :, None] / scale[..., None, :]).clip(-1, 1)
    pairs = list(itertools.combinations(range(size), 2))
    total = np.full(covariance.shape[:-2], 0.5**size)
    if size < 4:
        return total + sum(np.arcsin(correlation[..., i, j]) for i, j in pairs) / np.pi / 2 ** (
            size - 1
        )
    # The correlations grow from 0 as t = 1 − s⁶, which crowds the nodes where they may be singular.
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    t, dt = 1 - ((nodes + 1) / 2) ** 6, 3 * ((nodes + 1) / 2) ** 5 * weights
    path = t[:, None, None] * (correlation[..., None, :, :] - np.eye(size)) + np.eye(size)
    for i, j in pairs:
        rest, rho = [k for k in range(size) if k not in (i, j)], path[..., i, j, None]
        room = np.maximum(1 - rho**2, 1e-300)
        first, second = path[..., rest, i], (path[..., rest, j] - rho * path[..., rest, i])
        given = path[..., rest, :][..., rest] - first[..., :, None] * first[..., None, :]
        given -= second[..., :, None] * (second / room)[..., None, :]
        density = correlation[..., i, j, None] / (2 * np.pi * np.sqrt(room[..., 0]))
        total += (density * _orthant(given)) @ dt
    return total
