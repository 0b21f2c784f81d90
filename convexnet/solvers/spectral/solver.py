"""The spectral Galerkin method in polar coordinates.

The space is conforming, so eigenvalues are upper bounds and the torsional rigidity is a lower one:
an optimiser that pushes the other way cannot gain from the discretisation.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.networks.groups import fold
from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import Gauss, period_of
from convexnet.solvers import polar
from convexnet.solvers.abilities import ABILITIES
from convexnet.solvers.conditions import Boundary, condition_of
from convexnet.solvers.energies.grid import Grid
from convexnet.solvers.galerkin import GalerkinField
from convexnet.solvers.iterative import EXACTLY, Need
from convexnet.solvers.solver import Discretization, Field, SizedSolver, Source, Spectrum
from convexnet.solvers.spectral import angular, circle, globe
from convexnet.solvers.spectral.grid import SpectralGrid
from convexnet.solvers.spectral.space import ProductSpace


@dataclass
class Spectral(SizedSolver):
    """The spectral Galerkin method: polynomials in the radius times Fourier modes, piecewise
    polynomials or spherical harmonics.

    Args:
        resolution: The factor on the size of every discretisation.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> solver = cn.Spectral(resolution=2)
    """

    name: ClassVar[str] = "spectral"
    abilities: ClassVar[tuple[str, ...]] = (*ABILITIES, "energy")
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    measuring_levels: ClassVar[tuple[float, ...]] = (5, 2.6)

    def sizes(self, body: Body, level: float) -> tuple[int, ...]:
        """Return the degree in the radius, and the degree on the sphere."""
        growth = self.growth(level)
        first, most = ((20, 400), (8, 36))[body.dim - 2]
        return min(max(round(7 * growth**0.6), 2), 30), min(max(round(first * growth), 2), most)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        return _Spaces(body, self.growth(level), variant, *self.sizes(body, level))


class _Spaces(Discretization):
    """The discretisation of `Spectral`. Each kind of problem gets its space when it is first
    posed."""

    def __init__(self, body: Body, growth: float, variant: int, degree: int, modes: int) -> None:
        self.like, self.growth, self.variant = body.center.detach(), growth, variant
        self.sharpness, self.degree, self.modes = body.sharpness, degree, modes
        self.breaks = circle.sector_breaks(body, modes, True) if body.dim == 2 else None
        self.fine = 2 ** math.ceil(
            math.log2(max(12 * self.modes * growth**0.5, min(3 * body.sharpness, 8000)))
        )
        self.sharpest = self.fine / 4 if body.dim == 2 else 20 * growth
        self.group = polar.isometries(body).cpu().double().numpy()
        self.need = EXACTLY
        self.spaces: dict[tuple[bool, ...], ProductSpace] = {}
        self.warm: dict[tuple[bool, ...], dict[tuple[str, int], Tensor]] = {}

    def relax(self, need: Need) -> None:
        self.need = need

    def following(self, body: Body) -> Discretization:
        if body.dim > 2:
            return self
        other = copy.copy(self)
        other.breaks, other.spaces = circle.sector_breaks(body, self.modes), {}
        return other

    def space(self, *kind: bool) -> ProductSpace:
        if kind not in self.spaces:
            self.spaces[kind] = self._space(*kind)
            self.spaces[kind].warm = self.warm.setdefault((*kind, self.breaks is None), {})
        return self.spaces[kind]

    def _space(
        self, dirichlet: bool, symmetric: bool, sourced: bool, general: bool = False
    ) -> ProductSpace:
        """Build a space. A `symmetric` one may keep to the functions with the body's symmetry, a
        `sourced` one has a higher degree and more nodes in the radius, and a `general` one serves
        any energy."""
        nested, tapered = None, False
        if len(self.like) == 2:
            if self.breaks is None:
                basis = angular.fourier(self.modes)
                nested = circle.equispaced(self.modes, self.fine, 0.1 + self.variant, self.like)
            else:
                basis = angular.sectors(self.breaks, 4)
                nested = circle.piecewise(self.breaks, 4, self.fine, self.like)
            rule = nested.coarse
        else:
            group = self.group if symmetric else self.group[:1]
            bonus = min(len(group), 24) ** 0.35
            top = round(self.modes * bonus)
            basis, order = angular.harmonics(top, group), math.ceil(1.5 * top) + 4 + self.variant
            tapered = self.sharpness > top / 3
            if len(group) > 1:
                nodes, weights = Gauss().arrays(3, 2 * order**2, 0, period_of(group))
                rule = Rule.of(nodes, weights, self.like)
                rule = rule.merged(fold(nodes, group)[0], self.like.new_tensor(group))
            else:
                fine = max(2 * order + 1, math.ceil(min(1.5 * self.sharpness, 150)))
                nested = globe.nested(order, fine, self.like)
                rule = nested.coarse
        degrees = (self.degree + 3, self.degree) if sourced else (self.degree, 0)
        if general:
            degrees = self.degree + 1, self.degree // 4
        space = ProductSpace(rule, basis, degrees[0], dirichlet, degrees[1], nested, not general)
        space.tapered, space.blur = tapered, 0.0 if self.breaks is None else 0.09 / self.modes
        return space

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        return GalerkinField(self.space(True, source is None, source is not None), body, source)

    def energy(self, body: Body, fixed: Sequence[bool]) -> Grid:
        grid = SpectralGrid(body, [self.space(each, False, False, True) for each in fixed], fixed)
        grid.need = self.need
        return grid

    def spectrum(self, body: Body, count: int, boundary: Boundary = "dirichlet") -> Spectrum:
        condition = condition_of(boundary)
        space = self.space(condition.fixed, False, count > 12)
        return space.spectrum(body, count, condition, self.need)
