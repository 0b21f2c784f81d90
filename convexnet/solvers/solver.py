"""The interface of every PDE method.

A `Solver` holds settings. `discretize` adapts it to a body and freezes the result, so that the
quantities of a `Discretization` are smooth functions of nearby bodies. No solve stays in the
graph: each method differentiates a Lagrangian with its state and adjoint held fixed.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import Inadmissible, InputError
from convexnet.settings import Settings, setting
from convexnet.solvers.abilities import ABILITIES as ABILITIES
from convexnet.solvers.conditions import Boundary
from convexnet.solvers.iterative import Need

Source = Callable[[Tensor], Tensor]


class Field:
    """A solution of −Δu = f with u = 0 on the boundary.

    `integral` is ∫u. `bound`, where the method has one, limits the error of u at every point.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> field = cn.Measurements(square).torsion_function
        >>> round(field.integral.item(), 3)
        0.562
    """

    integral: Tensor
    bound: float | None = None

    def values(self, radii: Tensor, u: Tensor) -> Tensor:
        """Return the solution (k, n) at the fractions `radii` (k,) of the rays in the directions
        u (n, d), that is, at center + r · transform · u / gauge(u)."""
        raise InputError("this solver gives no point values; use solver=spectral")

    def slope(self, rays: Tensor) -> Tensor:
        """Return |∂u/∂n| (n,) where the rays (n, d) of `values` meet the boundary."""
        raise InputError("this solver gives no slope; use solver=mfs or solver=spectral")


class Spectrum(NamedTuple):
    """Rising eigenvalues, without a constant mode's, and `mode(index, radii, u)` as `Field.values`.

    `quotients` maps mixtures (m, k) of the modes to their Rayleigh quotients, if the method can.
    Where a symmetry repeats eigenvalues, `distinct` lists the first index of each.

    Args:
        values: The eigenvalues.
        mode: The function that evaluates an eigenfunction.
        quotients: The function that gives Rayleigh quotients.
        distinct: The first index of each repeated eigenvalue.

    Example:
        >>> body = cn.GaugeBody(cn.SublinearNet(2))
        >>> spectrum = cn.Spectral().discretize(body).spectrum(body, 2, "dirichlet")
        >>> bool(spectrum.values[0] < spectrum.values[1])
        True
    """

    values: Tensor
    mode: Callable[[int, Tensor, Tensor], Tensor]
    quotients: Callable[[Tensor], Tensor] | None = None
    distinct: Sequence[int] | None = None


class Discretization:
    """A solver at one resolution, adapted to a body. `state` holds a method's own trainable
    numbers, if it trains any along with the shape. `sharpest` is the |W| up to which it resolves a
    body's edges.

    Example:
        >>> ball = cn.GaugeBody(cn.SublinearNet(2))
        >>> isinstance(cn.Spectral().discretize(ball), cn.Discretization)
        True
    """

    state: Tensor | None = None
    sharpest: float = math.inf

    def relax(self, need: Need) -> None:
        """Set the accuracy that training needs of eigenvalues, from now on."""

    def following(self, body: Body) -> Discretization:
        """Return a discretisation of the same size that has moved with the body's corners, if the
        method can do that smoothly. An optimiser then cannot take a corner to where it is not
        resolved."""
        return self

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        """Solve with the given source; None stands for 1, the torsion problem."""
        raise InputError("this solver solves no Poisson problem; use solver=spectral")

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        raise InputError("this solver gives no eigenvalues; use solver=spectral")

    def method(self, ability: str) -> Callable[..., Any]:
        """Return the method that has the ability's name. Its first argument is a body."""
        if not hasattr(self, ability):
            raise InputError(
                f"this solver has no ability {ability!r}; use solver=auto, and give a functional "
                f"of your own needs={ability!r}"
            )
        return getattr(self, ability)


