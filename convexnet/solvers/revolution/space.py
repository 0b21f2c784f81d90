"""Piecewise polynomials in ρ times piecewise polynomials along a meridian, for one harmonic.

Over the side y(t) = a + t e the point is ρ y(t), and with J = a × e

    |∇v|² = (|e|² v_ρ² − 2 (y · e) v_ρ v_t / ρ + |y|² v_t² / ρ²) / J².

The weight r^(d−2) is ρ^(d−2) times a function of t. So, as on a polytope's cones, the matrices are
sums of Kronecker products.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import rows_of
from convexnet.bodies.meridian import Meridian
from convexnet.quadrature.rule import array, simplex_rule
from convexnet.solvers import polar
from convexnet.solvers.conditions import Condition, Robin
from convexnet.solvers.cones.bases import Radial
from convexnet.solvers.cones.elements import bernstein, derivatives
from convexnet.solvers.cones.system import ConeSystem, Inverse, Terms, factored_whole
from convexnet.solvers.galerkin import GalerkinField, Space
from convexnet.solvers.iterative import Need


def _along_side(t: np.ndarray, degree: int) -> np.ndarray:
    """Return the functions on a side and their derivatives, (2, n, degree + 1)."""
    ends = np.column_stack([1 - t, t])
    return np.stack([bernstein(ends, degree), derivatives(ends, degree)[0]])


@functools.lru_cache(64)
def _conditioning(breaks: tuple[float, ...], degree: int, size: int, dim: int) -> np.ndarray:
    """Return the matrix that makes the innermost radial functions orthogonal. With the weight
    ρ^(d−1) of a high dimension, Bernstein's are dependent up to rounding."""
    mixtures, weights = simplex_rule(2, degree + dim // 2)
    t = mixtures[:, 0]
    values, slopes = _along_side(t, degree) * np.sqrt(weights * t ** (dim - 1))[:, None]
    count, matrix = min(degree + 1, size), np.eye(size)
    upper = np.linalg.qr(np.vstack([values / t[:, None], slopes])[:, :count])[1]
    matrix[:count, :count] = np.linalg.inv(upper / upper.diagonal()[:, None]).T
    return matrix


class MeridianSpace(Space):
    """The trial functions for the harmonics of the degree `harmonic`, on the `mesh` of a meridian.
    They have this `degree` on each of its sides, and the radial basis `along`. Above the harmonic
    degree 0 they vanish on the axis."""

    def __init__(self, mesh: Meridian, degree: int, along: Radial, harmonic: int = 0) -> None:
        tensor, sides = mesh.points.new_tensor, len(mesh.lengths)
        self.mesh, self.degree, self.along, self.harmonic = mesh, degree, along, harmonic
        self.radii, self.shells = tensor(along.radii), tensor(along.shells)
        self.numbers = degree * np.arange(sides)[:, None] + np.arange(degree + 1)
        self.index = torch.as_tensor(self.numbers, device=mesh.points.device)
        self.free = slice(1, -1) if harmonic else slice(None)
        self.shape = along.size, degree * sides + (-1 if harmonic else 1)
        self.order = degree + mesh.dim // 2 + 1
        self.in_t = tensor(_along_side(simplex_rule(2, self.order)[0][:, 0], degree))
        self.in_r = tensor(self.radial_tables(along.radii))

    def radial_tables(self, radii: np.ndarray) -> np.ndarray:
        """Return φ, φ′ and φ/ρ, (3, size, q)."""
        along = self.along
        return _conditioning(along.breaks, along.degree, along.size, self.mesh.dim) @ along.tables(
            radii
        )

    def geometry(self, body: Body) -> polar.Geometry:
        """The metric is that of ξ = (v_ρ, v_t / ρ, v / ρ), the last only above the degree 0."""
        mesh, m = self.mesh, self.harmonic
        places, weights = mesh.nodes(self.order)
        volume, scale = mesh.spans[:, None] * weights, weights / mesh.spans[:, None]
        mixed, zero = -scale * (places * mesh.edges[:, None]).sum(2), torch.zeros_like(scale)
        rows = [
            [scale * mesh.lengths[:, None] ** 2, mixed, zero],
            [mixed, scale * places.square().sum(2), zero],
            [zero, zero, m * (m + mesh.dim - 3) * volume / places[..., 0] ** 2],
        ]
        size = 3 if m else 2
        metric = torch.stack([entry for row in rows[:size] for entry in row[:size]], 2)
        area = mesh.lengths[:, None] * weights
        parts = metric.view(-1, size, size), volume.flatten(), area.flatten()
        return polar.Geometry(*parts, places.flatten(0, 1))

    def _grid(self, vectors: Tensor) -> Tensor:
        """Return the coefficients (k, radial, along), with the zeros on the axis."""
        grid = vectors.unflatten(1, self.shape)
        return torch.nn.functional.pad(grid, (1, 1)) if self.harmonic else grid

    def _sampled(self, vectors: Tensor, radial: int, along: int) -> Tensor:
        local = (self.in_r[radial].mT @ self._grid(vectors))[:, :, self.index]
        return (local @ self.in_t[along].mT).flatten(2)

    def values(self, vectors: Tensor) -> Tensor:
        return self._sampled(vectors, 0, 0)

    def trace(self, vectors: Tensor) -> Tensor:
        return (self._grid(vectors)[:, -1, self.index] @ self.in_t[0].mT).flatten(1)

    def gradients(self, vectors: Tensor) -> Tensor:
        tables = ((1, 0), (2, 1), (2, 0))[: 3 if self.harmonic else 2]
        return torch.stack([self._sampled(vectors, *pair) for pair in tables])

    def project(self, weights: Tensor) -> Tensor:
        local = (self.in_r[0] @ weights).unflatten(2, (len(self.index), -1)) @ self.in_t[0]
        total = local.new_zeros(len(weights), self.shape[0], self.numbers.max() + 1)
        total = total.index_add_(2, self.index.flatten(), local.flatten(2))
        return total[:, :, self.free].flatten(1)

    def _located(self, body: Body, rays: Tensor) -> tuple[np.ndarray, Tensor]:
        """Return the side that each ray meets, and that side's functions (n, degree + 1) there.
        Their first derivatives in the ray and in the meridian are kept."""
        mesh, reach = self.mesh, body.transform.norm(dim=0)
        radii, heights = reach[0] * rays[:, :-1].norm(dim=1), reach[-1] * rays[:, -1]
        sides = mesh.side_along(radii, heights)
        starts, edges = rows_of(mesh.starts, sides), rows_of(mesh.edges, sides)
        t = (starts[:, 0] * heights - starts[:, 1] * radii) / (
            edges[:, 1] * radii - edges[:, 0] * heights
        )
        values, slopes = rays.new_tensor(_along_side(array(t), self.degree))
        return sides, values + (t - t.detach())[:, None] * slopes

    def at(self, body: Body, vector: Tensor, radii: Tensor, rays: Tensor) -> Tensor:
        sides, table = self._located(body, rays)
        values, slopes, _ = vector.new_tensor(self.radial_tables(array(radii)))
        rows = (values + (radii - radii.detach()) * slopes).mT @ self._grid(vector[None])[0]
        return (rows[:, rows_of(self.index, sides)] * table).sum(2)

    def slope(self, field: GalerkinField) -> Callable[[Tensor], Tensor]:
        outward = field.vector.new_tensor(self.radial_tables(np.ones(1))[1, :, 0])
        trace, steepness = (
            outward @ self._grid(field.vector)[0],
            self.mesh.lengths / self.mesh.spans,
        )

        def slope(rays: Tensor) -> Tensor:
            sides, table = self._located(field.body, rays)
            return (trace[rows_of(self.index, sides)] * table).sum(1).abs() * rows_of(
                steepness, sides
            )

        return slope

    def constant_modes(self, condition: Condition) -> int:
        return 0 if self.harmonic else condition.skip

    def system(self, geometry: polar.Geometry) -> ConeSystem:
        return _System(self, geometry)


class _System(ConeSystem):
    """The matrices of a `MeridianSpace`. Their mesh is plane, so they are always factored."""

    def __init__(self, space: MeridianSpace, geometry: polar.Geometry) -> None:
        from scipy import sparse

        numbers, tables, metric = space.numbers, array(space.in_t), array(geometry.metric)
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None])

        def boundary(weights: np.ndarray, left: int = 0, right: int = 0) -> Any:
            products = (tables[left][:, :, None] * tables[right][:, None]).reshape(space.order, -1)
            entries = weights.reshape(len(numbers), -1) @ products
            matrix = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())))
            return matrix[space.free, space.free] if space.harmonic else matrix

        value, slope, ratio = array(space.in_r * space.shells**0.5)
        around = boundary(metric[:, 1, 1], 1, 1)
        if space.harmonic:
            around = around + boundary(metric[:, 2, 2])
        mixed = slope @ ratio.T, boundary(metric[:, 0, 1], 0, 1)
        self.stiffness = [
            (slope @ slope.T, boundary(metric[:, 0, 0])),
            (ratio @ ratio.T, around),
            mixed,
            (mixed[0].T, mixed[1].T.tocsr()),
        ]
        self.mass = [(value @ value.T, boundary(array(geometry.volume)))]
        self._bases = lambda: boundary(array(geometry.area))
        self.robin: Terms = []
        self.shape, self.like = space.shape, space.radii
        self.length = float(space.mesh.points.norm(dim=1).max())
        self.shift = 0.0 if space.along.dirichlet else self.length**-2

    def eigenvectors(self, count: int, condition: Condition, need: Need) -> Tensor:
        """A large Robin coefficient nearly fixes the boundary, so its term is factored too."""
        if isinstance(condition, Robin) and condition.number > 0:
            rim = np.diag(np.arange(self.shape[0]) == self.shape[0] - 1)
            self.robin = [(condition.number * rim, self._bases())]
        return super().eigenvectors(count, condition, need)

    def inverse(self, columns: int = 1) -> Inverse:
        shifted = self.shift * self.mass[0][0], self.mass[0][1]
        return factored_whole([*self.stiffness, shifted, *self.robin])
