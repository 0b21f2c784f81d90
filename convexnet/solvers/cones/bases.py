"""The two factors of a cone's functions: those of r, and those on a boundary simplex."""

import functools
from typing import NamedTuple

import numpy as np

from convexnet.quadrature.rule import simplex_rule
from convexnet.solvers.cones.elements import bernstein, derivatives


class Radial(NamedTuple):
    """Continuous piecewise polynomials in r between the `breaks`, with their Gauss nodes `radii`
    and the weights `shells` of r^(d−1) dr."""

    breaks: tuple[float, ...]
    degree: int
    dirichlet: bool
    size: int
    radii: np.ndarray
    shells: np.ndarray

    def tables(self, r: np.ndarray) -> np.ndarray:
        """Return φ, φ′ and φ/r, (3, size, q)."""
        breaks, tables = np.array(self.breaks), np.zeros((3, self.size + 1, len(r)))
        cell = np.searchsorted(breaks[1:-1], r)
        width = np.diff(breaks)[cell]
        t = (r - breaks[cell]) / width
        ends = np.column_stack([1 - t, t])
        values, (slopes,) = bernstein(ends, self.degree), derivatives(ends, self.degree)
        place = cell * self.degree + np.arange(self.degree + 1)[:, None], np.arange(len(r))
        tables[0][place], tables[1][place] = values.T, slopes.T / width
        tables[2] = tables[0] / np.maximum(r, 1e-300)
        return tables[:, : self.size]


@functools.cache
def radial(
    dim: int, breaks: tuple[float, ...], degree: int, dirichlet: bool, pinned: bool = True
) -> Radial:
    """Return the radial basis. In the plane a function of finite energy is constant at r = 0; with
    `pinned`, a node there enforces it."""
    mixtures, weights = simplex_rule(2, degree + max(2, (dim + 1) // 2))
    widths = np.diff(breaks)[:, None]
    radii, weights = np.array(breaks[:-1])[:, None] + widths * mixtures[:, 0], widths * weights
    radii, weights = radii.ravel(), weights.ravel()
    if pinned and dim == 2:
        radii, weights = np.append(radii, 1e-9), np.append(weights, 1e-7)
    size = len(widths) * degree + (0 if dirichlet else 1)
    return Radial(breaks, degree, dirichlet, size, radii, weights * radii ** (dim - 1))


def _tables(mixtures: np.ndarray, degree: int) -> np.ndarray:
    """Return B, and the factors of φ/r in the derivatives along r, r b₁, …: (d + 1, n, m)."""
    values, slopes = bernstein(mixtures, degree), derivatives(mixtures, degree)
    return np.stack([values, -np.einsum("nk,knm->nm", mixtures[:, 1:], slopes), *slopes])


@functools.cache
def reference(dim: int, degree: int) -> tuple[np.ndarray, ...]:
    """Return a rule on the simplex, `_tables` at its nodes, and their products' integrals."""
    mixtures, weights = simplex_rule(dim, degree + dim // 2 + 1)
    tables = _tables(mixtures, degree)
    products = np.einsum("snm,tnk->stmk", tables * weights[:, None], tables, optimize=True)
    return mixtures, weights, tables, products
