"""What a method supplies for the user's own energies: trial functions at quadrature points.

A *jet* is a function's value and its gradient, so 1 + d channels. With F functions there are
S = F (1 + d) channels. The coefficients of all functions are one row, and rows are (k, size).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from torch import Tensor

from convexnet.solvers.iterative import EXACTLY, Need, Operator

INSIDE, BOUNDARY = 0, 1
"""The two regions of integration."""


class Nodes(NamedTuple):
    """A quadrature rule: `points` (q, n, d), `weights` (q, n), and on the boundary `normals`."""

    points: Tensor
    weights: Tensor
    normals: Tensor | None = None


class Grid:
    """The Galerkin space of F functions on one body.

    `nodes` and `jets` have a graph to the body wherever gradients are enabled, and nothing else
    has. `sizes` are the numbers of each function's coefficients. Rows mean the same on two grids
    with the same `key`.
    """

    fixed: tuple[bool, ...]
    """Whether each function vanishes on the boundary."""
    sizes: list[int]
    key: Hashable
    need: Need = EXACTLY

    def nodes(self, region: int) -> Nodes:
        raise NotImplementedError

    def jets(self, row: Tensor, region: int) -> Tensor:
        """Return the channels (S, q, n) at the nodes."""
        raise NotImplementedError

    def transposed(self, channels: Tensor, region: int) -> Tensor:
        """The transpose of `jets`."""
        raise NotImplementedError

    def operator(self, coefficients: Mapping[int, Tensor]) -> Operator:
        """Return the matrix of ∫ jet · C jet, for symmetric C (S, S, q, n) in each region. An axis
        along which C is constant may have the length 1."""
        raise NotImplementedError

    def inverse_laplacian(self, function: int) -> Operator:
        """Return roughly the inverse of one function's ∫ |∇u|², shifted if it is free."""
        raise NotImplementedError

    def inverse_diffusion(self, function: int, stiffness: Tensor) -> Operator:
        """Return roughly the inverse of one function's ∫ a |∇u|², where the positive coefficient a
        is the `stiffness` (q, n)."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the factorisations, which are large. A grid is kept for its solution's figure."""

    def constant(self, function: int) -> Tensor:
        """Return the coefficients of 1, for a function that is free on the boundary."""
        raise NotImplementedError

    def at(self, row: Tensor, function: int, radii: Tensor, rays: Tensor) -> Tensor:
        """Return one of the functions as `Field.values` does."""
        raise NotImplementedError
