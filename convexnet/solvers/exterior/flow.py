"""What the methods outside a body share: capacity and drag are both a total strength."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.quadrature.rule import unit
from convexnet.solvers.exterior.kernels import Kernel, Laplace, Stokes
from convexnet.solvers.solver import Discretization

_RADII = 3.0
"""The unit of length is so many times the body's radius, since the logarithmic kernel is definite
only on a small body."""


class Total(NamedTuple):
    """A value, with `doubt`, the relative uncertainty that the method itself can estimate."""

    value: Tensor
    doubt: Tensor | float = 0.0


class Outside(Discretization):
    """A discretisation of the exterior problems. Its `strength` gives both capacity and drag."""

    def strength(self, body: Body, kernel: Kernel, data: Tensor) -> tuple[Total, Tensor]:
        """Return the total charge or force along the `data` (k,) that holds the boundary at those
        values, and the `unit_length` in which it was found."""
        raise NotImplementedError

    def capacity(self, body: Body) -> Total:
        (charge, uncertainty), length = self.strength(body, Laplace(), body.center.new_ones(1))
        if body.dim == 2:
            return Total(length * (-1 / charge).exp(), uncertainty / charge.detach())
        return Total(length * charge, uncertainty)

    def drag(self, body: Body, motion: Sequence[float]) -> Total:
        (force, uncertainty), length = self.strength(
            body, Stokes(), unit(body.center.new_tensor(motion))
        )
        return Total(length * force, uncertainty)


def unit_length(offsets: Tensor) -> Tensor:
    return _RADII * offsets.detach().norm(dim=-1).max()
