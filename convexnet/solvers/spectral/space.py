"""Polynomials in r times a basis on the sphere. The matrices are sums of Kronecker products."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import Rule
from convexnet.solvers import polar
from convexnet.solvers.conditions import Condition
from convexnet.solvers.galerkin import GalerkinField, Space
from convexnet.solvers.iterative import Need, conjugate_gradients, lowest_modes
from convexnet.solvers.spectral.angular import Basis
from convexnet.solvers.spectral.circle import Nested

_MOST_FACTORED = 520
"""A system of up to so many unknowns is factored. At corners the iterations take so many steps that
this is faster."""


class ProductSpace(Space):
    """Polynomials in r times a basis on the sphere. With `dirichlet` they vanish at r = 1.

    In the plane a function of finite energy is constant at r = 0. A quadrature node next to the
    origin enforces that, and keeps the space a full product. An energy that is not quadratic would
    be ruled by that node, so it goes without being `pinned`, and the Gauss nodes alone do the job.
    """

    tapered, blur = False, 0.0
    sphere: Any = None
    """The angular functions that the grids of this space share, once the first grid has made
    them."""

    def __init__(
        self,
        rule: Rule,
        basis: Basis,
        degree: int,
        dirichlet: bool,
        extra: int,
        nested: Nested | None,
        pinned: bool = True,
    ) -> None:
        import scipy.linalg

        dim, tensor = rule.nodes.shape[1], rule.nodes.new_tensor
        radii, weights = legendre.leggauss(degree + 2 + extra)
        radii, weights = (radii + 1) / 2, weights / 2
        if pinned and dim == 2:
            radii, weights = np.append(radii, 1e-9), np.append(weights, 1e-7)
        shells = weights * radii ** (dim - 1)
        super().__init__(rule, tensor(radii), tensor(shells))

        def tables(series: np.ndarray) -> tuple[np.ndarray, ...]:
            values = legendre.legval(2 * radii - 1, series)
            return (
                values,
                2 * legendre.legval(2 * radii - 1, legendre.legder(series)),
                values / radii,
            )

        # Turn the polynomials to be orthogonal in both the radial and the angular energy.
        series = np.eye(degree + 1)
        series = series[:, 1:] - series[:, :-1] if dirichlet else series
        mass, radial, angular = (table * shells @ table.T for table in tables(series))
        levels, turn = scipy.linalg.eigh(angular, radial + (0 if dirichlet else 4) * mass)
        self.series, self.levels, self.basis = series @ turn, tensor(levels), basis
        self.in_r = tensor(np.stack(tables(self.series)))
        self.at_rim = tensor(self.series.sum(0))
        value, slope, ratio = self.in_r
        pairs = ((slope, slope), (slope, ratio), (ratio, slope), (ratio, ratio))
        self.radial = torch.stack([a * self.shells @ b.mT for a, b in pairs], 2).flatten(1)
        self.radial_mass = value * self.shells @ value.mT
        self.regular = (0 if dirichlet else 4) * self.radial_mass

        tangents = self.frame[:, 1:].cpu().numpy()
        parts = []
        for start in range(0, len(rule), 512):
            values, gradients = basis(rule.nodes[start : start + 512].cpu().double().numpy())
            along = np.einsum("nsd,dna->sna", tangents[start : start + 512], gradients)
            parts.append(tensor(np.concatenate([values[None], along])))
        self.in_u = torch.cat(parts, 1)
        self.shape = len(levels), self.in_u.shape[2]
        self.warm: dict[tuple[str, int], Tensor] = {}
        self.nested = nested
        self.fine_frame = polar.frames(nested.fine.nodes) if nested else self.frame

    def geometry(self, body: Body) -> polar.Geometry:
        if self.nested is None:
            return super().geometry(body)
        fine = polar.geometry(body, self.nested.fine, self.fine_frame)
        # In space no frame is smooth all over the sphere, so the metric goes in Cartesian form.
        dim, weights = body.dim, self.nested.fine.weights[:, None]
        metric = fine.metric if dim == 2 else self.fine_frame.mT @ fine.metric @ self.fine_frame
        columns = [
            metric.flatten(1),
            fine.volume[:, None],
            fine.area[:, None],
            weights * fine.offsets,
        ]
        coarse = self.nested.restrict(torch.cat(columns, 1))
        metric, volume, area, offsets = coarse.split([dim * dim, 1, 1, dim], 1)
        metric = metric.unflatten(1, (dim, dim))
        metric = metric if dim == 2 else self.frame @ metric @ self.frame.mT
        return polar.Geometry(
            metric, volume[:, 0], area[:, 0], offsets / self.rule.weights[:, None]
        )

    def values(self, vectors: Tensor) -> Tensor:
        return self.in_r[0].mT @ vectors.unflatten(1, self.shape) @ self.in_u[0].mT

    def trace(self, vectors: Tensor) -> Tensor:
        return self.at_rim @ vectors.unflatten(1, self.shape) @ self.in_u[0].mT

    def gradients(self, vectors: Tensor) -> Tensor:
        grid = vectors.unflatten(1, self.shape)
        slope, ratio = self.in_r[1].mT @ grid, self.in_r[2].mT @ grid
        return torch.stack(
            [(ratio if i else slope) @ table.mT for i, table in enumerate(self.in_u)]
        )

    def project(self, weights: Tensor) -> Tensor:
        return (self.in_r[0] @ weights @ self.in_u[0]).flatten(1)

    def at(self, body: Body, vector: Tensor, radii: Tensor, rays: Tensor) -> Tensor:
        in_r = vector.new_tensor(legendre.legval(2 * radii.cpu().double().numpy() - 1, self.series))
        return self._series(in_r.mT @ vector.view(self.shape), rays)

    def slope(self, field: GalerkinField) -> Callable[[Tensor], Tensor]:
        """Return `Field.slope` of a solution. Green's formula with test functions r² Y gives the
        slope's moments on the boundary, to about twice as many digits as the derivative of the
        solution has."""
        geometry, r = field.geometry, self.radii
        flux = torch.einsum("nst,tqn->sqn", geometry.metric, self.gradients(field.vector)[:, 0])
        along = (self.shells * r) @ flux
        along = torch.cat([2 * along[:1] - r**2 @ field.load, along[1:]])
        moments = along.flatten() @ self.in_u.flatten(0, 1)
        mass = self.in_u[0].mT @ (geometry.area[:, None] * self.in_u[0])
        if self.blur:
            # In the narrow sectors at a corner the moments are noisy: blur them by a tiny angle.
            mass = mass + self.blur**2 * self.in_u[1].mT @ (geometry.area[:, None] * self.in_u[1])
        series = torch.linalg.solve(mass, moments)[None]
        if self.tapered:
            series = series * self._taper
        return lambda rays: self._series(series, rays)[0].abs()

    @cached_property
    def _taper(self) -> Tensor:
        """Fade out the high harmonics, or the ripples of an edge would reach every point."""
        sizes = self.rule.weights @ self.in_u.square()
        degrees = (sizes[1:].sum(0) / sizes[0]).sqrt()
        return (-10 * (degrees / degrees.max()) ** 8).exp()

    def _series(self, rows: Tensor, rays: Tensor) -> Tensor:
        parts = []
        for part in rays.split(512):
            values, gradients = map(
                rows.new_tensor, self.basis(part.detach().cpu().double().numpy())
            )
            if part.requires_grad:
                values = values + ((part - part.detach()).mT[:, :, None] * gradients).sum(0)
            parts.append(rows @ values.mT)
        return torch.cat(parts, 1)

    def system(self, geometry: polar.Geometry) -> _Kronecker:
        return _Kronecker(self, geometry)


class _Kronecker:
    """The `System` of a `ProductSpace`. A small one is factored. Otherwise the preconditioner
    leaves out the mixed terms, and the rest is diagonal in one angular basis."""

    def __init__(self, space: ProductSpace, geometry: polar.Geometry) -> None:
        self.space, self.volume, self.area = space, geometry.volume, geometry.area
        tables, metric = space.in_u, geometry.metric.permute(1, 2, 0)[..., None]
        fluxes = [sum(row[t] * tables[t] for t in range(1, len(tables))) for row in metric]
        radial, mixed = tables[0].mT @ (metric[0, 0] * tables[0]), tables[0].mT @ fluxes[0]
        angular = sum(tables[s].mT @ fluxes[s] for s in range(1, len(tables)))
        self.angular = torch.cat([radial, mixed.mT, mixed, angular], 1)  # type: ignore[list-item]
        self.factor, (inner, outer) = None, space.shape
        if inner * outer <= _MOST_FACTORED:
            products = torch.cat([space.radial.view(inner, inner, 4), space.regular[..., None]], 2)
            parts = torch.stack([radial, mixed, mixed.mT, angular, radial])  # type: ignore[list-item]
            whole = (products.flatten(0, 1) @ parts.flatten(1)).view(inner, inner, outer, outer)
            self.factor = torch.linalg.cholesky(whole.transpose(1, 2).reshape(inner * outer, -1))
            return
        factor = torch.linalg.cholesky(radial)
        root = torch.linalg.solve_triangular(
            factor, radial.new_ones(len(radial)).diag(), upper=False
        )
        levels, axes = torch.linalg.eigh(root @ angular @ root.mT)
        self.turn = root.mT @ axes
        self.damping = 1 / (1 + space.levels[:, None] * levels.clamp_min(0))

    def _stiffness(self, x: Tensor) -> Tensor:
        width = self.space.shape[1]
        turned = (x.reshape(-1, width) @ self.angular).view(len(x), -1, width)
        return (self.space.radial @ turned).flatten(1)

    def inverse(self, x: Tensor) -> Tensor:
        if self.factor is not None:
            half = torch.linalg.solve_triangular(self.factor, x.mT, upper=False)
            return torch.linalg.solve_triangular(self.factor.mT, half, upper=True).mT
        scaled = (x.unflatten(1, self.space.shape) @ self.turn).mul_(self.damping)
        return (scaled @ self.turn.mT).flatten(1)

    def solve(self, load: Tensor) -> Tensor:
        if self.factor is not None:
            return self.inverse(load)
        return conjugate_gradients(self._stiffness, self.inverse, load, None)

    def eigenvectors(self, count: int, condition: Condition, need: Need) -> Tensor:
        space, key = self.space, (condition.name, count)
        angular = space.in_u[0].mT @ (self.volume[:, None] * space.in_u[0])

        def mass(x: Tensor) -> Tensor:
            return (space.radial_mass @ (x.unflatten(1, space.shape) @ angular)).flatten(1)

        def trace(x: Tensor) -> Tensor:
            moments = (space.trace(x) * self.area) @ space.in_u[0]
            return (space.at_rim[:, None] * moments[:, None]).flatten(1)

        length = float(self.volume.sum() / self.area.sum()) if condition.traced else 1.0
        pencil = condition.pencil(self._stiffness, mass, trace, length)
        start = space.warm.get(key, angular.new_zeros(math.prod(space.shape)))
        space.warm[key] = lowest_modes(*pencil, self.inverse, start, count, need)
        return space.warm[key][:count]