@dataclass
class Solver(Settings):
    """A PDE method; this base class is `solver=none`. `resolution` scales every level's size.

    Example:
        >>> cn.Solver().name
        'none'
    """

    section: ClassVar[str] = "solver"
    name: ClassVar[str] = "none"
    abilities: ClassVar[tuple[str, ...]] = ()
    checks: ClassVar[tuple[str, ...]] = ()
    """The abilities that the solver has as well, but without a gradient, so only as a second
    method."""
    dims: ClassVar[tuple[int, ...]] = ()
    accuracy: ClassVar[float] = 0.0
    """The least relative error that it is reasonable to demand of this method while training."""
    pace: ClassVar[float] = 1.0
    """The share of a problem's levels that training takes: less where the cost rises steeply."""
    patience: ClassVar[float] = 1.0
    """How many times more steps a stage takes, where the method has a state to train."""
    trains_state: ClassVar[bool] = False
    """Whether its discretisations have a `state`, which each new stage would have to learn anew."""
    measuring_levels: ClassVar[tuple[float, ...]] = (4, 2, 1)
    """The finest level that a single value is worth, in two, three and four dimensions."""

    def measuring_level(self, dim: int) -> float:
        return self.measuring_levels[min(dim - 2, len(self.measuring_levels) - 1)]

    def sizes(self, body: Body, level: float) -> tuple[float, ...]:
        """Return the numbers of unknowns along each direction, after rounding and limits."""
        return (1.5**level,)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        """Each level has about 1.5 times the resolution; another `variant` shares no nodes."""
        raise InputError("this needs a PDE solver; choose one with solver=spectral or solver=mfs")

    def require(self, dim: int) -> None:
        if dim not in self.dims:
            listing = " or ".join(map(str, self.dims))
            raise InputError(f"solver={self.name} works in dimension {listing}, not {dim}")

    def checker(self) -> Solver:
        """Return the solver whose values are reported: this one, or a more accurate one."""
        return self

    def ladder(
        self, body: Body, level: float, rungs: int = 2, step: float = 1.0
    ) -> list[Callable[[], Discretization]]:
        """Return makers of `rungs` ever finer discretisations, `step` or more apart, up to this
        level.

        Every estimate of an error compares these. Rounding or a limit can give two levels the same
        size, and their difference is then no error. So each one is finer than the one before in
        all its `sizes`, if need be by going further down, or by ending higher.
        """
        self.require(body.dim)
        for top in (level + rise for rise in range(40)):
            levels = [top]
            for lower in (top - step - quarter / 4 for quarter in range(200)):
                pairs = zip(self.sizes(body, lower), self.sizes(body, levels[0]), strict=True)
                if lower < levels[0] - 0.99 * step and all(1.05 * a < b for a, b in pairs):
                    levels.insert(0, lower)
                if len(levels) == rungs:
                    return [
                        functools.cache(functools.partial(self.discretize, body, each, variant))
                        for variant, each in enumerate(levels, 1)
                    ]
        raise Inadmissible(f"solver={self.name} has no {rungs} different sizes for this body")

    def estimate(
        self, body: Body, quantity: Callable[[Discretization], Tensor], level: float = 1
    ) -> tuple[Tensor, Tensor]:
        """Return a quantity at the next level, and its distance from the one at this level."""
        coarse, fine = (quantity(make()).detach() for make in self.ladder(body, level + 1))
        return fine, (fine - coarse).abs()

    def refine(
        self, body: Body, quantity: Callable[[Discretization], Tensor], tolerance: float
    ) -> tuple[Tensor, Tensor]:
        """Raise the level until `estimate` meets a relative tolerance, or up to level 5."""
        for level in range(5):
            value, error = self.estimate(body, quantity, level)
            if (error <= tolerance * value.abs()).all():
                break
        return value, error


@dataclass
class SizedSolver(Solver):
    """A solver whose sizes the user can scale by `resolution`."""

    resolution: float = setting(1.0, least=0.1, most=10)

    def growth(self, level: float) -> float:
        """Return the number of degrees of freedom along a line, relative to level 0."""
        return self.resolution * 1.5**level
