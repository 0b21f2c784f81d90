"""An energy as the user writes it: a function of integrals of trial functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.errors import InputError
from convexnet.solvers.energies.grid import Nodes


class Integral(NamedTuple):
    """An integral that an energy has taken, with its `density` (q, n) at the nodes of a
    `region`."""

    region: int
    density: Tensor
    value: Tensor


class Trials:
    """Values of all trial functions, and the integrals that are taken of them.

    With `leaves`, each channel and each integral's value is a variable of its own. The energy can
    then be differentiated in the integrals, and those at each node.
    """

    def __init__(
        self,
        nodes: Callable[[int], Nodes],
        jets: Callable[[int], Tensor],
        count: int,
        leaves: bool = False,
    ) -> None:
        self.nodes, self.jets, self.count, self.leaves = nodes, jets, count, leaves
        self.channels: dict[int, Sequence[Tensor]] = {}
        self.integrals: list[Integral] = []
        self.uniform = True
        """Whether all integrands so far are known to ignore the place."""
        self._under_way: tuple[int, Tensor] | None = None

    @property
    def functions(self) -> list[TrialFunction]:
        return [TrialFunction(self, number) for number in range(self.count)]

    def integral(self, integrand: Callable[..., Tensor], region: int) -> Tensor:
        """`integrand` takes the points and the normals, which are None inside."""
        points, weights, normals = self.nodes(region)
        if self.leaves:
            points, weights = points.detach(), weights.detach()
            normals = None if normals is None else normals.detach()
        outer, self._under_way = self._under_way, (region, points)
        try:
            density = integrand(points, normals)
        finally:
            self._under_way = outer
        if not (isinstance(density, Tensor) and density.shape in (weights.shape, ())):
            raise InputError("an integrand must return a tensor with one number for each point")
        value = (density * weights).sum()
        if self.leaves:
            value = value.detach().requires_grad_()
        self.integrals.append(Integral(region, density.expand_as(weights), value))
        return value

    def jet(self, function: int, points: Tensor) -> Sequence[Tensor]:
        """Return a function's value and derivatives, at the points of the integral under way."""
        if self._under_way is None or points is not self._under_way[1]:
            raise InputError(
                "a bound function has values only at the points that shape.integral or "
                "shape.boundary_integral hands to its integrand; call it with those, unchanged"
            )
        region, width = self._under_way[0], 1 + points.shape[-1]
        if region not in self.channels:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not self.leaves):
                channels = self.jets(region).unbind()
            if self.leaves:
                channels = tuple(channel.detach().requires_grad_() for channel in channels)
            self.channels[region] = channels
        return self.channels[region][function * width :][:width]


class TrialFunction:
    """A function that ranges over H1 or H10. Inside an integrand of the points x, `u(x)` are its
    values (...) and `u.gradient(x)` its gradients (..., d).

    Args:
        trials: The space that it belongs to. `shape.eigenvalue` and its like make these functions.
        number: Its place among the bound functions.

    Example:
        >>> def energy(shape, u: cn.TrialFunction):
        ...     return shape.integral(lambda x: u.gradient(x).square().sum(-1))
    """

    def __init__(self, trials: Trials, number: int) -> None:
        self._trials, self._number = trials, number

    def __call__(self, points: Tensor) -> Tensor:
        return self._trials.jet(self._number, points)[0]

    def derivative(self, points: Tensor, axis: int) -> Tensor:
        return self._trials.jet(self._number, points)[1 + axis]

    def gradient(self, points: Tensor) -> Tensor:
        return torch.stack([*self._trials.jet(self._number, points)[1:]], -1)
