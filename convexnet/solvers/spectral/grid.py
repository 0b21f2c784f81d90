"""The spectral space as a grid for any energy. The energy is integrated on the fine rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.solvers import polar
from convexnet.solvers.energies.product import ProductGrid, Radial, Rays
from convexnet.solvers.iterative import Operator
from convexnet.solvers.spectral.space import ProductSpace


class _Sphere:
    """The `Angular` functions of a `ProductSpace`. In space no frame is smooth all over the sphere,
    so the gradient has three components."""

    def __init__(self, space: ProductSpace) -> None:
        assert space.nested is not None
        self.nested, self.size, self.tables = space.nested, space.shape[1], space.in_u
        if space.frame.shape[1] > 2:
            gradients = torch.einsum("nsd,sna->dna", space.frame[:, 1:], space.in_u[1:])
            self.tables = torch.cat([space.in_u[:1], gradients])

    def sampled(self, rows: Tensor, table: int) -> Tensor:
        return rows @ self.tables[table].mT

    def projected(self, values: Tensor, table: int) -> Tensor:
        return values @ self.tables[table]

    def prolonged(self, values: Tensor) -> Tensor:
        columns = self.nested.prolong(values.flatten(0, -2).mT)
        return columns.mT.contiguous().unflatten(0, values.shape[:-1])

    def restricted(self, values: Tensor) -> Tensor:
        columns = self.nested.restrict(values.flatten(0, -2).mT)
        return columns.mT.contiguous().unflatten(0, values.shape[:-1])

    def matrix(self, weights: Tensor, left: slice, right: slice) -> Tensor:
        if len(weights) > weights.shape[1]:
            return self.matrix(weights.transpose(0, 1), right, left).mT
        total = weights.new_zeros(self.size, self.size)
        for row, table in zip(weights, self.tables[left], strict=True):
            flux = torch.zeros_like(table)
            for weight, other in zip(row, self.tables[right], strict=True):
                flux.addcmul_(weight[:, None], other)
            total.addmm_(table.mT, flux)
        return total

    def inverse(self, matrix: Tensor) -> Operator:
        inverse = torch.linalg.inv(matrix)
        return lambda rows: rows @ inverse

    def kronecker(self, terms: list[tuple[Tensor, Any]]) -> Operator:
        radial = torch.stack([a for a, _ in terms], 2).flatten(1)
        angular = torch.cat([b.mT for _, b in terms], 1)

        def operator(rows: Tensor) -> Tensor:
            turned = (rows.reshape(-1, self.size) @ angular).view(len(rows), -1, self.size)
            return (radial @ turned).flatten(1)

        return operator


class SpectralGrid(ProductGrid):
    """The grid of one `ProductSpace` for each function. The `spaces` differ only in the condition
    at r = 1."""

    def __init__(self, body: Body, spaces: Sequence[ProductSpace], fixed: Sequence[bool]) -> None:
        self.body, self.spaces, self.fixed = body, spaces, tuple(fixed)
        first = spaces[0]
        if first.sphere is None:
            first.sphere = _Sphere(first)
        rule, frame = first.sphere.nested.fine, first.fine_frame
        gauge = body.reference_gauge(rule.nodes, 1)
        tangents = frame[:, 1:] if body.dim == 2 else frame[:, 1:].mT @ frame[:, 1:]
        duals = torch.cat([gauge.gradient[:, None], gauge.value[:, None, None] * tangents], 1)
        volume = rule.weights * body.determinant * gauge.value**-body.dim
        offsets = (rule.nodes / gauge.value[:, None]) @ body.transform.mT
        rays = Rays(body.center, offsets, volume, duals @ body.inverse_transform)
        radials = [Radial(space.in_r, _at_rim(space)) for space in spaces]
        super().__init__(rays, first.radii, first.shells, radials, first.sphere, None)
        self._inverses: dict[ProductSpace, Operator] = {}

    @torch.no_grad()
    def inverse_laplacian(self, function: int) -> Operator:
        space = self.spaces[function]
        if space not in self._inverses:
            _, offsets, volume, duals = self.rays
            weights = (duals @ duals.mT * volume[:, None, None]).permute(1, 2, 0)
            metric = self.angular.restricted(weights).permute(2, 0, 1)
            if self.body.dim > 2:
                turn = torch.nn.functional.pad(space.frame, (1, 0))
                turn[:, 0] = turn.new_tensor([1.0, 0.0, 0.0, 0.0])
                metric = turn @ metric @ turn.mT
            geometry = polar.Geometry(metric, volume, volume, offsets)
            self._inverses[space] = space.system(geometry).inverse
        return self._inverses[space]

    def release(self) -> None:
        self._inverses.clear()

    def constant(self, function: int) -> Tensor:
        space = self.spaces[function]
        in_r = np.linalg.inv(space.series)[:, 0]
        table = space.in_u[0]
        in_u = torch.linalg.solve(table.mT @ table, table.sum(0))
        return (in_u.new_tensor(in_r)[:, None] * in_u).flatten()

    def at(self, row: Tensor, function: int, radii: Tensor, rays: Tensor) -> Tensor:
        return self.spaces[function].at(self.body, row.split(self.sizes)[function], radii, rays)


def _at_rim(space: ProductSpace) -> Tensor:
    slope = space.at_rim.new_tensor(2 * legendre.legder(space.series).sum(0))
    return torch.stack([space.at_rim, slope, space.at_rim])[..., None]
