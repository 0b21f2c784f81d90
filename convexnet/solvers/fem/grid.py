"""The elements of scikit-fem as a grid for any energy. It has no graph, so it only checks."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.quadrature.rule import array
from convexnet.solvers.energies.grid import BOUNDARY, INSIDE, Grid, Nodes
from convexnet.solvers.fem.boundary import boundary_basis
from convexnet.solvers.iterative import Operator
from convexnet.solvers.sparse import factored, through_the_host


class ElementGrid(Grid):
    """The grid of a finite element basis. `basis` lives on the `mesh` about the `center`, and `rim`
    are its boundary unknowns."""

    def __init__(
        self, mesh: Any, basis: Any, rim: np.ndarray, center: Tensor, fixed: Sequence[bool]
    ) -> None:
        self.mesh, self.basis, self.center, self.fixed = mesh, basis, center.detach(), tuple(fixed)
        self.free = [basis.complement_dofs(rim) if each else np.arange(basis.N) for each in fixed]
        self.sizes, self.key = [len(free) for free in self.free], id(self)
        self._regions: dict[int, tuple[Nodes, list[Any]]] = {}
        self._inverses: dict[bool, Operator] = {}

    def _region(self, region: int) -> tuple[Nodes, list[Any]]:
        """Return the nodes, and for each channel of a jet its matrix (q n, unknowns)."""
        from scipy import sparse

        if region not in self._regions:
            basis, tensor, normals = self.basis, self.center.new_tensor, None
            if region == BOUNDARY:
                basis = boundary_basis(self.mesh, 6)
                normals = tensor(np.asarray(basis.normals).T)
            points = self.center + tensor(np.asarray(basis.global_coordinates()).T)
            jets = np.array([[np.asarray(own), *own.grad] for (own,) in basis.basis])
            nodes = np.arange(basis.dx.size).reshape(basis.dx.T.shape).T
            rows, columns = (
                x.ravel() for x in np.broadcast_arrays(nodes, basis.element_dofs[..., None])
            )
            shape = nodes.size, basis.N
            tables = [
                sparse.csr_array((x.ravel(), (rows, columns)), shape) for x in jets.swapaxes(0, 1)
            ]
            self._regions[region] = Nodes(points, tensor(basis.dx.T), normals), tables
        return self._regions[region]

    def nodes(self, region: int) -> Nodes:
        return self._region(region)[0]

    def jets(self, row: Tensor, region: int) -> Tensor:
        nodes, tables = self._region(region)
        whole = np.zeros((len(self.free), self.basis.N))
        for values, free, part in zip(whole, self.free, row.split(self.sizes), strict=True):
            values[free] = array(part)
        channels = np.array([table @ values for values in whole for table in tables])
        return row.new_tensor(channels).view(-1, *nodes.weights.shape)

    def transposed(self, channels: Tensor, region: int) -> Tensor:
        tables = self._region(region)[1]
        jets = array(channels).reshape(len(self.free), len(tables), -1)
        parts = [
            np.sum([table.T @ values for table, values in zip(tables, jet, strict=True)], 0)[free]
            for jet, free in zip(jets, self.free, strict=True)
        ]
        return channels.new_tensor(np.concatenate(parts))

    def _matrix(self, coefficients: Mapping[int, Tensor], free: Sequence[np.ndarray]) -> Any:
        from scipy import sparse

        blocks = [[sparse.csr_array((len(a), len(b))) for b in free] for a in free]
        for region, whole in coefficients.items():
            nodes, tables = self._region(region)
            for a, b in itertools.product(range(len(whole)), repeat=2):
                if whole[a, b].any():
                    (f, left), (g, right) = divmod(a, len(tables)), divmod(b, len(tables))
                    weights = sparse.diags_array(array(whole[a, b] * nodes.weights).ravel())
                    blocks[f][g] += (tables[left].T @ weights @ tables[right])[free[f]][:, free[g]]
        return sparse.block_array(blocks, format="csr")

    def operator(self, coefficients: Mapping[int, Tensor]) -> Operator:
        return through_the_host(self._matrix(coefficients, self.free).dot)

    def inverse_laplacian(self, function: int) -> Operator:
        fixed = self.fixed[function]
        if fixed not in self._inverses:
            self._inverses[fixed] = self.inverse_diffusion(function, self.center.new_ones(1, 1))
        return self._inverses[fixed]

    def inverse_diffusion(self, function: int, stiffness: Tensor) -> Operator:
        diagonal, dim = self.center.new_ones(1 + len(self.center)), len(self.center)
        diagonal[0] = (
            0.0 if self.fixed[function] else self.nodes(INSIDE).weights.sum() ** (-2 / dim)
        )
        form = {INSIDE: torch.diag(diagonal)[..., None, None] * stiffness}
        return through_the_host(factored(self._matrix(form, [self.free[function]])))

    def constant(self, function: int) -> Tensor:
        return self.center.new_ones(self.sizes[function])
