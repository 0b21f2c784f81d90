"""What the methods outside a body share: capacity and drag are both a total strength."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import unit
from convexnet.solvers.exterior.kernels import Kernel, Laplace, Stokes
from convexnet.solvers.solver import Discretization

_RADII = 3.0
"""In the unit of length, since the logarithmic kernel is definite only on a small body."""


class Outside(Discretization):
    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Tensor, Tensor]:
        """Return the total charge or force along the `data` (k,) that holds the boundary at those
        values, and the `unit_length` in which it was found."""
        raise NotImplementedError

    def capacity(self, body: Body) -> Tensor:
        charge, length = self.strength(body, Laplace(), body.center.new_ones(1))
        return length * (charge if body.dim > 2 else (-1 / charge).exp())

    def drag(self, body: Body, motion: Sequence[float] | Tensor) -> Tensor:
        direction = motion if isinstance(motion, Tensor) else body.center.new_tensor(motion)
        force, length = self.strength(body, Stokes(), unit(direction))
        return length * force


def unit_length(offsets: Tensor) -> Tensor:
    return _RADII * offsets.detach().norm(dim=-1).max()
