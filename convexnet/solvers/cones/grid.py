"""The elements on a polytope's cones as a grid for any energy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import array
from convexnet.solvers.cones.space import ConeSpace
from convexnet.solvers.cones.system import kronecker_sum
from convexnet.solvers.energies.product import ProductGrid, Radial, Rays
from convexnet.solvers.iterative import Operator
from convexnet.solvers.sparse import factored, through_the_host


class _Simplices:
    """The elements of the boundary. Their matrices are sparse, and are kept on the host."""

    def __init__(self, space: ConeSpace) -> None:
        self.size, self.index, self.tables = space.shape[1], space.index, space.in_u
        rows, columns = np.broadcast_arrays(space.numbers[:, :, None], space.numbers[:, None])
        self.places = rows.ravel(), columns.ravel()

    def sampled(self, rows: Tensor, table: int) -> Tensor:
        return (rows[..., self.index] @ self.tables[table].mT).flatten(-2)

    def projected(self, values: Tensor, table: int) -> Tensor:
        local = values.unflatten(-1, (len(self.index), -1)) @ self.tables[table]
        total = local.new_zeros(*values.shape[:-1], self.size)
        return total.index_add_(-1, self.index.flatten(), local.flatten(-2))

    def prolonged(self, values: Tensor) -> Tensor:
        return values

    restricted = prolonged

    def matrix(self, weights: Tensor, left: slice, right: slice) -> Any:
        from scipy import sparse

        weights = weights.unflatten(2, (len(self.index), -1))
        fluxes = torch.einsum("lrfn,rnb->flnb", weights, self.tables[right]).flatten(1, 2)
        local = self.tables[left].flatten(0, 1).mT @ fluxes
        return sparse.csr_array((array(local).ravel(), self.places))

    def inverse(self, matrix: Any) -> Operator:
        return through_the_host(factored(matrix))

    def kronecker(self, terms: list[tuple[Tensor, Any]]) -> Operator:
        on_host = [(array(radial), angular) for radial, angular in terms]
        return through_the_host(lambda columns: kronecker_sum(on_host, columns))


class ConeGrid(ProductGrid):
    """The grid of one `ConeSpace` for each function. The `spaces` differ only in the boundary
    condition at r = 1."""

    def __init__(self, body: Body, spaces: Sequence[ConeSpace]) -> None:
        self.body, self.spaces, first = body, spaces, spaces[0]
        self.fixed = tuple(space.along.dirichlet for space in spaces)
        self.geometry = first.geometry(body)
        duals = torch.cat([first.duals[:, :1], first.duals], 1)
        duals = duals[:, None].expand(-1, len(first.weights), -1, -1).flatten(0, 1)
        rays = Rays(body.center, self.geometry.offsets, self.geometry.volume, duals)
        radials = [
            Radial(space.in_r, space.in_r.new_tensor(space.along.tables(np.ones(1))))
            for space in spaces
        ]
        key = first.simplices.tobytes()
        super().__init__(rays, first.radii, first.shells, radials, _Simplices(first), key)
        self._inverses: dict[ConeSpace, Operator] = {}

    @torch.no_grad()
    def inverse_laplacian(self, function: int) -> Operator:
        space = self.spaces[function]
        if space not in self._inverses:
            self._inverses[space] = through_the_host(space.system(self.geometry).inverse())
        return self._inverses[space]

    def release(self) -> None:
        self._inverses.clear()

    def constant(self, function: int) -> Tensor:
        return self.radii.new_ones(self.sizes[function])

    def at(self, row: Tensor, function: int, radii: Tensor, rays: Tensor) -> Tensor:
        return self.spaces[function].at(self.body, row.split(self.sizes)[function], radii, rays)
