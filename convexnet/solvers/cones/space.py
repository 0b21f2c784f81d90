"""Piecewise polynomials in r times piecewise polynomials on a polytope's boundary.

Over the boundary simplex with corners y₀, …, the point is r Σ bₖ yₖ. That map is linear in
(r, r b₁, …), so the metric is constant on each cone and the matrices are exact.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.hull import rows_of
from convexnet.bodies.surface import tangent_basis
from convexnet.quadrature.rule import array, unit
from convexnet.quadrature.sphere import Gauss
from convexnet.solvers import polar
from convexnet.solvers.cones.bases import Radial, reference
from convexnet.solvers.cones.elements import bernstein, numbering
from convexnet.solvers.cones.system import ConeSystem
from convexnet.solvers.galerkin import GalerkinField, Space


class ConeSpace(Space):
    """The trial functions on a polytope's cones, with the radial basis `along`. `points` (n, d) and
    `simplices` (f, d) are a mesh of the boundary, relative to the centre."""

    def __init__(self, points: Tensor, simplices: np.ndarray, degree: int, along: Radial) -> None:
        tensor, self.dim = points.new_tensor, points.shape[1]
        self.corners, self.degree, self.along = rows_of(points, simplices), degree, along
        self.radii, self.shells = tensor(along.radii), tensor(along.shells)
        self.simplices, self.numbers = simplices, numbering(simplices, degree)
        self.index = torch.as_tensor(self.numbers, device=points.device)
        self.shape = along.size, int(self.numbers.max()) + 1
        self.mixtures, self.weights, self.in_u = map(tensor, reference(self.dim, degree)[:3])
        self.in_r = tensor(along.tables(along.radii))
        edges = torch.cat([self.corners[:, :1], self.corners[:, 1:] - self.corners[:, :1]], 1)
        self.duals, self.sizes = torch.linalg.inv_ex(edges)[0].mT, torch.linalg.det(edges).abs()
        self.metric = self.sizes[:, None, None] * self.duals @ self.duals.mT

    def geometry(self, body: Body) -> polar.Geometry:
        volume = self.sizes[:, None] * self.weights
        area = volume * self.duals[:, :1].norm(dim=2)
        offsets = (self.mixtures @ self.corners).flatten(0, 1)
        return polar.Geometry(self.metric, volume.flatten(), area.flatten(), offsets)

    def _local(self, vectors: Tensor, table: Tensor) -> Tensor:
        return (table.mT @ vectors.unflatten(1, self.shape))[:, :, self.index]

    def values(self, vectors: Tensor) -> Tensor:
        return (self._local(vectors, self.in_r[0]) @ self.in_u[0].mT).flatten(2)

    def trace(self, vectors: Tensor) -> Tensor:
        return (vectors.unflatten(1, self.shape)[:, -1, self.index] @ self.in_u[0].mT).flatten(1)

    def gradients(self, vectors: Tensor) -> Tensor:
        xi = self._local(vectors, self.in_r[2]) @ self.in_u[1:, None, None].mT
        xi[0] += self._local(vectors, self.in_r[1]) @ self.in_u[0].mT
        return xi

    def energy(self, metric: Tensor, left: Tensor, right: Tensor) -> Tensor:
        first = self.gradients(left)
        second = first if right is left else self.gradients(right)
        second = second * (self.shells[:, None, None] * self.weights)
        density = torch.stack([(a * b).sum((1, 3)) for a in first for b in second], 2)
        return density.flatten(1) @ metric.flatten()

    def project(self, weights: Tensor) -> Tensor:
        local = (self.in_r[0] @ weights).unflatten(2, (len(self.index), -1)) @ self.in_u[0]
        total = local.new_zeros(len(weights), *self.shape)
        return total.index_add_(2, self.index.flatten(), local.flatten(2)).flatten(1)

    def _located(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cone of each point, its r, and the functions (n, m) where its ray leaves."""
        duals = array(self.duals)
        sides = np.concatenate([duals[:, :1] - duals[:, 1:].sum(1, keepdims=True), duals[:, 1:]], 1)
        parts = np.array_split(offsets, 1 + len(offsets) * len(duals) // 2**18)
        cone = np.concatenate([(sides @ part.T).min(1).argmax(0) for part in parts])
        z = (sides[cone] @ offsets[:, :, None])[:, :, 0]
        return cone, z.sum(1), bernstein(z / z.sum(1, keepdims=True), self.degree)

    def at(self, body: Body, vector: Tensor, radii: Tensor, rays: Tensor) -> Tensor:
        cone, _, table = self._located(array(rays @ body.transform.mT))
        rows = vector.new_tensor(self.along.tables(array(radii))[0]).mT @ vector.view(self.shape)
        return (rows[:, rows_of(self.index, cone)] * vector.new_tensor(table)).sum(2)

    def slope(self, field: GalerkinField) -> Callable[[Tensor], Tensor]:
        outward = field.vector.new_tensor(self.along.tables(np.ones(1))[1, :, 0])
        trace = outward @ field.vector[0].view(self.shape)

        def slope(rays: Tensor) -> Tensor:
            offsets = array(rays @ field.body.transform.mT)
            cone, r, table = self._located(offsets)
            values = (trace[rows_of(self.index, cone)] * trace.new_tensor(table)).sum(1)
            values = values.abs() * rows_of(self.duals[:, 0], cone).norm(dim=1)
            if self.dim != 3 or not field.torsion:
                return values
            found = array(values)
            near = found > 0.97 * found.max()
            found[near] = self._mean_slope(field, (offsets / r[:, None])[near], cone[near])
            return values + (values.new_tensor(found) - values).detach()

        return slope

    def _mean_slope(self, field: GalerkinField, places: np.ndarray, cone: np.ndarray) -> np.ndarray:
        """Return the torsion function's slope at boundary points, from its values beneath them. In
        space the edges leave ripples in the slope all over a facet, but hardly in u below it. With
        h the depth, u + h²/2 is harmonic and odd in h, so a mean over a half sphere gives its
        slope. That is worth its cost only for the greatest slopes."""
        assert field.body.faces is not None
        normals, heights = map(array, field.body.faces.supports())
        inward = -array(unit(self.duals[:, 0]))[cone]
        room = np.where(inward @ normals.T < 1e-9 - 1, np.inf, heights - places @ normals.T)
        radius = 0.6 * np.maximum(room.min(1), 1e-6 * heights.min())[:, None]
        nodes, weights = Gauss().arrays(3, 200, 0, 1)
        nodes, weights = nodes[nodes[:, 2] > 0], weights[nodes[:, 2] > 0]
        tangents = tangent_basis(torch.as_tensor(inward, device="cpu")).numpy()
        frames = np.concatenate([tangents, inward[:, None]], 1)
        cones, r, table = self._located(
            (places[:, None] + radius[..., None] * nodes @ frames).reshape(-1, 3)
        )
        grid, along, u = array(field.solved[0]).reshape(self.shape), self.along.tables(r)[0], 0 * r
        for each in np.unique(cones):
            own = cones == each
            u[own] = (along[:, own].T @ grid[:, self.numbers[each]] * table[own]).sum(1)
        harmonic = u.reshape(len(places), -1) + (radius * nodes[:, 2]) ** 2 / 2
        return 1.5 / np.pi * harmonic @ (weights * nodes[:, 2]) / radius[:, 0]

    def system(self, geometry: polar.Geometry) -> ConeSystem:
        length = float(self.corners.norm(dim=2).max())
        sizes = torch.stack([self.sizes, self.sizes * self.duals[:, 0].norm(dim=1)])
        return ConeSystem(self.simplices, self.degree, self.along, self.metric, sizes, length)
